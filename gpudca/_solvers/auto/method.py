"""The outer loops of the default method: stages of λ, and rounds on a working set in each."""

import dataclasses
import math
from collections.abc import Generator, Iterator

import numpy as np

from ..._arrays import ops
from ..._problem.points import Evaluation
from ..._problem.problem import Problem
from ..._problem.working_set import SparseProblem
from ..base import Method, State, Task
from ..pdcae import PDCAe, iterate
from . import tuning
from .escape import escape
from .first_order import SETTINGS
from .selection import choose_working_set
from .stages import stages_between, starting_lam
from .whole import Whole
from .workspace import Workspace


@dataclasses.dataclass(frozen=True)
class Auto(Method):
    name = "auto"

    def _name_for(self, problem: Problem) -> str:
        return self.name if isinstance(problem, SparseProblem) else PDCAe.name

    def _states(self, task: Task) -> Iterator[State]:
        problem, now = task.problem, task.start
        if not isinstance(problem, SparseProblem):
            # Nothing says that a three-method penalty keeps zeros at zero, or how it scales.
            yield State.at(now)
            yield from iterate(task, SETTINGS, problem.typical_curvature, local=True)
            return
        yield State.at(now, math.inf if problem.penalty.free_slots(now.x) else 0.0)
        whole = Whole.of(task, problem, tuning.WHOLE_RANK)
        if whole is not None:
            now, iterations = yield from whole.solve()
            gap = math.inf if problem.penalty.free_slots(now.x) else problem.stationarity(now)
            yield State.at(now, gap, iterations=iterations)
        if "workspace" not in task.shared:
            task.shared["workspace"] = Workspace(problem, task.kernels, now)
        workspace = task.shared["workspace"]
        workspace.begin(task.allowance, now)
        if not (
            whole or task.given_start or problem.stationarity(now) < 1 / tuning.STAGE_RATIO - 1
        ):
            penalty = problem.penalty
            for lam, tol in stages_between(problem, starting_lam(problem, now), penalty.lam):
                stage = problem.with_penalty(penalty.for_continuation(lam))
                now = yield from _rounds(stage, workspace, now, tol, last=False)
        yield from _rounds(problem, workspace, now, task.gap_tol, last=True)

    def _path(self, task: Task, lams: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        problem = task.problem
        if isinstance(problem, SparseProblem):
            rank = tuning.WHOLE_PATH_RANK if len(lams) >= tuning.LONG_PATH else tuning.WHOLE_RANK
            if (whole := Whole.of(task, problem, rank)) is not None:
                yield from whole.path(lams)


def _rounds(
    problem: SparseProblem, workspace: Workspace, now: Evaluation, tol: float, last: bool
) -> Generator[State, None, Evaluation]:
    """Solve one stage. The last one goes on until the driver accepts a point, or it stalls."""
    best_gap = best_objective = math.inf
    idle, just_escaped = 0, False
    rounding = 4 * ops.epsilon(now.x.dtype)
    workspace.first_order.forget_momentum()
    while idle < tuning.IDLE_ROUNDS:
        violations, gap = problem.violations(now)
        if not now.exact and (gap <= (tol if last else 0) or workspace.in_doubt(problem, now, gap)):
            now = workspace.exact(now)
            continue
        if gap <= tol and not just_escaped:
            if not last:
                return now
            if (better := escape(problem, now, tol)) is not None:
                now, just_escaped = better, True
                workspace.first_order.forget_momentum()
                continue
            yield State.at(now, gap)
            tol = 0.5 * gap  # the caller's own data did not bear it out

        objective = problem.objective(now)
        lower = objective < best_objective - rounding * abs(objective)
        idle = 0 if lower or gap < tuning.PROGRESS * best_gap else idle + 1
        best_gap, best_objective = min(gap, best_gap), min(objective, best_objective)
        if idle > tuning.IDLE_ROUNDS_WHILE_ROUGH:
            workspace.give_up_rough_products()
            now = now if now.exact else workspace.exact(now)

        finest = tuning.SAFETY * tol
        reduction = tuning.REDUCTION_FAR if gap > tuning.FAR else tuning.REDUCTION_NEAR
        chosen = choose_working_set(problem, workspace.first_order.moving(now.x), violations, gap)
        goal = max(finest, reduction * gap)
        now, iterations = yield from workspace.improve(problem, now, chosen, goal, finest)
        just_escaped = False
        news = f"stationarity {gap:.1e}" if last else "warming up"
        yield State.at(now, math.inf, news=news, iterations=iterations)
    return now
