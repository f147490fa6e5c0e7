"""Runs the methods of records compiled, with loops in place of `_arrays/blas.py`."""

import functools
from collections.abc import Callable
from typing import Any

from ..._arrays import Array
from ..._arrays import blas as portable
from ..._errors import warn
from . import formulas as formulas  # it registers its fused implementation
from . import passes
from .jit import Kernel, obstacle
from .primitives import dot_and_add, dot_block
from .sources import SourceError, in_place_of

#: Four columns of this length stay in the fastest cache, while all the vectors pass them.
_STRETCH = 512


@functools.cache
def compiled(method: Callable[..., None]) -> Kernel:
    return Kernel(method, unrolls=False)


@functools.cache
def warn_of(cause: str) -> None:
    """Once in a process."""
    remedy = "Going on with the portable ones, which are slower."
    warn(f"The CPU kernels cannot run, as {cause}. {remedy}", RuntimeWarning)


def run(method: Callable[..., None], *given: Any, may_wait: bool = True) -> bool:
    """Compiled, unless that cannot be, or would mean a wait for the compiler. True if it was."""
    try:
        if cause := obstacle():
            warn_of(cause)
        elif compiled(method).call(given, may_wait):
            return True
    except SourceError as error:
        warn_of(str(error))
    method(*given)
    return False


@in_place_of(portable.dots)
def dots(out: Array, columns: Array, index: Array, v: Array) -> None:
    passes.dot_columns(columns, index, 0, len(index), v, out)


@in_place_of(portable.add)
def add(out: Array, columns: Array, index: Array, factors: Array) -> None:
    passes.combine_columns(columns, index, 0, len(index), factors, out)


def _from(first: int, count: int) -> tuple[int, int, int, int]:
    """Four places in a row. The last is repeated where they run out."""
    return first, min(first + 1, count - 1), min(first + 2, count - 1), min(first + 3, count - 1)


def _products_in_blocks(out: Array, columns: Array, index: Array, vectors: Array) -> None:
    count, length = vectors.shape
    out[:] = 0.0
    for start in range(0, length, _STRETCH):
        size = min(_STRETCH, length - start)
        for k in range(0, len(index), 4):
            reads = passes.four(index, k, len(index))
            for r in range(0, count, 3):
                found = dot_block(columns, reads, vectors, _from(r, count)[:3], start, size)
                for row, sums in enumerate(found):
                    for q in range(min(4, len(index) - k) if r + row < count else 0):
                        out[r + row, k + q] += passes.pick(sums, q)


@in_place_of(portable.products)
def products(out: Array, columns: Array, index: Array, vectors: Array) -> None:
    count, length = vectors.shape
    if count == 1:
        portable.dots(out[0], columns, index, vectors[0])
    elif len(index) > 2:
        _products_in_blocks(out, columns, index, vectors)
    else:
        for k in range(len(index)):
            column = columns[index[k]]
            for r in range(0, count, 4):
                found = dot_and_add(vectors, _from(r, count), column, (), (), column, length)
                for q in range(min(4, count - r)):
                    out[r + q, k] = passes.pick(found, q)


@in_place_of(portable.there_and_back)
def there_and_back(out: Array, matrix: Array, v: Array) -> float:
    """Each row is added in while it is still in cache from its dot."""
    size, power = len(v), 0.0
    rows, factors = (0, 0, 0, 0), (0.0, 0.0, 0.0, 0.0)
    out[:] = 0.0
    for k in range(0, size, 4):
        a, b, c, d = dot_and_add(matrix, _from(k, size), v, rows, factors, out, size)
        b, c, d = b * (k + 1 < size), c * (k + 2 < size), d * (k + 3 < size)
        rows, factors = _from(k, size), (a, b, c, d)
        power += a * a + b * b + c * c + d * d
    dot_and_add(matrix, (), v, rows, factors, out, size)
    return power


@in_place_of(portable.subtract_outer)
def subtract_outer(matrix: Array, left: Array, right: Array) -> None:
    for i in range(len(left)):
        matrix[i, : len(right)] -= left[i] * right


@in_place_of(portable.pool)
def pool(values: Array, member: Array, totals: Array) -> None:
    totals[member] = 0.0
    for i in range(len(values)):
        totals[member[i]] += values[i]
    values[:] = totals[member]


@in_place_of(portable.picked_sums)
def picked_sums(out: Array, columns: Array, index: Array, factors: Array, places: Array) -> None:
    out[:] = 0.0
    for k in range(len(index)):
        out += factors[k] * columns[index[k], places]


@in_place_of(portable.linked_sums)
def linked_sums(out: Array, places: Array, factors: Array, v: Array, sources: Array) -> None:
    out[:] = 0.0
    for k in range(len(places)):
        out[places[k]] += factors[k] * v[sources[k]]


@in_place_of(portable.raise_at)
def raise_at(out: Array, places: Array, values: Array) -> None:
    for k in range(len(places)):
        out[places[k]] = max(out[places[k]], values[k])
