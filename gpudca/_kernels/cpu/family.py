"""The CPU kernels behind the kernel interface."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._arrays import memory, ops
from ..._arrays.ops import Array
from ..._arrays.place import Place
from ..._operators.base import Operator
from ..._operators.centred import Centred
from ..._operators.dense import Dense
from ..._operators.sparse import Sparse
from ..._penalties import kind_of
from ..._problem.problem import Problem
from ..portable import Kernels, Point, Sketch, Steps, Update
from ..table import ANCHOR, feature_table
from . import features, passes
from .operators import CompiledDense, Compressed, aligned_zeros, host, summed
from .sparse import CompiledSparse
from .threads import OWN_THREADS

#: A smaller matrix stays in cache, where a 16-bit copy gains nothing.
_WORTH_COMPRESSING = 2**19


def _constants(problem: Problem) -> features.Constants:
    penalty = problem.builtin
    assert penalty is not None
    return kind_of(penalty), penalty.lam, penalty._shape, penalty.positive, problem.ridge


def _table(problem: Problem) -> np.ndarray:
    return host(feature_table(problem, ops.cast(problem.squares, ops.widest(problem.squares))))


def _subgradient_buffer(problem: Problem, kind: int, x: Array) -> np.ndarray:
    if kind == features.TRIMMED:
        return host(problem.subgradient(x)).astype(np.float64)
    return np.empty(x.shape[0])


def _uncentred(operator: Operator) -> tuple[Operator, Array | None]:
    return (operator.base, operator.means) if isinstance(operator, Centred) else (operator, None)


def _column_kernel(operator: Operator) -> Callable[..., None] | None:
    """The one-pass step for a matrix stored by column, taking (start, stop, residual, ...)."""
    if isinstance(operator, CompiledDense | Compressed) and operator.by_column:
        data, chosen, scales = operator.lines.data, operator.lines.chosen, operator.lines.scales
        return lambda a, b, *rest: passes.column_sweep(data, chosen, a, b, scales, *rest)
    return operator.sweep if isinstance(operator, CompiledSparse) else None


class CpuSteps(Steps):
    """Row-major matrices get their one pass from the operator, through `least_squares`."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._constants, self._table = _constants(problem), _table(problem)
        self._place, self._dtype = Place.of(problem.squares), host(self.operator.model).dtype
        base, means = _uncentred(self.operator)
        self._means = None if means is None else host(means)
        # With rows in other processes, no gradient entry is complete until all are summed.
        self._kernel = _column_kernel(base) if self.fit.shards.size == 1 else None

    def _plan(self, now: Point, x: Array, old: Array, beta: float, step: float) -> Array:
        xi = _subgradient_buffer(self.problem, self._constants[0], now.x)
        return features.plan(self._constants, self._table, x, old, beta, step, xi)

    def _update(
        self, now: Point, before: Point, beta: float, step: float, gradient: Array
    ) -> Update:
        x, old = host(now.x), host(before.x)
        planned, new = self._plan(now, x, old, beta, step), np.empty_like(x)
        features.advance_all(planned, host(gradient), self._constants[3], new)
        shift = new if self.problem.anchor is None else new - self._table[ANCHOR]
        sums = features.measure(self._table, new, x, old, beta, step)
        return Update(self._place.put(new), self._place.put(shift, self._dtype.name), sums)

    def _sweep(
        self, now: Point, before: Point, beta: float, step: float, residual: Array
    ) -> tuple[Point, Sequence[Any], Any]:
        if (kernel := self._kernel) is None:
            return super()._sweep(now, before, beta, step, residual)
        (m, n), x, old = self.operator.shape, host(now.x), host(before.x)
        planned, new, r = self._plan(now, x, old, beta, step), np.empty_like(x), host(residual)
        pull = float(r.sum()) if self.fit.floating or self._means is not None else 0.0
        if self._means is not None:
            planned[:, 0] += planned[:, 1] * self._means * pull
        aligned, anchor = aligned_zeros(m, self._dtype), self._table[ANCHOR]
        aligned[:] = r
        z = summed(
            lambda a, b, out: kernel(a, b, aligned, planned, self._constants[3], anchor, new, out),
            *(n, self.operator.entries, m, self._dtype),
        )
        if self._means is not None:
            z -= self._means @ (new - anchor)
        z = z.astype(r.dtype, copy=False)
        if self._place.backend != "numpy":
            point = Point(self._place.put(new), self._place.put(z))
        else:
            point = Point(new, z)
        return point, features.measure(self._table, new, x, old, beta, step), pull


def _descent(
    problem: Problem, hessian: Array, x: Array, gradient: Array, goal: float, most: int
) -> tuple[Array, Array]:
    constants, place = _constants(problem), Place.of(x)
    xi, new, slope = (
        _subgradient_buffer(problem, constants[0], x),
        host(x).copy(),
        host(gradient).copy(),
    )
    features.descend(constants, _table(problem), host(hessian), new, slope, xi, goal, most)
    return place.put(new), place.put(slope)


class CpuKernels(Kernels):
    name = "fused"
    descent = staticmethod(_descent)

    def active(self) -> contextlib.AbstractContextManager[object]:
        return OWN_THREADS

    def adopt(self, operator: Operator) -> Operator:
        if isinstance(operator, Sparse) and ops.library(operator.model) == "numpy":
            return CompiledSparse(operator.matrix)
        return CompiledDense(operator.matrix) if isinstance(operator, Dense) else operator

    def steps(self, problem: Problem) -> Steps:
        return CpuSteps(problem)

    def sketch(self, problem: Problem) -> Sketch | None:
        base, means = _uncentred(problem.operator)
        if not isinstance(base, CompiledDense) or base.entries < _WORTH_COMPRESSING:
            return None
        if 4 * base.entries > (memory.free_bytes(Place()) or np.inf):
            return None
        compressed, squares = base.compressed(means), host(problem.squares)
        # Rounding to a level errs by 1/√12 of it.
        lengths = np.sqrt(12 * squares / problem.fit.total_weight)
        noise = np.divide(compressed.lines.scales, lengths, out=0 * lengths, where=lengths > 0)
        return Sketch(compressed, float(noise.max()))
