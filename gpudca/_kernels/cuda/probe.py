"""The check of a GPU before its first solve: the products and one sweep, which compile quickly.

The final check of every answer rests on the products alone. `gpudca doctor` tries much more.
"""

from collections.abc import Iterator

import numpy as np

from ..._arrays import HOST, Array, Place, ops
from .dense import DeviceDense
from .launcher import launcher_for
from .products import Sweep
from .source import CONTROLS, FEATURE_ROWS, SETTINGS

_ROWS, _COLUMNS = 44, 301  # more than one block, and off every block size
_STEP, _THRESHOLD = 0.5, 0.7


def pairs(place: Place, dtype: str) -> Iterator[tuple[Array, np.ndarray]]:
    """What the device finds, beside what it should."""
    rng, (m, n) = np.random.default_rng(0), (_ROWS, _COLUMNS)
    A, x, r = (rng.standard_normal(shape).astype(dtype) for shape in ((n, m), n, m))
    operator = DeviceDense(launcher_for(place), place.put(A.T), HOST)
    yield operator.matvec(x), x @ A
    yield operator.rmatvec(r), A @ r

    # The buffers of `iteration.cu`, with only what a sweep reads.
    features = np.zeros((len(FEATURE_ROWS), n))
    features[FEATURE_ROWS.index("LOW")], features[FEATURE_ROWS.index("HIGH")] = -np.inf, np.inf
    planned = np.c_[x, np.full(n, _STEP), np.full(n, _THRESHOLD)]
    fixed, work = np.r_[np.zeros(len(SETTINGS)), features.ravel()], np.r_[x, x, planned.ravel()]
    buffers = [place.put(v) for v in (np.zeros(2 * len(CONTROLS)), fixed, work)]
    sweep = Sweep(operator.columns(np.arange(n)).with_vectors_on_device())
    parts = HOST.put(sweep((*buffers, n, m, 0, 1), place.put(r)))
    yield parts.reshape(-1, m).sum(axis=0), ops.soft_threshold(x - _STEP * A @ r, _THRESHOLD) @ A
