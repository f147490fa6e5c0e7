"""What a call takes over from earlier calls on a prepared matrix."""

import contextlib
import dataclasses
import functools

import numpy as np

from ..._arrays import HOST, Place, like, to_numpy, working_on
from ..._operators.convert import Source
from ..._operators.prepared import Kept
from ..._solvers.base import Kernels
from ..arguments.inputs import Inputs

#: Rows that make up for weights within this factor of each other leave a product enough digits.
_UNEQUAL = 1e8


def turn_on(source: Source, place: Place) -> contextlib.AbstractContextManager[object]:
    """Products with an array on the CPU change nothing. Others count, cache or queue work."""
    is_shareable = not (place.is_cuda or source.is_read_in_blocks or source.kind == "matrix-free")
    if source.prepared is None or is_shareable:
        return contextlib.nullcontext()
    return source.prepared._turn


def kept_for(inputs: Inputs, place: Place, kernels: Kernels) -> Kept | None:
    """It reads the caller's matrix once, as that may have been overwritten."""
    source = dataclasses.replace(inputs.source, uploads=None)
    if source.prepared is None or inputs.means is not None:
        return None
    probe = _probe(source.shape[0]) * _row_units(inputs)
    if source.kind == "sparse" and source.home == HOST:  # in whichever format it has
        return source.prepared._kept_for(source.data.T @ probe)
    with working_on(source.home):
        operator = source.operator(source.home, source.dtype())
        operator = (kernels.adopt(operator) if place == source.home else operator).widened()
        product = operator.rmatvec(like(probe, operator.model))
        return source.prepared._kept_for(to_numpy(product))


def with_uploads(source: Source, kept: Kept) -> Source:
    """An operator's wrapper is kept as well, since it counts the products of the kept designs."""
    data = source.data
    if source.kind == "matrix-free":
        data = kept.uploads.setdefault((source.home, "products"), data)
    return dataclasses.replace(source, data=data, uploads=kept.uploads)


def _row_units(inputs: Inputs) -> np.ndarray | float:
    """Very unequal weights may make up for rows so large that they would hide the others."""
    weights = np.ones(1) if inputs.weights is None else abs(to_numpy(inputs.weights)).astype(float)
    is_unequal = weights.max() > _UNEQUAL * weights.min(where=weights > 0, initial=np.inf)
    return np.sqrt(weights) if is_unequal else 1.0


@functools.lru_cache(maxsize=4)
def _probe(rows: int) -> np.ndarray:
    """No entry is near zero, so a change in any row shows."""
    rng = np.random.default_rng(0)
    return rng.uniform(1, 2, rows) * rng.choice([-1, 1], rows)
