"""The working-set loop of large problems. A round measures, chooses a set and improves on it."""

import math
from collections.abc import Generator

from ..._arrays import ops
from ..._arrays.ops import Array
from ..._problem.points import Evaluation
from ..._problem.working_set import SparseProblem
from ..base import State, Task
from . import tuning
from .escape import escape
from .selection import choose_working_set
from .workspace import Workspace

_ANY_PRICE = 1e9  # iterations: more than a Gram round that fits in memory can cost


def rounds(
    task: Task, problem: SparseProblem, now: Evaluation, tol: float, last: bool
) -> Generator[State, None, Evaluation]:
    """Solve one stage. The last one goes on until the driver accepts a point, or it stalls."""
    workspace: Workspace = task.workspace
    rough, first_order = workspace.rough, workspace.first_order
    best_gap = best_objective = math.inf
    idle, just_escaped, is_stalling = 0, False, False
    may_be_rough = rough.is_in_range(now)
    first_order.forget_momentum()
    while idle < tuning.IDLE_ROUNDS:
        # Measure. Rough products may guide a round, but never end the last stage.
        violations, gap = problem.violations(now)
        if not now.exact and (gap <= (tol if last else 0) or rough.in_doubt(problem, now, gap)):
            now = rough.refined(problem, now, may_end=last and gap <= tol, is_last=last)
            continue

        # Stop, unless a free coefficient is unused or the caller's own data do not bear it out.
        if gap <= tol and not just_escaped:
            if not last:
                return now
            if (better := escape(problem, now, tol)) is not None:
                now, just_escaped = better, True
                first_order.forget_momentum()
                continue
            yield State.at(now, gap)
            tol = 0.5 * gap
        just_escaped = False

        # Once progress stops, read A exactly and favour Newton steps.
        objective = problem.objective(now)
        is_lower = objective < best_objective - 4 * ops.epsilon(now.x.dtype) * abs(objective)
        idle = 0 if is_lower or gap < tuning.PROGRESS * best_gap else idle + 1
        best_gap, best_objective = min(gap, best_gap), min(objective, best_objective)
        if idle > tuning.IDLE_ROUNDS_WHILE_ROUGH:
            may_be_rough, is_stalling = False, True
            first_order.forget_momentum()
            now = now if now.exact else problem.evaluate(now.x, now.intercept)

        # Choose the features, and the inner solver. Newton steps pay once pDCAe has spent as much,
        # over the whole path, as they would cost.
        held = first_order.moving(now.x)
        chosen = choose_working_set(problem, held, violations, gap, workspace.inverse_lengths)
        size, costs = chosen.shape[0], workspace.costs
        missing = workspace.second_order.gram.missing(chosen)
        price = costs.second_order(size, missing) / costs.iteration(size)
        spent = _ANY_PRICE if is_stalling else first_order.iterations

        # Improve.
        finest = tuning.SAFETY * tol
        if price <= max(spent, tuning.FEW_ITERATIONS):
            first_order.forget_momentum()
            new = _second_order_round(task, problem, now, chosen, finest, may_be_rough)
            iterations = 1
        else:
            reduction = tuning.REDUCTION_FAR if gap > tuning.FAR else tuning.REDUCTION_NEAR
            goal, budget = max(finest, reduction * gap), price - spent
            new, iterations = yield from _first_order_round(
                task, problem, now, chosen, goal, budget, may_be_rough
            )
        if not (new.exact or math.isfinite(new.loss)):
            may_be_rough, is_stalling = False, True
            first_order.forget_momentum()
            new = problem.evaluate(now.x, now.intercept)
        now, news = new, f"stationarity {gap:.1e}" if last else "warming up"
        yield State.at(now, math.inf, news=news, iterations=iterations)
    return now


def _second_order_round(
    task: Task,
    problem: SparseProblem,
    now: Evaluation,
    chosen: Array,
    goal: float,
    may_be_rough: bool,
) -> Evaluation:
    workspace: Workspace = task.workspace
    x, product, intercept = workspace.second_order.improve(problem, now, chosen, goal)
    has_paid = workspace.second_order.rounds > tuning.COMPRESSION_PRICE
    uses_copy = may_be_rough and (has_paid or workspace.first_order.iterations > 0)
    rough = workspace.rough.compressed if uses_copy else None
    return problem.evaluate_from(x, product, intercept, rough)


def _first_order_round(
    task: Task,
    problem: SparseProblem,
    now: Evaluation,
    chosen: Array,
    goal: float,
    budget: float,
    may_be_rough: bool,
) -> Generator[State, None, tuple[Evaluation, int]]:
    """The new point, and the iterations that no state has told the driver of."""
    workspace: Workspace = task.workspace
    costs, size, compressed = workspace.costs, chosen.shape[0], None
    if may_be_rough:
        compressed, columns = workspace.rough.compressed, workspace.rough.columns(chosen)
        renewal = costs.renewal(compressed is not None) / costs.iteration(size)
        budget = min(budget, tuning.RENEWALS_PER_ROUND * renewal)
    else:
        operator = problem.operator
        columns = operator if size == operator.shape[1] else operator.columns(chosen)
    budget = min(budget + tuning.FEW_ITERATIONS, tuning.MOST_ITERATIONS)
    x, product, intercept, iterations = yield from workspace.first_order.improve(
        problem.restricted(chosen, columns).around(now), now, goal, int(budget), task.allowance
    )
    if not (may_be_rough and (compressed or ops.is_single(columns.model))):
        return problem.evaluate(x, intercept), iterations
    rough = compressed or problem.operator
    return problem.evaluate_from(x, product, intercept, rough, now.last_exact_x), iterations
