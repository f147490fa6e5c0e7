"""Rounds on a working set, until one problem is solved."""

import math
from collections.abc import Generator

from ..._arrays import ops
from ..._problem.points import Evaluation
from ..._problem.working_set import SparseProblem
from ..base import State
from . import tuning
from .escape import escape
from .selection import choose_working_set
from .workspace import Workspace


def rounds(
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
            now = (last and workspace.screened(problem, now)) or workspace.exact(now)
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
        held = workspace.first_order.moving(now.x)
        chosen = choose_working_set(problem, held, violations, gap, workspace.inverse_lengths)
        goal = max(finest, reduction * gap)
        now, iterations = yield from workspace.improve(problem, now, chosen, goal, finest)
        just_escaped = False
        news = f"stationarity {gap:.1e}" if last else "warming up"
        yield State.at(now, math.inf, news=news, iterations=iterations)
    return now
