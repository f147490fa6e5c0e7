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
from .scan import KKTScan
from .workspace import Workspace

_ANY_PRICE = 1e9  # iterations: more than a Gram round that fits in memory can cost


def rounds(
    task: Task, problem: SparseProblem, now: Evaluation, tol: float, last: bool
) -> Generator[State, None, Evaluation]:
    """Solve one stage. The last one goes on until the driver accepts a point, or it stalls."""
    workspace: Workspace = task.workspace
    rough, first_order = workspace.rough, workspace.first_order
    best_kkt = best_objective = math.inf
    idle, just_escaped, is_stalling = 0, False, False
    first_order.forget_momentum()
    scan = first_order.scan(problem, now)
    in_low_precision = rough.is_in_range(scan)
    forgiven = max(first_order.iterations - tuning.CREDIT_BESIDE_A_GPU, 0) * task.kernels.is_on_gpu
    while idle < tuning.IDLE_ROUNDS:
        # Measure. Low-precision products may guide a round, but never end the last stage.
        scan = scan if scan.now is now else first_order.scan(problem, now)
        kkt = scan.kkt
        if not now.exact and (kkt <= (tol if last else 0) or rough.in_doubt(scan)):
            now = rough.refined(problem, now, may_end=last and kkt <= tol, is_last=last)
            continue

        # Stop, unless a free coefficient is unused or the caller's own data do not bear it out.
        if kkt <= tol and not just_escaped:
            if not last:
                return now
            if (better := escape(problem, now, tol)) is not None:
                now, just_escaped = better, True
                first_order.forget_momentum()
                continue
            yield State.at(now, kkt)
            tol = 0.5 * kkt
        just_escaped = False

        # Once progress stops, read A exactly and favour Newton steps.
        objective, rounding = scan.objective, 4 * ops.epsilon(problem.squares.dtype)
        is_lower = objective < best_objective - rounding * abs(objective)
        idle = 0 if is_lower or kkt < tuning.PROGRESS * best_kkt else idle + 1
        best_kkt, best_objective = min(kkt, best_kkt), min(objective, best_objective)
        if idle > tuning.IDLE_ROUNDS_IN_LOW_PRECISION:
            in_low_precision, is_stalling = False, True
            first_order.forget_momentum()
            now = now if now.exact else problem.evaluate(now.x, now.intercept)
            scan = first_order.scan(problem, now)

        # Choose the inner solver. Newton steps pay once pDCAe has spent as much, over the whole
        # path, as they would cost.
        spent = _ANY_PRICE if is_stalling else first_order.iterations - forgiven
        affordable = max(spent, tuning.FEW_ITERATIONS)
        price = _price_of_newton_steps(workspace, scan, affordable)

        # Improve, on the KKT scan's working set.
        finest = tuning.SAFETY * tol
        if price <= affordable:
            first_order.forget_momentum()
            new = _second_order_round(task, problem, now, scan.chosen, finest, in_low_precision)
            iterations = 1
        else:
            reduction = tuning.REDUCTION_FAR if kkt > tuning.FAR else tuning.REDUCTION_NEAR
            compressed = rough.compressed if in_low_precision else None
            budget = _budget(workspace, scan, price - spent, in_low_precision)
            new, iterations = yield from first_order.improve(
                scan, max(finest, reduction * kkt), budget, task, in_low_precision, compressed
            )
        if not (new.exact or math.isfinite(new.loss)):
            in_low_precision, is_stalling = False, True
            first_order.forget_momentum()
            new = problem.evaluate(now.x, now.intercept)
        now, news = new, f"stationarity {kkt:.1e}" if last else "warming up"
        yield State.at(now, math.inf, news=news, iterations=iterations)
    return now


def _price_of_newton_steps(workspace: Workspace, scan: KKTScan, affordable: float) -> float:
    """In iterations. The features are not fetched from a device if a lower bound is too high."""
    costs, gram, size = workspace.costs, workspace.second_order.gram, scan.size
    price = costs.second_order(size, max(size - gram.size, 0)) / costs.iteration(size)
    if price > affordable:
        return price
    return costs.second_order(size, gram.missing(scan.chosen)) / costs.iteration(size)


def _budget(
    workspace: Workspace, scan: KKTScan, until_newton: float, in_low_precision: bool
) -> int:
    """The most iterations of a first-order round."""
    budget, costs = until_newton, workspace.costs
    if in_low_precision:
        renewal = costs.renewal(workspace.rough.compressed is not None)
        budget = min(budget, tuning.RENEWALS_PER_ROUND * renewal / costs.iteration(scan.size))
    return int(min(budget + tuning.FEW_ITERATIONS, tuning.MOST_ITERATIONS))


def _second_order_round(
    task: Task,
    problem: SparseProblem,
    now: Evaluation,
    chosen: Array,
    goal: float,
    in_low_precision: bool,
) -> Evaluation:
    workspace: Workspace = task.workspace
    x, product, intercept = workspace.second_order.improve(problem, now, chosen, goal)
    has_paid = workspace.second_order.rounds > tuning.COMPRESSION_PRICE
    uses_copy = in_low_precision and (has_paid or workspace.first_order.iterations > 0)
    rough = workspace.rough.compressed if uses_copy else None
    return problem.evaluate_from(x, product, intercept, rough)
