"""The Gram matrix of a working set, on the host, extended as the set grows."""

import numpy as np

from ..._arrays import symmetric
from ..._arrays.ops import Array
from ..._arrays.place import Place, to_numpy
from ..._operators.base import Operator
from ..._operators.blocks import Blocks
from ..._problem.problem import SparseProblem
from ..newton.active_set.warm_start import InverseFactor
from . import tuning


class GramCache:
    """For least squares only: any other loss changes its Hessian at every point."""

    def __init__(self, problem: SparseProblem) -> None:
        self._operator, self._weights = problem.operator, problem.data.weights
        self._place = Place.of(problem.squares)
        self._index, self._matrix = np.zeros(0, np.int64), np.zeros((0, 0))
        self._cached = np.zeros(self._operator.shape[1], bool)
        self._columns: Blocks | None = None
        #: Of the last solve on it, with features given by their places in the cache.
        self.factor: InverseFactor | None = None

    @property
    def size(self) -> int:
        return len(self._index)

    def missing(self, chosen: Array) -> int:
        if not len(self._index) or chosen.shape[0] > tuning.LARGEST_GRAM:
            return int(chosen.shape[0])
        return int(np.count_nonzero(~self._cached[to_numpy(chosen)]))

    def cover(self, chosen: Array) -> tuple[Array, Operator, np.ndarray]:
        """A superset of `chosen`, its columns and its Gram matrix."""
        chosen = to_numpy(chosen)
        if len(self._index) > tuning.GRAM_SLACK * len(chosen) + tuning.GRAM_SPARE:
            self._keep_only(chosen)
        if len(self._index) and (self._columns is None or _is_fragmented(self._columns)):
            self._columns = Blocks([self._gather(self._index)])
        if len(new := chosen[~self._cached[chosen]]):
            block = self._gather(new)
            self._columns = self._columns.extended(block) if self._columns else Blocks([block])
            strip = self._columns.gram(block, self._weights)
            self._matrix = symmetric.bordered(self._matrix, strip)
            self._index = np.concatenate([self._index, new])
            self._cached[new] = True
        assert self._columns is not None
        return self._place.put(self._index), self._columns, self._matrix

    def _gather(self, index: np.ndarray) -> Operator:
        return self._operator.columns(self._place.put(index))

    def _keep_only(self, chosen: np.ndarray) -> None:
        needed = np.flatnonzero(np.isin(self._index, chosen))
        if self.factor is not None:
            places = np.full(len(self._index), -1)
            places[needed] = np.arange(len(needed))
            self.factor = self.factor._replace(features=places[self.factor.features])
        self._index, self._matrix = self._index[needed], symmetric.submatrix(self._matrix, needed)
        self._cached[:] = False
        self._cached[self._index] = True
        self._columns = None


def _is_fragmented(columns: Blocks) -> bool:
    """Whether gathering the columns anew is quicker than many small products."""
    most = 1 + min(tuning.MOST_BLOCKS, columns.entries // tuning.ENTRIES_PER_BLOCK)
    return len(columns.blocks) > most
