"""The outer loops of the default method: stages of λ, and rounds on a working set in each."""

import dataclasses
import math
from collections.abc import Generator, Iterator

from ..._arrays import ops
from ..._problem.problem import Evaluation, Problem
from ..base import Method, State, Task
from ..pdcae import PDCAe
from .escape import escape
from .workspace import FAR, Workspace

_SHRINK = 0.25  # of λ, from one stage to the next
_STAGE_TOL = 0.3
_MAX_STAGES = 16
_IDLE_ROUNDS = 6


@dataclasses.dataclass(frozen=True)
class Auto(Method):
    name = "auto"

    def _states(self, task: Task) -> Iterator[State]:
        problem, now = task.problem, task.start
        if not problem.builtin:
            # Nothing says that a user's penalty keeps zeros at zero, or how it scales.
            yield State.at(now)
            yield from PDCAe(restart_every=None)._from_start(task, problem.unit, local=True)
            return
        if "workspace" not in task.shared:
            task.shared["workspace"] = Workspace(problem, task.kernels)
        workspace = task.shared["workspace"]
        workspace.begin(now)
        yield State.at(now, math.inf if problem.builtin._free_slots(now.x) else 0.0)
        for stage in [] if task.given_start else _stages(problem, now):
            now = yield from _rounds(stage, workspace, now, _STAGE_TOL, last=False)
        yield from _rounds(problem, workspace, now, task.tol, last=True)


def _stages(problem: Problem, start: Evaluation) -> list[Problem]:
    """Easier problems, with λ falling from where the start is stationary."""
    assert problem.builtin is not None
    xp, lam = ops.namespace(start.x), problem.builtin.lam
    excess, gap = problem.violations(start)
    if (1 + gap) * _SHRINK <= 1:
        return []
    waiting = (start.x == 0) & (problem.builtin._thresholds(start.x) + 0 * problem.squares > 0)
    ratio = 1 + problem.shards.combine((), [problem.gap(xp.where(waiting, excess, 0 * excess))])[0]
    count = math.ceil(math.log(min(ratio, 1e300)) / -math.log(_SHRINK))
    factors = [ratio ** (1 - k / count) for k in range(1, min(count, _MAX_STAGES))]
    return [problem.with_penalty(problem.builtin._easier(lam * f)) for f in factors]


def _rounds(
    problem: Problem, workspace: Workspace, now: Evaluation, tol: float, last: bool
) -> Generator[State, None, Evaluation]:
    """Solve one stage. The last one goes on until the driver accepts a point, or it stalls."""
    best_gap, best_objective, idle, must_polish = math.inf, math.inf, 0, False
    workspace.first_order.rest()
    rounding = 4 * ops.epsilon(now.x.dtype)
    while idle < _IDLE_ROUNDS:
        excess, gap = problem.violations(now)
        if not now.exact and (gap <= (tol if last else 0) or workspace.in_doubt(problem, now, gap)):
            now = workspace.exact(now)
            continue
        if gap <= tol and not must_polish:
            if not last:
                return now
            if (better := escape(problem, now, tol)) is not None:
                now, must_polish = better, True
                workspace.first_order.rest()
                continue
            yield State.at(now, gap)
            tol = 0.5 * gap  # the caller's own data did not bear it out

        objective = problem.objective(now)
        progress = gap < 0.9 * best_gap or objective < best_objective - rounding * abs(objective)
        best_gap, best_objective = min(gap, best_gap), min(objective, best_objective)
        idle = 0 if progress else idle + 1
        if idle > 1:
            workspace.distrust()
            now = now if now.exact else workspace.exact(now)
        goal = max(0.7 * tol, gap * (0.15 if gap > FAR else 0.05))
        chosen = workspace.choose(workspace.first_order.moving(now.x), excess, gap)
        now = yield from workspace.improve(problem, now, chosen, goal, 0.7 * tol)
        must_polish = False
        yield State.at(now, math.inf)._replace(
            news=f"stationarity {gap:.1e}" if last else "warming up"
        )
    return now
