"""The Gram matrix of a working set, extended as the set grows."""

from ..._arrays import linalg, ops
from ..._arrays.ops import Array
from ..._operators.base import Operator
from ..._problem.problem import Problem

_MAX_BLOCKS, _BLOCK_ENTRIES = 12, 20_000


class Blocks(Operator):
    """Operators side by side, so that new columns join without the old ones being copied."""

    def __init__(self, blocks: list[Operator]) -> None:
        self.blocks, self.model = blocks, blocks[0].model
        self.shape = (blocks[0].shape[0], sum(block.shape[1] for block in blocks))
        self.entries = sum(block.entries for block in blocks)

    def matvec(self, x: Array) -> Array:
        total, start = 0, 0
        for block in self.blocks:
            total += block.matvec(x[start : (start := start + block.shape[1])])
        return total

    def rmatvec(self, r: Array) -> Array:
        return ops.namespace(r).concat([block.rmatvec(r) for block in self.blocks])


class GramCache:
    """For least squares only: any other loss changes its Hessian at every point."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.index: Array | None = None
        self.matrix: Array = None
        self.blocks: list[Operator] = []

    def _member(self, index: Array, of: Array) -> Array:
        marks = ops.scatter(ops.full(of.shape[0], 1, of), of, self.problem.operator.shape[1])
        return ops.take(marks, index) > 0

    def missing(self, chosen: Array) -> int:
        if self.index is None:
            return int(chosen.shape[0])
        return ops.count(~self._member(chosen, self.index))

    def cover(self, chosen: Array) -> tuple[Array, Operator, Array]:
        """A superset of `chosen`, its columns and its Gram matrix."""
        xp, operator, fit = ops.namespace(chosen), self.problem.operator, self.problem.fit
        if self.index is not None and self.index.shape[0] > 1.4 * chosen.shape[0] + 30:
            needed, self.blocks = ops.indices(self._member(self.index, chosen)), []
            self.index = ops.take(self.index, needed) if needed.shape[0] else None
            self.matrix = linalg.submatrix(self.matrix, needed)
        # Gathering the columns anew is quicker than many small products.
        most = 1 + min(_MAX_BLOCKS, sum(block.entries for block in self.blocks) // _BLOCK_ENTRIES)
        if self.index is not None and not 0 < len(self.blocks) <= most:
            self.blocks = [operator.columns(self.index)]
        new = chosen if self.index is None else chosen[~self._member(chosen, self.index)]
        if new.shape[0]:
            block = operator.columns(new)
            self.blocks = [*self.blocks, block]
            strip = fit.shards.sum(xp.concat([old.gram(block, fit.weights) for old in self.blocks]))
            self.matrix = strip if self.index is None else linalg.bordered(self.matrix, strip)
            self.index = new if self.index is None else xp.concat([self.index, new])
        return self.index, Blocks(self.blocks), self.matrix
