"""General iterative shrinkage and thresholding, as Wen, Chen and Pong (2017) run it.

Symbols: L is the inverse step, and F holds the last few values of the objective.
"""

import collections
import dataclasses
from collections.abc import Iterator

from .._arrays import checks, ops
from .._kernels.portable import Point
from .base import Method, State, Task

_L_MIN, _L_MAX = 1e-8, 1e8
_DOUBLINGS = 200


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
        problem, start, steps = task.problem, task.start, task.kernels.steps(task.problem)
        yield State.at(start)
        now, gradient = Point(start.x, start.z, start.intercept), start.gradient
        F = collections.deque([problem.objective(start)], maxlen=int(self.memory))
        # The paper's constants are for unit columns; `unit` carries them to other scales.
        L = unit = problem.unit
        c, rounding = self.sufficient_decrease * unit, 4 * ops.epsilon(start.x.dtype)
        while True:
            for _ in range(_DOUBLINGS):
                new, trial = steps.nonconvex(now, gradient, 1 / L)
                if trial.objective <= max(F) + rounding * abs(max(F)) - c / 2 * trial.move:
                    break
                L *= 2
            else:
                return
            now = new
            F.append(trial.objective)
            yield State.after_step(now, trial.gap, trial.move, trial.size)
            if trial.move == 0:
                return
            L = min(max(trial.curvature / trial.move, _L_MIN * unit), _L_MAX * unit)
            gradient = steps.gradient(now)
