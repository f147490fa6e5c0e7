"""A matrix that is read in blocks along its stored layout, and never converted as a whole.

It may be of a narrow type, on a disk, or on the host beside a GPU. A pass over it is dear, so one
serves many vectors, and it keeps what later solves on the same data will ask for.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._arrays import HOST, Array, Place, checks, linalg, ops, sparse, to_numpy
from .widening import BLOCK_ON_A_GPU, Product, Widening

#: Each read from a file takes about this many entries.
_READ = 2**22
#: The threads share so many reads at a time.
_SPANS_IN_A_TURN = 64
#: Up to this share of the columns are read by themselves.
_FEW_COLUMNS = 0.25
#: More vectors than this are not those of a set-up.
_MOST_FORESEEN = 32
#: A vector is a combination of others if this share of it is left over.
_ROUNDING = 1e-13


def is_sliceable(A: Any) -> bool:
    """Such as a dataset of h5py or zarr."""
    if isinstance(A, np.ndarray) or ops.library(A) != "numpy" or sparse.is_sparse(A):
        return False
    has_type = isinstance(getattr(A, "dtype", None), np.dtype) and A.dtype.kind in "biuf"
    return has_type and hasattr(A, "__getitem__") and len(getattr(A, "shape", ())) == 2


def is_on_disk(A: Any) -> bool:
    return isinstance(A, np.memmap) or is_sliceable(A)


def _unmasked(piece: Array) -> Array:
    """The slices of a netCDF variable have masks, which NumPy would drop."""
    if ops.library(piece) != "numpy":
        return piece
    checks.refuse_masks("A", piece)
    return np.asarray(piece)


def in_memory(A: Any) -> Array:
    return _unmasked(A[:, :]) if is_sliceable(A) else A


class Storage:
    """Its vectors are in float64 on the host, a row each."""

    def __init__(self, data: Any, widening: Widening | None = None) -> None:
        self.widening = widening or Widening()
        self.data, self.shape = data, (int(data.shape[0]), int(data.shape[1]))
        self.place = Place.of(data) if Place.of(data).is_cuda else HOST
        self.is_on_disk = is_on_disk(data)
        #: The sizes of the pieces in which it is stored, by axis; and the axis that a pass walks.
        chunks = getattr(data, "chunks", None) if is_sliceable(data) else None
        is_chunked = isinstance(chunks, tuple) and all(isinstance(size, int) for size in chunks)
        self._chunks: Any = chunks if is_chunked else (1, 1)
        self._axis = int(self.is_by_column)
        #: Reads of all of it so far, and who is told of the entries that are read.
        self.passes = 0
        self.report: Callable[[int], object] = lambda entries: None
        self._kept: tuple[np.ndarray, Storage] | None = None
        self._origin: Array = None
        self._foreseen: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

    @property
    def is_by_column(self) -> bool:
        if self._chunks != (1, 1):
            return bool(self._chunks[0] / self.shape[0] > self._chunks[1] / self.shape[1])
        if isinstance(self.data, np.ndarray):
            return abs(self.data.strides[0]) < abs(self.data.strides[1])
        return getattr(self.data, "order", "") == "F" or linalg.is_column_major(self.data)

    # Reading.

    def spans(self, size: int = 0) -> list[tuple[slice, slice]]:
        """The rows and columns of each read of about `size` entries. None cuts a chunk."""
        size = size or max(_READ, BLOCK_ON_A_GPU * self.place.is_cuda)
        (count, length) = self.shape[:: 1 - 2 * self._axis]
        chunks = self._chunks[:: 1 - 2 * self._axis]
        height = chunks[0] * max(1, size // (length * chunks[0]))
        width = (
            length if height * length <= size else chunks[1] * max(1, size // (height * chunks[1]))
        )
        spans = [
            (slice(top, min(top + height, count)), slice(left, min(left + width, length)))
            for top in range(0, count, height)
            for left in range(0, length, width)
        ]
        return [span[::-1] for span in spans] if self._axis else spans

    def read(self, rows: slice, columns: slice) -> Array:
        piece = self.data[rows, columns]
        self.report(piece.shape[0] * piece.shape[1])
        return _unmasked(piece)

    def in_parallel(self, task: Callable[[int, int], Any], count: int, work: int) -> list[Any]:
        may_share = not self.place.is_cuda and not is_sliceable(self.data)
        return (self.widening if may_share else Widening()).in_parallel(task, count, work)

    def _summed(
        self, vectors: np.ndarray, is_transposed: bool = False, squared: int = 0
    ) -> np.ndarray:
        """One pass, for a `Product` with the matrix or its transpose.

        Squares are taken about one of its rows, or a column far from zero would lose its spread.
        """
        spans, self.passes = self.spans(), self.passes + 1
        shape = (len(vectors), self.shape[not is_transposed])
        by_column = self._axis != is_transposed
        origin = self._origin if squared else np.zeros(shape[1])
        put = self.place.put
        product = Product(put(np.ascontiguousarray(vectors)), put(origin), squared)

        def run(first: int, start: int, stop: int) -> np.ndarray:
            out = put(np.zeros(shape))
            for rows, columns in spans[first + start : first + stop]:
                piece, corner = self.read(rows, columns), (rows.start, columns.start)
                if is_transposed:
                    piece, corner = piece.T, corner[::-1]
                self.widening.add(out, product, piece, corner, by_column)
            return to_numpy(out)

        # Threads take short turns, so that Ctrl-C is noticed and a disk is read in order.
        total = None
        for first in range(0, len(spans), _SPANS_IN_A_TURN):
            count = min(_SPANS_IN_A_TURN, len(spans) - first)
            for part in self.in_parallel(functools.partial(run, first), count, count * _READ):
                total = part if total is None else np.add(total, part, out=total)
        return np.asarray(total)

    def columns(self, index: np.ndarray) -> "Storage":
        """A copy of some, in memory and in their own type."""
        kept = self._kept  # another thread may replace it
        if kept is not None and np.isin(index, kept[0]).all():
            return kept[1].columns(np.searchsorted(kept[0], index))
        if not is_sliceable(self.data) and (self._axis or self.place.is_cuda):
            own_index = Place.of(self.data).put(index)
            return Storage(linalg.gather_columns(self.data, own_index), self.widening)
        self.passes += not self._axis
        narrow = "float32" if ops.precision(self.data.dtype) == "bfloat16" else None
        out = np.empty((len(index), self.shape[0]), HOST.put(self.data[:1, :1], narrow).dtype)
        for rows, span in self.spans():
            if len(own := np.flatnonzero((index >= span.start) & (index < span.stop))):
                piece = self.read(rows, span)
                picked = piece[:, Place.of(piece).put(index[own] - span.start)]
                out[own, rows] = to_numpy(picked).T
        return Storage(out.T, self.widening)

    def keep(self, index: np.ndarray) -> None:
        """Hold these sorted columns in memory, in place of any others, unless all are there."""
        if self.is_on_disk or not (self._axis or self.place.is_cuda):
            if self._kept is not None and not np.isin(index, self._kept[0]).all():
                self._kept = None  # first make room
            self._kept = index, self.columns(index)

    # Products.

    def times(self, xs: np.ndarray) -> np.ndarray:
        """A x for each row. If few columns are in use, only those are read."""
        used = np.flatnonzero(xs.any(axis=0))
        if not len(used):
            return np.zeros((len(xs), self.shape[0]))
        if len(used) <= _FEW_COLUMNS * self.shape[1]:
            return self.columns(used).times(xs[:, used])
        return self._summed(xs, is_transposed=True)

    def transposed_times(self, rs: np.ndarray) -> np.ndarray:
        """Aᵀr for each row. One that is a combination of foreseen vectors costs no pass."""
        for vectors, products, _ in self._foreseen if len(rs) <= _MOST_FORESEEN else ():
            factors = np.linalg.lstsq(vectors.T, np.nan_to_num(rs.T))[0].T
            if (abs(factors @ vectors - rs).max(axis=1) <= _ROUNDING * abs(rs).max(axis=1)).all():
                return np.asarray(factors @ products)
        return self._summed(rs)

    def foresee(self, problems: Sequence[tuple[np.ndarray, np.ndarray]]) -> None:
        """One pass for the set-up of solves, each given by its row weights and its targets' rows.

        It finds the columns' moments, and the products from which most first gradients follow.
        """
        bases = [np.vstack([w, w * targets]) for w, targets in problems]
        bases = [v for v in bases if not any(_has_rows(known, v) for known, _, _ in self._foreseen)]
        if not bases:
            return
        vectors = np.vstack(bases)
        if self._origin is None:  # a row of no weight must have no effect
            row = int(np.sum([v[0] > 0 for v in bases], axis=0).argmax())
            entries = HOST.put(self.data[row : row + 1, :], "float64")[0]
            self._origin = np.where(np.isfinite(entries), entries, 0.0)
        found = self._summed(np.vstack([vectors, *(v[0] for v in bases)]), squared=len(bases))
        ends = np.cumsum([len(v) for v in bases])
        parts = zip(bases, np.split(found, ends)[:-1], found[len(vectors) :], strict=True)
        for basis, shifted, squares in parts:
            products = shifted + np.outer(basis.sum(axis=1), self._origin)
            self._foreseen.append((basis, products, np.array([shifted[0], squares])))

    def square_sums(self, weights: np.ndarray, means: np.ndarray) -> np.ndarray:
        known = [
            moments for basis, _, moments in self._foreseen if np.array_equal(basis[0], weights)
        ]
        if not known:
            self.foresee([(weights, np.zeros((0, len(weights))))])
        (sums, squares), shift = (known or [self._foreseen[-1][2]])[0], means - self._origin
        spread = squares - 2 * shift * sums + weights.sum() * shift**2
        noise = 4 * len(weights) ** 0.5 * ops.epsilon(spread.dtype) * squares
        return np.where(spread <= noise, 0 * spread, spread)

    def rows(self, span: slice) -> Array:
        """A copy in float64, where it lives."""
        piece = self.read(span, slice(0, self.shape[1]))
        wide = self.place.put(piece, "float64")
        return ops.copy(wide) if ops.precision(piece.dtype) == "float64" else wide


def _has_rows(matrix: np.ndarray, rows: np.ndarray) -> bool:
    """Whether both start with the same row, and `matrix` spans the others."""
    if not np.array_equal(matrix[0], rows[0]):
        return False
    left = np.linalg.lstsq(matrix.T, rows.T)[0].T @ matrix - rows
    return bool((abs(left).max(axis=1) <= _ROUNDING * abs(rows).max(axis=1)).all())
