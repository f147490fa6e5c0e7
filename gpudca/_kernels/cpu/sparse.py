"""A sparse operator whose products are compiled and threaded, and skip the zeros of x."""

import copy
from typing import Any

import numpy as np

from ..._arrays import Array, ops
from ..._operators.base import Operator
from ..._operators.sparse import Sparse
from .column_major import Sweeping, host, summed
from .jit import Kernel
from .sweeps import StepPlan, SweptColumns
from .threads import in_parallel

#: (data, indices, indptr) of a CSC matrix
Parts = tuple[Array, Array, Array]
#: An entry costs about as much as this many of a dense matrix.
_ENTRY_COST = 4


def _column(matrix: Parts, j: int) -> tuple[Array, Array]:
    """Its values and their rows."""
    values, rows, edges = matrix
    return values[edges[j] : edges[j + 1]], rows[edges[j] : edges[j + 1]]


def _dot(matrix: Parts, j: int, v: Array) -> float:
    (values, rows), total = _column(matrix, j), 0.0
    for q in range(len(rows)):
        total += values[q] * v[rows[q]]
    return total


def _add(matrix: Parts, j: int, factor: float, out: Array) -> None:
    values, rows = _column(matrix, j)
    for q in range(len(rows)):
        out[rows[q]] += factor * values[q]


@Kernel
def _dots(matrix: Parts, start: int, stop: int, v: Array, out: Array) -> None:
    for j in range(start, stop):
        out[j] = _dot(matrix, j, v)


@Kernel
def _combine(matrix: Parts, start: int, stop: int, factors: Array, out: Array) -> None:
    for j in range(start, stop):
        if factors[j] != 0:
            _add(matrix, j, factors[j], out)


@Kernel
def _square_sums(matrix: Parts, start: int, stop: int, weights: Array, out: Array) -> None:
    for j in range(start, stop):
        (values, rows), squares, total = _column(matrix, j), 0.0, 0.0
        for q in range(len(rows)):
            weighted = weights[rows[q]] * values[q]
            squares, total = squares + weighted * values[q], total + weighted
        out[0, j], out[1, j] = squares, total


class _SparseColumns(SweptColumns):
    def __init__(self, matrix: Parts) -> None:
        self.matrix = matrix

    def sweep(self, start: int, stop: int, plan: StepPlan, part: int) -> None:
        new, anchor = plan.new, plan.anchor
        for j in range(start, stop):
            new[j] = plan.advanced(j, _dot(self.matrix, j, plan.residual))
            if new[j] != anchor[j]:
                _add(self.matrix, j, new[j] - anchor[j], plan.products[part])


class CompiledSparse(Sparse, Sweeping):
    def __init__(self, matrix: Any) -> None:
        super().__init__(matrix)
        values, rows, edges = map(host, (matrix.data, matrix.indices, matrix.indptr))
        self._parts = values, rows.view(f"u{rows.itemsize}"), edges  # no row counts from the end

    def widened(self) -> Operator:
        wide = copy.copy(self)  # the kernels work in the dtype of their vectors
        wide.model = ops.widen(self.model)
        return wide

    def matvec(self, x: Array) -> Array:
        (m, n), v = self.shape, host(x)
        return summed(
            lambda a, b, out: _combine(self._parts, a, b, v, out), n, self.entries, m, v.dtype
        )

    def rmatvec(self, r: Array) -> Array:
        v, out = host(r), np.empty(self.shape[1], r.dtype)
        in_parallel(
            lambda a, b: _dots(self._parts, a, b, v, out), len(out), _ENTRY_COST * self.entries
        )
        return out

    def _moments(self, weights: Array, with_sums: bool) -> tuple[Array, Array]:
        w, out = host(weights), np.empty((2, self.shape[1]))
        work = _ENTRY_COST * self.entries
        in_parallel(lambda a, b: _square_sums(self._parts, a, b, w, out), self.shape[1], work)
        return out[0], out[1]

    def for_sweeps(self) -> SweptColumns:
        return _SparseColumns(self._parts)
