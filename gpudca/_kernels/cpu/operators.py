"""Dense operators whose products run on the compiled passes."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from operator import iadd
from typing import Any

import numpy as np

from ..._arrays import HOST, Array, Place, linalg, memory, ops, to_numpy
from ..._arrays.lazy import lazy
from ..._operators.base import Operator
from ..._operators.dense import Dense
from ..quantisation import LEVELS, levels
from . import compress, passes
from .column_major import ColumnMajor, Sweeping, aligned_zeros, host, summed
from .sweeps import DenseColumns, RoundedColumns, SweptColumns
from .threads import in_parallel

#: Below this share of nonzeros, picking entries out of a row beats reading all of it.
_PICKING_SHARE = 1 / 32
#: Below this many entries, BLAS answers before a kernel's arguments are ready.
_TINY = 2**17
#: A matrix product takes about as long as this many reads of its larger factor.
_PRODUCT_READS = 4
_VECTORS_PER_THREAD = 16
#: A smaller matrix stays in cache, where a 16-bit copy gains nothing.
_WORTH_COMPRESSING = 2**19


class CompiledDense(Dense, Sweeping):
    def __init__(self, matrix: Array) -> None:
        super().__init__(matrix)
        self.by_column, self.place = linalg.is_column_major(matrix), Place.of(matrix)
        self.one_pass = not self.by_column
        self._peaks: np.ndarray | None = None

    @lazy
    def stored(self) -> ColumnMajor:
        data = to_numpy(self.matrix).T if self.by_column else to_numpy(self.matrix)
        data, (count, length) = np.ascontiguousarray(data), data.shape
        return ColumnMajor(data, np.arange(count), np.ones(count), length, data.dtype)

    def widened(self) -> Operator:
        if self.entries < _TINY or not ops.is_single(self.model):
            return super().widened()
        wide = copy.copy(self)
        wide.stored = dataclasses.replace(self.stored, dtype=np.dtype(np.float64))
        wide.model = ops.widen(self.model)
        return wide

    def matmat(self, xs: Array) -> Array:
        return self._in_parts(xs, is_adjoint=False)

    def rmatmat(self, rs: Array) -> Array:
        return self._in_parts(rs, is_adjoint=True)

    def _in_parts(self, vectors: Array, is_adjoint: bool) -> Array:
        """BLAS has one thread here. Ours share out the vectors; or if those are few, the matrix."""
        count, step, stored = vectors.shape[0], _VECTORS_PER_THREAD, self.stored
        if count < 2 * step and self.entries >= _TINY:
            few = stored.many_dots if self.by_column == is_adjoint else stored.many_combinations
            return self.place.put(few(host(vectors)))
        plain: Operator = Dense(self.matrix)
        plain = plain if plain.model.dtype == self.model.dtype else plain.widened()
        product = plain.rmatmat if is_adjoint else plain.matmat
        parts = in_parallel(
            lambda a, b: product(vectors[a * step : b * step]),
            -(-count // step),
            self.entries * count // step,
        )
        return parts[0] if len(parts) == 1 else ops.namespace(vectors).concat(parts)

    def matvec(self, x: Array) -> Array:
        if self.entries < _TINY:
            return super().matvec(x)
        stored, v = self.stored, host(x)
        if self.by_column:
            return self.place.put(stored.combine(v))
        index = np.flatnonzero(v != 0)
        if len(index) > _PICKING_SHARE * len(v):
            return self.place.put(stored.dots(v))
        z, v = np.empty(self.shape[0], v.dtype), v[index]
        in_parallel(
            lambda a, b: passes.sparse_dots(stored.data, a, b, index, v, z),
            len(z),
            8 * z.size * v.size,
        )
        return self.place.put(z)

    def rmatvec(self, r: Array) -> Array:
        if self.entries < _TINY:
            return super().rmatvec(r)
        return self.place.put(
            (self.stored.dots if self.by_column else self.stored.combine)(host(r))
        )

    def rmatvec_at(self, index: Array, r: Array) -> Array:
        if not self.by_column:
            return super().rmatvec_at(index, r)
        wide = dataclasses.replace(self.stored, dtype=np.dtype(np.float64))
        return self.place.put(wide.some(host(index)).dots(host(ops.widen(r))))

    def least_squares(self, x: Array, target: Array, weights: Array | None) -> tuple[Array, Array]:
        if self.by_column or self.entries < _TINY:
            return super().least_squares(x, target, weights)
        (m, n), stored = self.shape, self.stored
        v, z = aligned_zeros(n, stored.dtype), np.empty(m, stored.dtype)
        v[:] = host(x)
        b, w = host(target), np.ones(m, stored.dtype) if weights is None else host(weights)
        gradient = summed(
            lambda i, j, out: passes.row_sweep(stored.data, i, j, v, b, w, z, out),
            *(m, self.entries, n, v.dtype),
        )
        return self.place.put(z), self.place.put(gradient)

    def for_sweeps(self) -> SweptColumns:
        return DenseColumns(self.stored.data, self.stored.chosen, self.stored.scales)

    def columns(self, index: Array) -> Dense:
        return CompiledDense(super().columns(index).matrix)

    def low_precision_columns(self, index: Array) -> Dense:
        return CompiledDense(super().low_precision_columns(index).matrix)

    def _sum_over_rows(self, part: Callable[[slice], Array], width: int) -> Array:
        def run(start: int, stop: int) -> Array:
            runs = self._chunks(stop - start, width)
            return functools.reduce(
                iadd, (part(slice(start + r.start, start + r.stop)) for r in runs)
            )

        # Each thread has a result of its own, which must be small beside its rows.
        most = 1 + 2 * self.shape[0] // self.shape[1]
        parts = in_parallel(run, self.shape[0], _PRODUCT_READS * self.entries, most)
        return functools.reduce(iadd, parts)

    def _means(self, means: Array | None) -> np.ndarray:
        return np.zeros(self.shape[1]) if means is None else host(means).astype(np.float64)

    def square_sums(self, weights: Array | None, means: Array | None) -> Array:
        return self._statistics(weights, means, np.zeros(self.shape[0]))[0]

    def square_sums_and_rmatvec(self, weights: Array | None, r: Array) -> tuple[Array, Array]:
        return self._statistics(weights, None, host(r).astype(np.float64))

    def _statistics(self, weights: Array | None, means: Array | None, v: Array) -> Any:
        """It also finds each column's largest entry, which `compressed` needs."""
        (m, n), data, centre = self.shape, self.stored.data, self._means(means)
        w = np.ones(m) if weights is None else host(weights).astype(np.float64)
        kernel = compress.column_statistics if self.by_column else compress.row_statistics

        def run(start: int, stop: int) -> np.ndarray:
            out = np.zeros((3, n))
            kernel(data, start, stop, w, centre, v, out)
            return out

        squares, peaks, dots = np.stack(in_parallel(run, len(data), self.entries), axis=1)
        self._peaks = peaks.max(axis=0)
        return tuple(self.place.put(part.sum(axis=0), data.dtype.name) for part in (squares, dots))

    def compressed(self, means: Array | None, spreads: Array) -> "Compressed | None":
        """`means` must be those that `square_sums` was last given."""
        room = (memory.free_bytes(HOST) or np.inf) >= 4 * self.entries  # twice what it takes
        if self.entries < _WORTH_COMPRESSING or not room or self._peaks is None:
            return None
        (m, n), data, centre = self.shape, self.stored.data, self._means(means)
        scales, gains, noise = levels(self._peaks, host(spreads))
        padded = -(-m // 32) * 32  # whole cache lines
        packed = aligned_zeros(n * padded, np.dtype(np.int16)).reshape(n, padded)

        def run(start: int, stop: int) -> None:
            if self.by_column:
                compress.compress_columns(data, start, stop, centre, gains, packed)
            else:
                words, tile = packed.view(np.int64), np.empty(compress.TILE_SHAPE, np.int64)
                compress.compress_rows(data, start, stop, centre, gains, words, tile)

        in_parallel(run, n, self.entries)
        quantised = Compressed(
            ColumnMajor(packed, np.arange(n), scales, m, np.dtype(np.float32)), self.place
        )
        quantised.noise = noise
        return quantised


class Compressed(Sweeping):
    """Columns in 16 bits with float32 products. A subset is a list of columns, not a copy."""

    def __init__(self, stored: ColumnMajor, place: Place) -> None:
        self.stored, self.place, self.entries = stored, place, stored.entries
        self.shape = (stored.length, len(stored.chosen))
        self.model = place.put(np.zeros(0, np.float32))

    def matvec(self, x: Array) -> Array:
        return self.place.put(self.stored.combine(host(x)))

    def rmatvec(self, r: Array) -> Array:
        return self.place.put(self.stored.dots(host(r)))

    def for_sweeps(self) -> SweptColumns:
        return RoundedColumns(self.stored.data, self.stored.chosen, self.stored.scales)

    def worst_errors(self, r: Array) -> Array:
        """Half a level in each entry; and in float32, a rounding of the whole for each term."""
        in_levels = 0.5 + LEVELS * (self.shape[0] + 3) * 2.0**-24
        return self.place.put(self.stored.scales * (in_levels * np.abs(host(r)).sum(dtype=float)))

    def columns(self, index: Array) -> "Compressed":
        return Compressed(self.stored.some(host(index)), self.place)
