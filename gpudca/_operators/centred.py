"""A − 1·meansᵀ, applied without forming it."""

import numpy as np

from .._arrays import ops
from .._arrays.ops import Array
from .._arrays.place import to_numpy
from .base import Operator
from .dense import Dense


class Centred(Operator):
    def __init__(self, base: Operator, means: Array) -> None:
        self.base, self.means = base, means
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

    def columns(self, index: Array) -> Operator:
        part, means = self.base.columns(index), ops.take(self.means, index)
        if not isinstance(part, Dense):
            return Centred(part, means)
        part.matrix -= means  # it is a copy already, and centring it outright loses no digits later
        return part

    def square_sums(self, weights: Array | None, means: Array | None) -> Array:
        return self.base.square_sums(weights, self.means if means is None else self.means + means)

    def compressed(self, means: Array | None, spreads: Array) -> Operator | None:
        return self.base.compressed(self.means if means is None else self.means + means, spreads)

    def gram(self, other: Operator, weights: Array | None) -> np.ndarray:
        assert isinstance(other, Centred)
        gram = self.base.gram(other.base, weights)
        rows = ops.full(self.shape[0], 1, self.model) if weights is None else weights
        rows = ops.cast(rows, self.model.dtype)
        mine, theirs, left, right = (
            to_numpy(v).astype(np.float64)
            for v in (self.means, other.means, self.base.rmatvec(rows), other.rmatvec(rows))
        )
        return gram - np.outer(left, theirs) - np.outer(mine, right)


def centred(operator: Operator, means: Array) -> Operator:
    return operator.shifted(means) or Centred(operator, means)


def uncentred(operator: Operator) -> tuple[Operator, Array | None]:
    """The operator under a `Centred`, and the means; any other as it is, and None."""
    return (operator.base, operator.means) if isinstance(operator, Centred) else (operator, None)
