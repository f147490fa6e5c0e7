"""A matrix whose rows, or whose columns, are split over processes. Its products do the sums."""

import numpy as np

from .._arrays import Array, ops
from .base import Operator
from .ranks import Ranks


class _SplitOperator(Operator):
    """This process's part. What is made from it is split in the same way."""

    def __init__(self, own: Operator, ranks: Ranks) -> None:
        self._own, self._ranks = own, ranks
        self.shape, self.model, self.entries = own.shape, own.model, own.entries
        self.has_columns = own.has_columns

    def widened(self) -> Operator:
        return type(self)(self._own.widened(), self._ranks)

    def columns(self, index: Array) -> Operator:
        return type(self)(self._own.columns(index), self._ranks)

    def low_precision_columns(self, index: Array) -> Operator:
        return type(self)(self._own.low_precision_columns(index), self._ranks)

    def compressed(self, means: Array | None, spreads: Array) -> Operator | None:
        """If any process has a 16-bit copy, all count their products as low in precision."""
        own = self._own.compressed(means, spreads)
        self._ranks.compare_arithmetic(own is None)
        split = type(self)(own or self._own, self._ranks)
        split.noise = self._ranks.bound(own.noise if own else 0.0)
        return split if self._ranks.bound(float(own is not None)) else None


class RowSplit(_SplitOperator):
    """Vectors of rows are this process's own; vectors of features are whole on every process."""

    def __init__(self, own: Operator, ranks: Ranks) -> None:
        super().__init__(own, ranks)
        self.one_pass = own.one_pass

    @property
    def local(self) -> Operator:
        return self._own

    def total(self, part: Array) -> Array:
        # Processes may hold their copies in different precisions, so all exchange the widest.
        return ops.cast(self._ranks.sum(ops.cast(part, ops.widest(part))), part.dtype)

    def total_size(self) -> tuple[float, float]:
        rows, entries = self._ranks.combine(self._own.total_size())
        return rows, entries

    def agreed(self, v: Array) -> Array:
        return self._ranks.broadcast(v)

    def matvec(self, x: Array) -> Array:
        return self._own.matvec(x)

    def rmatvec(self, r: Array) -> Array:
        return self.total(self._own.rmatvec(r))

    def least_squares(self, x: Array, target: Array, weights: Array | None) -> tuple[Array, Array]:
        z, gradient = self._own.least_squares(x, target, weights)
        return z, self.total(gradient)

    def rmatvec_and_sum(self, r: Array) -> tuple[Array, Array]:
        xp, (gradient, own) = ops.namespace(r), self._own.rmatvec_and_sum(r)
        both = self.total(xp.concat([ops.cast(gradient, r.dtype), xp.reshape(own, (1,))]))
        return both[:-1], both[-1]

    def square_sums(self, weights: Array | None, means: Array | None) -> Array:
        return self.total(self._own.square_sums(weights, means))

    def gram(self, other: Operator, weights: Array | None) -> np.ndarray:
        return self.total(self._own.gram(other.local, weights))


class ColumnSplit(_SplitOperator):
    """Vectors of features are this process's own; vectors of rows are whole on every process."""

    @property
    def own_columns(self) -> Operator:
        return self._own

    def matvec(self, x: Array) -> Array:
        return self._ranks.sum_over_columns(self._own.matvec(x))

    def rmatvec(self, r: Array) -> Array:
        return self._own.rmatvec(r)
