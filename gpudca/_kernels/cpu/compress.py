"""Column statistics of a dense matrix, and its copy in 16-bit integers, stored by column."""

from ..._arrays import Array
from .compiler.elementary import ROUNDER
from .jit import Kernel
from .primitives import bits_of, from_bits, prefetch

_TILE_WORDS, _TILE_COLUMNS = 64, 512
#: Its rows are padded, or they would all compete for the same lines of the cache.
TILE_SHAPE = (_TILE_WORDS, _TILE_COLUMNS + 8)


def _bits(a: float) -> int:
    """Ordered like |a|. A running maximum vectorises for integers, but not for floats."""
    return bits_of(abs(a))


@Kernel
def column_statistics(
    columns: Array, start: int, stop: int, weights: Array, means: Array, v: Array, out: Array
) -> None:
    """For each centred column: its weighted sum of squares, largest entry and dot with v."""
    last = stop - 1
    for j in range(start, stop, 4):
        p, q, r = min(j + 1, last), min(j + 2, last), min(j + 3, last)
        c0, c1, c2, c3 = columns[j], columns[p], columns[q], columns[r]
        m0, m1, m2, m3 = means[j], means[p], means[q], means[r]
        s0 = s1 = s2 = s3 = dot0 = dot1 = dot2 = dot3 = 0.0
        top0 = top1 = top2 = top3 = 0
        for i in range(len(weights)):
            a, b, c, d, w = c0[i] - m0, c1[i] - m1, c2[i] - m2, c3[i] - m3, weights[i]
            s0 += w * a * a
            s1 += w * b * b
            s2 += w * c * c
            s3 += w * d * d
            dot0 += v[i] * a
            dot1 += v[i] * b
            dot2 += v[i] * c
            dot3 += v[i] * d
            top0, top1 = max(top0, _bits(a)), max(top1, _bits(b))
            top2, top3 = max(top2, _bits(c)), max(top3, _bits(d))
        out[0, j], out[0, p], out[0, q], out[0, r] = s0, s1, s2, s3
        out[2, j], out[2, p], out[2, q], out[2, r] = dot0, dot1, dot2, dot3
        out[1, j], out[1, p] = from_bits(top0), from_bits(top1)
        out[1, q], out[1, r] = from_bits(top2), from_bits(top3)


@Kernel
def row_statistics(
    rows: Array, start: int, stop: int, weights: Array, means: Array, v: Array, out: Array
) -> None:
    """`column_statistics` over some rows of a row-major matrix, four at a time."""
    squares, peaks, dots, last = out[0], out[1], out[2], stop - 1
    for i in range(start, stop, 4):
        p, q, r = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        w0, w1 = weights[i], weights[p] * (i + 1 < stop)
        w2, w3 = weights[q] * (i + 2 < stop), weights[r] * (i + 3 < stop)
        v0, v1 = v[i], v[p] * (i + 1 < stop)
        v2, v3 = v[q] * (i + 2 < stop), v[r] * (i + 3 < stop)
        r0, r1, r2, r3 = rows[i], rows[p], rows[q], rows[r]
        for j in range(len(squares)):
            mean = means[j]
            a, b, c, d = r0[j] - mean, r1[j] - mean, r2[j] - mean, r3[j] - mean
            squares[j] += w0 * a * a + w1 * b * b + w2 * c * c + w3 * d * d
            dots[j] += v0 * a + v1 * b + v2 * c + v3 * d
            peaks[j] = from_bits(max(bits_of(peaks[j]), _bits(a), _bits(b), _bits(c), _bits(d)))


def _level(a: float, mean: float, gain: float) -> int:
    """The 16 bits of the nearest level."""
    return bits_of((a - mean) * gain + ROUNDER) & 0xFFFF


@Kernel
def compress_columns(
    columns: Array, start: int, stop: int, means: Array, gains: Array, out: Array
) -> None:
    for j in range(start, stop):
        column, packed, mean, gain = columns[j], out[j], means[j], gains[j]
        for i in range(len(column)):
            packed[i] = _level(column[i], mean, gain)


@Kernel
def compress_rows(
    rows: Array, start: int, stop: int, means: Array, gains: Array, out: Array, tile: Array
) -> None:
    """Columns `start` to `stop` of a row-major matrix, transposed through a tile in cache.

    `out` is viewed as 64-bit words, so four rows cross at a time. Its padding repeats the last row.
    """
    last = len(rows) - 1
    for left in range(start, stop, _TILE_COLUMNS):
        right = min(left + _TILE_COLUMNS, stop)
        mean, gain = means[left:right], gains[left:right]
        for top in range(0, out.shape[1], _TILE_WORDS):
            height = min(_TILE_WORDS, out.shape[1] - top)
            for word in range(height):
                i, packed_row = 4 * (top + word), tile[word]
                r0, r1 = rows[min(i, last), left:right], rows[min(i + 1, last), left:right]
                r2, r3 = rows[min(i + 2, last), left:right], rows[min(i + 3, last), left:right]
                for j in range(len(mean)):
                    a, b = _level(r0[j], mean[j], gain[j]), _level(r1[j], mean[j], gain[j])
                    c, d = _level(r2[j], mean[j], gain[j]), _level(r3[j], mean[j], gain[j])
                    packed_row[j] = a | b << 16 | c << 32 | d << 48
            for j in range(right - left):
                packed = out[left + j, top : top + height]
                for word in range(0, height, 8):  # stores to cold lines would wait one by one
                    prefetch(packed, word + 3 * out.shape[1])
                for word in range(height):
                    packed[word] = tile[word, j]
