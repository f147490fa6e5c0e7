"""Passes over a dense matrix, each reading it once.

`columns[j]` is contiguous. It is column j of a column-major A, or of Aᵀ if A is row-major.
`chosen` lists the columns in use, and a thread takes the places `start` to `stop` of it.
"""

from typing import Any

from ..._arrays import Array
from .jit import Kernel
from .primitives import dot_and_add


def four(values: Array, k: int, stop: int) -> tuple[int, int, int, int]:
    """Four values from place k; the last is repeated where they run out."""
    last = stop - 1
    return values[k], values[min(k + 1, last)], values[min(k + 2, last)], values[min(k + 3, last)]


def pick(numbers: Any, q: int) -> float:
    """numbers[q], without the check of q that could raise."""
    return (
        (numbers[0] if q == 0 else numbers[1]) if q < 2 else (numbers[2] if q == 2 else numbers[3])
    )


def dot_columns(columns: Array, chosen: Array, start: int, stop: int, v: Array, out: Array) -> None:
    for k in range(start, stop, 4):
        found = dot_and_add(columns, four(chosen, k, stop), v, (), (), v, len(v))
        for q in range(min(4, stop - k)):
            out[k + q] = pick(found, q)


@Kernel
def sparse_dots(columns: Array, start: int, stop: int, index: Array, v: Array, out: Array) -> None:
    """`dot_columns` with a vector that is zero outside `index`."""
    for k in range(start, stop):
        column, total = columns[k], 0.0
        for q in range(len(index)):
            total += column[index[q]] * v[q]
        out[k] = total


def combine_columns(
    columns: Array, chosen: Array, start: int, stop: int, factors: Array, out: Array
) -> None:
    """out += Σ factors[k]·columns[chosen[k]]."""
    for k in range(start, stop, 4):
        a, b, c, d = four(factors, k, stop)
        each = (a, b * (k + 1 < stop), c * (k + 2 < stop), d * (k + 3 < stop))
        dot_and_add(columns, (), out, four(chosen, k, stop), each, out, len(out))


dots, combine = Kernel(dot_columns), Kernel(combine_columns)


def _residual(z: Array, target: Array, weights: Array, i: int, stop: int) -> float:
    return float(weights[i] * (z[i] - target[i])) if i < stop else 0.0


@Kernel
def row_sweep(
    rows: Array,
    start: int,
    stop: int,
    x: Array,
    target: Array,
    weights: Array,
    z: Array,
    out: Array,
) -> None:
    """z = A x and out += Aᵀ diag(weights) (z − target), four rows at a time."""
    adds, factors, last = (start, start, start, start), (0.0, 0.0, 0.0, 0.0), stop - 1
    for k in range(start, stop, 4):
        reads = (k, min(k + 1, last), min(k + 2, last), min(k + 3, last))
        found = dot_and_add(rows, reads, x, adds, factors, out, len(x))
        z[reads[0]], z[reads[1]], z[reads[2]], z[reads[3]] = found
        adds = reads
        factors = (
            _residual(z, target, weights, k, stop),
            _residual(z, target, weights, k + 1, stop),
            _residual(z, target, weights, k + 2, stop),
            _residual(z, target, weights, k + 3, stop),
        )
    dot_and_add(rows, (), x, adds, factors, out, len(x))
