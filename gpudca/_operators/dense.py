"""A matrix held in full, in either memory order."""

import functools
import operator
from collections.abc import Callable, Iterator

import numpy as np

from .._arrays import Array, Place, linalg, ops, to_numpy
from .base import Operator

#: Wider matrices get runs of as many rows as this width does, or their products would be too flat.
_GRAM_WIDTH = 256


#: Beyond this many entries, a product is long enough that several do as well as one.
_JOINED_ENTRIES = 2**21


class Dense(Operator):
    _room: np.ndarray | None = None

    def __init__(self, matrix: Array, on_host: np.ndarray | None = None) -> None:
        """`on_host` has the same entries, if `matrix` was uploaded from it."""
        self.matrix, self.on_host = matrix, on_host
        self.shape = (matrix.shape[0], matrix.shape[1])
        self.model = ops.empty(0, matrix)
        self.entries = self.shape[0] * self.shape[1]

    def matvec(self, x: Array) -> Array:
        return linalg.product(self.matrix, x)

    def rmatvec(self, r: Array) -> Array:
        return ops.conj(linalg.product(self.matrix, ops.conj(r), transpose=True))

    def matmat(self, xs: Array) -> Array:
        return xs @ self.matrix.T

    def rmatmat(self, rs: Array) -> Array:
        return ops.conj(ops.conj(rs) @ self.matrix)

    def columns(self, index: Array) -> "Dense":
        return Dense(linalg.gather_columns(self.matrix, index))

    def joined(self, other: Operator) -> "Dense | None":
        """Small subsets on the host share a buffer with room to grow. Each may be extended once."""
        assert isinstance(other, Dense)
        (m, old), size = self.shape, self.shape[1] + other.shape[1]
        if not isinstance(self.matrix, np.ndarray) or m * size > _JOINED_ENTRIES:
            return None
        if (room := self._room) is None or room.shape[1] < size:
            room = np.empty((m, 2 * size), self.matrix.dtype, order="F")
            room[:, :old] = self.matrix
        room[:, old:size] = other.matrix
        both = type(self)(room[:, :size])
        both._room = room
        return both

    def widened(self) -> Operator:
        return _WideDense(self.matrix) if ops.is_single(self.model) else self

    def _chunks(self, count: int, length: int) -> Iterator[slice]:
        """Slices whose temporaries stay small: in cache on a CPU, and few launches on a GPU."""
        size = max(1, 2 ** (24 if Place.of(self.model).is_cuda else 18) // length)
        return (slice(start, min(start + size, count)) for start in range(0, count, size))

    def low_precision_columns(self, index: Array) -> "Dense":
        xp, (m, k) = ops.namespace(self.matrix), (self.shape[0], index.shape[0])
        single, by_column = ops.single(self.model), linalg.is_column_major(self.matrix)
        packed = xp.empty((k, m) if by_column else (m, k), dtype=single, device=ops.device(index))
        for part in self._chunks(*packed.shape):
            if by_column:
                block = ops.take(self.matrix.T, index[part])
            else:
                block = xp.take(self.matrix[part, :], index, axis=1)
            packed[part, :] = ops.cast(block, single)
        return Dense(packed.T if by_column else packed)

    def square_sums(self, weights: Array | None, means: Array | None) -> Array:
        xp, (m, n) = ops.namespace(self.matrix), self.shape
        weights = None if weights is None else ops.widen(weights)

        def part(rows: slice, columns: slice) -> Array:
            block = ops.widen(self.matrix[rows, columns])
            squares = ops.modulus_squared(block if means is None else block - means[columns])
            return xp.sum(squares, axis=0) if weights is None else weights[rows] @ squares

        if linalg.is_column_major(self.matrix):
            sums = xp.concat([part(slice(None), columns) for columns in self._chunks(n, m)])
        else:
            sums = sum(part(rows, slice(None)) for rows in self._chunks(m, n))
        return ops.cast(sums, ops.real_dtype(self.model))

    def host_columns(self) -> np.ndarray | None:
        matrix = to_numpy(self.matrix) if self.on_host is None else self.on_host
        return matrix.T.astype(np.float64, copy=False)

    def _sum_over_rows(self, part: Callable[[slice], Array], width: int) -> Array:
        """The sum of `part` of each run of rows. Its temporaries have `width` entries to a row."""
        return functools.reduce(operator.iadd, map(part, self._chunks(self.shape[0], width)))

    def gram(self, other: Operator, weights: Array | None, means: Array = None) -> np.ndarray:
        """`means` are taken from the columns first, if `other` is this matrix itself."""
        assert isinstance(other, Dense)
        xp = ops.namespace(self.model)

        def part(rows: slice) -> Array:
            left = ops.widen(self.matrix[rows, :])
            if other is not self:
                right = ops.widen(other.matrix[rows, :])
                return left.T @ (right if weights is None else right * weights[rows][:, None])
            left = left if means is None else left - means
            left = left if weights is None else left * xp.sqrt(weights[rows])[:, None]
            return left.T @ left  # one array twice lets BLAS use the symmetry

        weights, common = None if weights is None else ops.widen(weights), 1.0
        if isinstance(weights, np.ndarray) and weights.min() == weights.max():
            common, weights = weights[0], None  # such as 1/m, which then costs no copy
        width = min(max(self.shape[1], other.shape[1]), _GRAM_WIDTH)
        gram = to_numpy(self._sum_over_rows(part, width)).astype(np.float64, copy=False)
        return np.multiply(gram, common, out=gram) if common != 1 else gram


class _WideDense(Dense):
    """It widens a piece of the matrix at a time."""

    def __init__(self, matrix: Array) -> None:
        super().__init__(matrix)
        self.model = ops.widen(self.model)

    def _times(self, vectors: Array, matrix: Array) -> Array:
        """`vectors @ matrix`, for one vector or a row of `vectors` each."""
        m, n = matrix.shape
        if linalg.is_column_major(matrix):
            parts = [vectors @ ops.widen(matrix[:, columns]) for columns in self._chunks(n, m)]
            return ops.namespace(vectors).concat(parts, axis=-1)
        return sum(vectors[..., rows] @ ops.widen(matrix[rows, :]) for rows in self._chunks(m, n))

    def matmat(self, xs: Array) -> Array:
        return self._times(xs, self.matrix.T)

    def rmatmat(self, rs: Array) -> Array:
        return ops.conj(self._times(ops.conj(rs), self.matrix))

    def matvec(self, x: Array) -> Array:
        return self.matmat(x)

    def rmatvec(self, r: Array) -> Array:
        return self.rmatmat(r)
