"""Products of many vectors with a matrix of a narrow type, widened in the fastest cache."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._arrays import HOST, Array
from ..._operators.base import Operator
from ..._operators.widening import Product, Widening
from .column_major import ColumnMajor, aligned_zeros
from .jit import Kernel
from .operators import Compressed
from .passes import pick
from .primitives import dot_block
from .sweeps import DenseColumns
from .threads import in_parallel

#: A tile has four rows of this length, or as many entries in rows of the second length.
_LONG, _SHORT, _SHORT_COUNT = 512, 256, 8
#: The types that the translator reads.
_TYPES = "bBhHiIlqfd"


def _dot_tile(out: Array, tile: Array, vectors: Array, start: int, size: int) -> None:
    """out += vectors @ tileᵀ. `out` has at most four columns."""
    last = len(vectors) - 1
    for r in range(0, len(vectors), 3):
        rows = (r, min(r + 1, last), min(r + 2, last))
        found = dot_block(tile, (0, 1, 2, 3), vectors[:, start:], rows, 0, size)
        for row, sums in enumerate(found):
            for q in range(out.shape[1] if r + row <= last else 0):
                out[r + row, q] += pick(sums, q)


@Kernel
def along(
    out: Array, product: tuple[Array, Array, int], stored: Array, top: int, left: int, tile: Array
) -> None:
    """For a column-major piece."""
    vectors, origin, squared = product
    plain = len(vectors) - squared
    for start in range(0, stored.shape[1], _LONG):
        size = min(_LONG, stored.shape[1] - start)
        for j in range(0, len(stored), 4):
            count = min(4, len(stored) - j)
            for q in range(count):
                tile[q, :size] = stored[j + q, start : start + size] - origin[left + j + q]
            own = out[:, left + j : left + j + count]
            _dot_tile(own[:plain], tile, vectors[:plain], top + start, size)
            if squared:
                tile[:] = tile * tile
                _dot_tile(own[plain:], tile, vectors[plain:], top + start, size)


def _add_tile(out: Array, tile: Array, factors: Array) -> None:
    """out += factors @ tile. The rows of the tile that have no factor are zero."""
    last = factors.shape[1] - 1
    a, b, c, d, e, f, g, h = tile[0], tile[1], tile[2], tile[3], tile[4], tile[5], tile[6], tile[7]
    for r in range(len(out)):
        v, sums = factors[r], out[r]
        p, q, s, t = v[0], v[min(1, last)], v[min(2, last)], v[min(3, last)]
        u, w, x, y = v[min(4, last)], v[min(5, last)], v[min(6, last)], v[min(7, last)]
        for i in range(len(sums)):
            sums[i] += (
                p * a[i]
                + q * b[i]
                + s * c[i]
                + t * d[i]
                + u * e[i]
                + w * f[i]
                + x * g[i]
                + y * h[i]
            )


@Kernel
def across(
    out: Array, product: tuple[Array, Array, int], stored: Array, top: int, left: int, tile: Array
) -> None:
    """For a row-major piece."""
    vectors, origin, squared = product
    plain = len(vectors) - squared
    for start in range(0, stored.shape[1], _SHORT):
        size = min(_SHORT, stored.shape[1] - start)
        own, shift = out[:, left + start : left + start + size], origin[left + start :]
        for i in range(0, len(stored), _SHORT_COUNT):
            count = min(_SHORT_COUNT, len(stored) - i)
            tile[count:] = 0.0
            for q in range(count):
                tile[q, :size] = stored[i + q, start : start + size] - shift[:size]
            factors = vectors[:, top + i : top + i + count]
            _add_tile(own[:plain], tile, factors[:plain])
            if squared:
                tile[:] = tile * tile
                _add_tile(own[plain:], tile, factors[plain:])


class _Bytes(Compressed):
    """Its entries are exact, so the residual is not rounded to match."""

    def for_sweeps(self) -> DenseColumns:
        return DenseColumns(self.stored.data, self.stored.chosen, self.stored.scales)


class CompiledWidening(Widening):
    def in_parallel(self, task: Callable[[int, int], Any], count: int, work: int) -> list[Any]:
        return in_parallel(task, count, work)

    def in_place(self, data: Any, index: Array, scales: Array) -> Operator | None:
        if not (isinstance(data, np.ndarray) and data.flags.f_contiguous and data.itemsize == 1):
            return None
        stored = data.T.view(np.uint8) if data.dtype == bool else data.T
        return _Bytes(ColumnMajor(stored, index, scales, len(data), np.dtype(np.float32)), HOST)

    def add(
        self, out: Array, product: Product, piece: Array, corner: tuple[int, int], by_column: bool
    ) -> None:
        if isinstance(piece, np.ndarray) and piece.dtype == bool:
            piece = piece.view(np.uint8)
        is_read = isinstance(piece, np.ndarray) and piece.dtype.char in _TYPES
        if not (is_read and piece.dtype.isnative and piece.flags.aligned):
            return super().add(out, product, piece, corner, by_column)
        kernel, shape = (along, (4, _LONG)) if by_column else (across, (_SHORT_COUNT, _SHORT))
        tile = aligned_zeros(shape[0] * shape[1], out.dtype).reshape(shape)
        stored = np.ascontiguousarray(piece.T if by_column else piece)
        return kernel(out, tuple(product), stored, *corner, tile)
