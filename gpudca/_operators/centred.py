"""A − 1·meansᵀ, applied without forming it."""

from .._arrays import ops
from .._arrays.ops import Array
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

    def least_squares(self, x: Array, target: Array, weights: Array | None) -> tuple[Array, Array]:
        shift = self.means @ x
        z, gradient = self.base.least_squares(x, target + shift, weights)
        z = z - shift
        total = ops.namespace(z).sum(ops.times(z - target, weights))
        return z, gradient - ops.conj(self.means) * total

    def columns(self, index: Array) -> Operator:
        part, means = self.base.columns(index), ops.take(self.means, index)
        # A dense subset is a copy already, and centring it outright loses no digits later.
        return type(part)(part.matrix - means) if isinstance(part, Dense) else Centred(part, means)

    def square_sums(self, weights: Array | None, means: Array | None) -> Array:
        return self.base.square_sums(weights, self.means if means is None else self.means + means)

    def gram(self, other: Operator, weights: Array | None) -> Array:
        assert isinstance(other, Centred)
        gram = self.base.gram(other.base, weights)
        rows = ops.full(self.shape[0], 1, self.model) if weights is None else weights
        rows = ops.cast(rows, self.model.dtype)
        mine, theirs = (ops.cast(side.means, gram.dtype) for side in (self, other))
        left = ops.cast(self.base.rmatvec(rows), gram.dtype)
        right = ops.cast(other.rmatvec(rows), gram.dtype)
        return gram - left[:, None] * theirs - mine[:, None] * right
