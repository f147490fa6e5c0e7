"""A sparse matrix."""

from typing import Any

import numpy as np

from .._arrays import Array, ops, sparse, to_numpy
from .._arrays.lazy import lazy
from .base import Operator

#: A matrix whose full shape has at most this many entries is quicker to work on in full.
_SMALL = 2**20


class Sparse(Operator):
    """Wraps a matrix from `sparse.by_column`."""

    def __init__(self, matrix: Any) -> None:
        self.matrix, self.transpose = matrix, matrix.T
        self.shape = (matrix.shape[0], matrix.shape[1])
        self.model = ops.full(0, 0, matrix.data)
        self.entries = int(matrix.nnz)

    @lazy
    def _by_row(self) -> Any:
        """cuSPARSE multiplies by columns with scattered sums, which are slow and not repeatable."""
        return self.matrix.tocsr() if ops.library(self.model) == "cupy" else self.matrix

    def matvec(self, x: Array) -> Array:
        return self._by_row @ x

    def rmatvec(self, r: Array) -> Array:
        return ops.conj(self.transpose @ ops.conj(r))

    def matmat(self, xs: Array) -> Array:
        return (self._by_row @ xs.T).T

    def rmatmat(self, rs: Array) -> Array:
        return ops.conj(self.transpose @ ops.conj(rs).T).T

    def columns(self, index: Array) -> "Sparse":
        return type(self)(self.matrix[:, index])

    def host_columns(self) -> np.ndarray | None:
        return None if self.shape[0] * self.shape[1] > _SMALL else self.dense_columns()

    def dense_columns(self) -> np.ndarray:
        return to_numpy(self.matrix.toarray()).T.astype(np.float64, copy=False)

    def sparse_columns(self) -> Any:
        import scipy.sparse

        parts = (self.matrix.data, self.matrix.indices, self.matrix.indptr)
        return scipy.sparse.csr_array(tuple(map(to_numpy, parts)), self.shape[::-1], np.float64)

    def widened(self) -> Operator:
        return self._widened if ops.is_single(self.model) else self

    @lazy
    def _widened(self) -> "Sparse":
        """The libraries multiply in one dtype only, so this holds a copy of the values."""
        return Sparse(sparse.map_entries(self.matrix, ops.widen))

    def without_offsets(self, means: Array, weights: Array | None) -> tuple["Sparse", Array]:
        """The columns that store every row of any weight, centred; and the means that are left.

        Only such a column can have a mean far above its spread, which centring in the products
        would cancel along with its digits.
        """
        xp, matrix = ops.namespace(means), self.matrix
        rows = self.shape[0] if weights is None else ops.count(weights > 0)
        stored = matrix.indptr[1:] - matrix.indptr[:-1]
        if weights is not None and ops.count(stored >= rows):
            pattern = sparse.map_entries(matrix, lambda v: ops.full(v.shape[0], 1, v, xp.float64))
            stored = pattern.T @ ops.cast(weights > 0, xp.float64)
        if not ops.count(stored >= rows):
            return self, means
        offsets = ops.cast(means * ops.cast(stored >= rows, means.dtype), self.model.dtype)
        shifted = sparse.map_entries(matrix, lambda v: v - offsets[sparse.entry_columns(matrix)])
        return type(self)(shifted), means - offsets

    def _moments(self, weights: Array, with_sums: bool) -> tuple[Array, Array]:
        """Σ w |a|² for each column; and Σ w a, if that is asked for."""

        def moment(function: Any) -> Array:
            entries = sparse.map_entries(self.matrix, lambda v: function(ops.widen(v)))
            return entries.T @ ops.cast(weights, entries.dtype)

        return moment(ops.modulus_squared), moment(lambda v: v) if with_sums else None

    def square_sums(self, weights: Array | None, means: Array | None) -> Array:
        xp, real = ops.namespace(self.model), ops.real_dtype(self.model)
        weights = ops.full(self.shape[0], 1, self.model, real) if weights is None else weights
        weights = ops.widen(weights)
        sums, plain_sums = self._moments(weights, means is not None)
        if means is not None:
            centre, total = ops.widen(means), xp.sum(weights)
            cross = ops.real(ops.conj(centre) * plain_sums)
            spread = sums - 2 * cross + total * ops.modulus_squared(centre)
            noise = 4 * self.shape[0] ** 0.5 * ops.epsilon(sums.dtype) * sums
            sums = xp.where(spread <= noise, 0 * spread, spread)
        return ops.cast(sums, real)

    def gram(self, other: Operator, weights: Array | None) -> np.ndarray:
        assert isinstance(other, Sparse)
        left, right = (sparse.map_entries(side.matrix, ops.widen) for side in (self, other))
        return sparse.weighted_gram(left, right, weights)
