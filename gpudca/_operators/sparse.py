"""A sparse matrix, never made dense."""

from typing import Any

import numpy as np

from .._arrays import ops, sparse
from .._arrays.ops import Array
from .base import Operator


class Sparse(Operator):
    """Wraps a matrix from `sparse.by_column`."""

    def __init__(self, matrix: Any) -> None:
        self.matrix, self.transpose = matrix, matrix.T
        self.shape = (matrix.shape[0], matrix.shape[1])
        self.model = ops.full(0, 0, matrix.data)
        self.entries = int(matrix.nnz)

    def matvec(self, x: Array) -> Array:
        return self.matrix @ x

    def rmatvec(self, r: Array) -> Array:
        return ops.conj(self.transpose @ ops.conj(r))

    def matmat(self, xs: Array) -> Array:
        return (self.matrix @ xs.T).T

    def rmatmat(self, rs: Array) -> Array:
        return ops.conj(self.transpose @ ops.conj(rs).T).T

    def columns(self, index: Array) -> "Sparse":
        return type(self)(self.matrix[:, index])

    def square_sums(self, weights: Array | None, means: Array | None) -> Array:
        xp, real = ops.namespace(self.model), ops.real_dtype(self.model)
        # Expanding the square cancels digits, so take the widest precision when centring.
        wide = real if means is None else ops.widest(ops.real(self.model))
        weights = ops.full(self.shape[0], 1, self.model, real) if weights is None else weights
        weights = ops.cast(weights, wide)

        def moment(function: Any, dtype: Any = wide) -> Array:
            entries = sparse.map_entries(self.matrix, lambda v: function(ops.cast(v, dtype)))
            return entries.T @ ops.cast(weights, entries.dtype)

        kind = ops.widest(self.model) if means is not None else self.model.dtype
        sums = moment(ops.modulus_squared, kind)
        if means is not None:
            centre, total = ops.cast(means, kind), xp.sum(weights)
            cross = ops.real(ops.conj(centre) * moment(lambda v: v, kind))
            spread = sums - 2 * cross + total * ops.modulus_squared(centre)
            noise = 4 * self.shape[0] ** 0.5 * ops.epsilon(wide) * sums
            sums = xp.where(spread <= noise, 0 * spread, spread)
        return ops.cast(sums, real)

    def gram(self, other: Operator, weights: Array | None) -> np.ndarray:
        assert isinstance(other, Sparse)
        wide = ops.widest(self.model)
        left, right = (
            sparse.map_entries(side.matrix, lambda v: ops.cast(v, wide)) for side in (self, other)
        )
        return sparse.weighted_gram(left, right, weights)
