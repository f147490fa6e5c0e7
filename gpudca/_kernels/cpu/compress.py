"""Column statistics of a dense matrix, and its copy in 16-bit integers, stored by column."""

import numpy as np

from ..._arrays.ops import Array
from .jit import compiled, helper

LEVELS = 32767
_TILE_ROWS, _TILE_COLUMNS = 32, 512


@compiled
def column_statistics(
    columns: Array, start: int, stop: int, weights: Array, means: Array, out: Array
) -> None:
    """For each centred column: out[0] its weighted sum of squares, out[1] its largest entry."""
    lanes = np.empty(256)  # a running maximum in one number would not vectorise
    for j in range(start, stop):
        total = 0.0
        lanes[:] = 0.0
        for first in range(0, columns.shape[1], len(lanes)):
            part, weight = columns[j, first : first + len(lanes)], weights[first:]
            for i in range(len(part)):
                a = np.float64(part[i]) - means[j]
                total += weight[i] * a * a
                lanes[i] = max(lanes[i], abs(a))
        out[0, j], out[1, j] = total, 0.0
        for lane in lanes[: columns.shape[1]]:
            out[1, j] = max(out[1, j], lane)


@compiled
def row_statistics(
    rows: Array, start: int, stop: int, weights: Array, means: Array, out: Array
) -> None:
    """`column_statistics` over some rows of a row-major matrix, four at a time."""
    squares, peaks, last = out[0], out[1], stop - 1
    for i in range(start, stop, 4):
        p, q, r = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        w0, w1 = weights[i], weights[p] * (i + 1 < stop)
        w2, w3 = weights[q] * (i + 2 < stop), weights[r] * (i + 3 < stop)
        r0, r1, r2, r3 = rows[i], rows[p], rows[q], rows[r]
        for j in range(len(squares)):
            mean = np.float64(means[j])
            a, b, c, d = r0[j] - mean, r1[j] - mean, r2[j] - mean, r3[j] - mean
            squares[j] += w0 * a * a + w1 * b * b + w2 * c * c + w3 * d * d
            peaks[j] = max(peaks[j], max(max(abs(a), abs(b)), max(abs(c), abs(d))))


@helper
def _level(a: float, mean: float, gain: float) -> np.int16:
    return np.int16(np.int32(np.rint((a - mean) * gain)))


@compiled
def compress_columns(
    columns: Array, start: int, stop: int, means: Array, gains: Array, out: Array
) -> None:
    for j in range(start, stop):
        column, packed, mean, gain = columns[j], out[j], means[j], gains[j]
        for i in range(len(column)):
            packed[i] = _level(column[i], mean, gain)


@compiled
def compress_rows(
    rows: Array, start: int, stop: int, means: Array, gains: Array, out: Array
) -> None:
    """Columns `start` to `stop` of a row-major matrix, transposed through a tile in cache."""
    tile = np.empty((_TILE_ROWS, _TILE_COLUMNS + 16), np.int16)
    for left in range(start, stop, _TILE_COLUMNS):
        right = min(left + _TILE_COLUMNS, stop)
        mean, gain = means[left:right], gains[left:right]
        for top in range(0, len(rows), _TILE_ROWS):
            height = min(_TILE_ROWS, len(rows) - top)
            for i in range(height):
                row, line = rows[top + i, left:right], tile[i]
                for j in range(len(row)):
                    line[j] = _level(row[j], mean[j], gain[j])
            for j in range(right - left):
                packed = out[left + j, top : top + height]
                for i in range(height):
                    packed[i] = tile[i, j]
