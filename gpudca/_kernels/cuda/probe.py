"""The check of a GPU before its first solve: the products and one sweep, which compile quickly.

The final check of every answer rests on the products alone. `gpudca doctor` also tries the 16-bit
kernels.
"""

from collections.abc import Iterator

import numpy as np

from ..._arrays import HOST, Array, Place, ops
from .dense import DeviceDense
from .launcher import launcher_for
from .products import Sweep
from .source import CONTROLS, FEATURE_ROWS, SETTINGS

_ROWS, _COLUMNS = 44, 301  # more than one block, and off every block size
#: Columns this long take the sweep that reads them twice.
_LONG_ROWS = 16_392
_STEP, _THRESHOLD = 0.5, 0.7

Pairs = Iterator[tuple[Array, np.ndarray]]


def pairs(place: Place, dtype: str) -> Pairs:
    """What the device finds, beside what it should."""
    A = np.random.default_rng(0).standard_normal((_COLUMNS, _ROWS)).astype(dtype).T
    return _products_and_sweep(DeviceDense(launcher_for(place), place.put(A), HOST), A)


def pairs_in_16_bits(place: Place, dtype: str) -> Pairs:
    """The same for the copies of short and long columns, made from either layout."""
    for shape in (_ROWS, _COLUMNS), (_LONG_ROWS, 19):
        A = np.random.default_rng(0).standard_normal(shape).astype(dtype)
        for stored in A, np.asfortranarray(A):
            operator = DeviceDense(launcher_for(place), place.put(stored), HOST)
            spreads = (operator.square_sums(None, None) / len(A)) ** 0.5
            if (copy := operator.compressed(None, spreads)) is None:
                raise MemoryError("there is no room for them")
            yield from _products_and_sweep(copy, A)
        yield from _products_and_sweep(operator, A)


def _products_and_sweep(operator: DeviceDense, A: np.ndarray) -> Pairs:
    rng, (m, n), place = np.random.default_rng(1), A.shape, operator.stored.launch.place
    x, r = (np.asarray(rng.standard_normal(size), operator.model.dtype) for size in (n, m))
    yield operator.matvec(x), A @ x
    yield operator.rmatvec(r), r @ A

    # The buffers of `iteration.cu`, with only what a sweep reads.
    features = np.zeros((len(FEATURE_ROWS), n))
    features[FEATURE_ROWS.index("LOW")], features[FEATURE_ROWS.index("HIGH")] = -np.inf, np.inf
    planned = np.c_[x, np.full(n, _STEP), np.full(n, _THRESHOLD)]
    fixed, work = np.r_[np.zeros(len(SETTINGS)), features.ravel()], np.r_[x, x, planned.ravel()]
    buffers = [place.put(v) for v in (np.zeros(2 * len(CONTROLS)), fixed, work)]
    sweep = Sweep(operator.columns(np.arange(n)).with_vectors_on_device())
    parts = HOST.put(sweep((*buffers, n, m, 0, 1), place.put(np.pad(r, (0, sweep.length - m)))))
    found = parts.reshape(-1, sweep.length).sum(axis=0)[:m]
    yield found, A @ ops.soft_threshold(x - _STEP * r @ A, _THRESHOLD)
