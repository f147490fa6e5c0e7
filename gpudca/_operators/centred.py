"""A − 1·meansᵀ, applied without forming it."""

from typing import Any

import numpy as np

from .._arrays import Array, ops, to_numpy
from .base import Operator
from .dense import Dense
from .sparse import Sparse


class Centred(Operator):
    def __init__(self, base: Operator, means: Array) -> None:
        """`means` are in the widest precision, whatever the products are in."""
        self.base, self.wide_means, self.means = base, means, ops.cast(means, base.model.dtype)
        self.shape, self.model, self.entries = base.shape, base.model, base.entries
        self.has_columns, self.one_pass = base.has_columns, base.one_pass

    def matvec(self, x: Array) -> Array:
        return self.base.matvec(x) - self.means @ x

    def rmatvec(self, r: Array) -> Array:
        return self.base.rmatvec(r) - ops.conj(self.means) * ops.namespace(r).sum(r)

    def matmat(self, xs: Array) -> Array:
        return self.base.matmat(xs) - (xs @ self.means)[:, None]

    def rmatmat(self, rs: Array) -> Array:
        totals = ops.namespace(rs).sum(rs, axis=1)
        return self.base.rmatmat(rs) - totals[:, None] * ops.conj(self.means)

    def least_squares(self, x: Array, target: Array, weights: Array | None) -> tuple[Array, Array]:
        shift = self.means @ x
        z, gradient = self.base.least_squares(x, target + shift, weights)
        z = z - shift
        total = ops.namespace(z).sum(ops.times(z - target, weights))
        return z, gradient - ops.conj(self.means) * total

    def host_columns(self) -> np.ndarray | None:
        columns = self.base.host_columns()
        return None if columns is None else columns - to_numpy(self.wide_means)[:, None]

    def dense_columns(self) -> np.ndarray:
        return self.base.dense_columns() - to_numpy(self.wide_means)[:, None]

    def sparse_columns(self) -> Any:
        return self.base.sparse_columns()

    def widened(self) -> Operator:
        return Centred(self.base.widened(), self.wide_means)

    def columns(self, index: Array) -> Operator:
        part, means = self.base.columns(index), ops.take(self.wide_means, index)
        if not isinstance(part, Dense):
            return Centred(part, means)
        subtract_means(part.matrix, means)  # it is a copy, and then loses no digits later
        return part

    def square_sums(self, weights: Array | None, means: Array | None) -> Array:
        return self.base.square_sums(weights, self._and(means))

    def compressed(self, means: Array | None, spreads: Array) -> Operator | None:
        return self.base.compressed(self._and(means), spreads)

    def _and(self, means: Array | None) -> Array:
        return self.wide_means if means is None else self.wide_means + means

    def gram(self, other: Operator, weights: Array | None) -> np.ndarray:
        assert isinstance(other, Centred)
        if other is self and isinstance(self.base, Dense):
            return self.base.gram(self.base, weights, self.wide_means)
        gram = self.base.gram(other.base, weights)
        rows = ops.full(self.shape[0], 1, self.model) if weights is None else weights
        sums = (side.widened().rmatvec(ops.widen(rows)) for side in (self.base, other))
        mine, theirs, left, right = map(to_numpy, (self.wide_means, other.wide_means, *sums))
        return gram - np.outer(left, theirs) - np.outer(mine, right)


def subtract_means(matrix: Array, means: Array) -> None:
    """In place. Wider means go in two parts, so that each entry is rounded at its new size."""
    rounded = ops.cast(means, matrix.dtype)
    matrix -= rounded
    if rounded is not means:
        matrix -= ops.cast(means - ops.widen(rounded), matrix.dtype)


def centred(operator: Operator, means: Array, weights: Array | None) -> Operator:
    if isinstance(operator, Sparse):
        operator, means = operator.without_offsets(means, weights)
    return operator.shifted(means) or Centred(operator, means)


def uncentred(operator: Operator) -> tuple[Operator, Array | None]:
    """The operator under a `Centred`, and the means; any other as it is, and None."""
    return (operator.base, operator.means) if isinstance(operator, Centred) else (operator, None)
