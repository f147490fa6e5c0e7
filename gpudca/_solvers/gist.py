"""General iterative shrinkage and thresholding, as Wen, Chen and Pong (2017) run it.

Symbols: L is the inverse step, and F holds the last few values of the objective.
"""

import collections
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

from .._arrays import checks, ops
from .._arrays.ops import Array
from .._problem.points import Point
from .._problem.problem import Problem
from .base import Method, State, Task

_L_MIN, _L_MAX = 1e-8, 1e8
_DOUBLINGS = 200


class ProximalStep:
    """The work of one trial, on the features and on the rows."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def features(self, x: Array, gradient: Array, L: float) -> tuple[Array, Sequence[Any]]:
        """x⁺; then its penalty, ‖x⁺ − x‖², ‖x⁺‖², and the gradient mapping at x."""
        penalty, xp = self.problem.penalty, ops.namespace(x)
        new = penalty.prox(x - gradient / L, 1 / L)
        move = new - x
        kkt = L * xp.max(xp.abs(move) / self.problem.scale)
        return new, (penalty.value(new), ops.inner(move, move), ops.inner(new, new), kkt)

    def rows(self, new: Array, z: Array, residual: Array) -> tuple[Array, Sequence[Any]]:
        """The residual at the predictor `new`; then its loss, and ⟨∇f(x⁺) − ∇f(x), x⁺ − x⟩."""
        data = self.problem.data
        new_residual = data.residual(new)
        return new_residual, (data.value(new), ops.inner(new_residual - residual, new - z))


@dataclasses.dataclass(frozen=True, kw_only=True)
class GIST(Method):
    """Settings of GIST: ``x⁺ = prox of P/L at x − ∇f(x)/L``, with a Barzilai–Borwein ``L``.

    ``L`` doubles until ``F(x⁺) ≤ max(the last values of F) − (c/2)‖x⁺ − x‖²``.

    Parameters
    ----------
    memory : int, default 5
        How many values of ``F`` the line search remembers; 1 makes it monotone.
    sufficient_decrease : float, default 1e-4
        ``c``, for columns of unit length.
    """

    memory: int = 5
    sufficient_decrease: float = 1e-4
    name = "gist"

    def __post_init__(self) -> None:
        checks.integer("memory", self.memory, minimum=1)
        checks.number("sufficient_decrease", self.sufficient_decrease, above=0)

    def _states(self, task: Task) -> Iterator[State]:
        problem, start = task.problem, task.start
        yield State.at(start)
        step = task.kernels.twin(ProximalStep)(problem)
        now, residual, gradient = start.point, start.residual, start.gradient
        F = collections.deque([problem.objective(start)], maxlen=int(self.memory))
        # The paper's constants are for unit columns; `unit` carries them to other scales.
        L = unit = problem.typical_curvature
        c, rounding = self.sufficient_decrease * unit, 4 * ops.epsilon(start.x.dtype)
        while True:
            for _ in range(_DOUBLINGS):
                x, feature_sums = step.features(now.x, gradient, L)
                new = _with_best_intercept(problem, problem.point(x), now.intercept)
                new_residual, row_sums = step.rows(new.z, now.z, residual)
                loss, curvature, penalty, move, size, kkt = problem.data.read(
                    row_sums, sums=feature_sums[:-1], maxima=feature_sums[-1:]
                )
                if loss + penalty <= max(F) + rounding * abs(max(F)) - c / 2 * move:
                    break
                L *= 2
            else:
                return
            now, residual = new, new_residual
            F.append(loss + penalty)
            yield State.after_step(now.x, now.intercept, kkt, move, size)
            if move == 0:
                return
            L = min(max(curvature / move, _L_MIN * unit), _L_MAX * unit)
            gradient = ops.cast(problem.gradient(now, residual)[0], now.x.dtype)


def _with_best_intercept(problem: Problem, point: Point, guess: float) -> Point:
    intercept = problem.data.best_intercept(point.z, guess)
    return point._replace(z=point.z + intercept, intercept=intercept) if intercept else point
