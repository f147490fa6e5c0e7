"""A round by proximal Newton steps: minimise a quadratic model of the loss, penalty and all."""

import math

import numpy as np

from ..._arrays import ops
from ..._arrays.ops import Array
from ..._arrays.place import like, to_numpy
from ..._operators.precise import precise
from ..._penalties.group_regulariser import GroupRegulariser
from ..._problem.coupled_term import CoupledTerm
from ..._problem.points import Evaluation
from ..._problem.working_set import SparseProblem, WorkingSet
from ..active_set.solver import MOST_ROUNDS, Solver, quadratic
from ..base import Kernels
from . import tuning
from .gram import GramCache
from .group_model import GroupModel


def _on_host(v: Array) -> np.ndarray:
    return to_numpy(v).astype(np.float64, copy=False)


class SecondOrder:
    def __init__(self, kernels: Kernels, gram: GramCache) -> None:
        self.kernels, self.gram, self.damping = kernels, gram, tuning.DAMPING

    def improve(
        self,
        problem: SparseProblem,
        now: Evaluation,
        chosen: Array,
        goal: float,
        has_residual: bool,
    ) -> tuple[Array, Array, float]:
        """The new x, its exact product A x, and its intercept.

        `has_residual` says that the residual of `now` is exact, even if its gradient is not.
        """
        if not problem.data.quadratic:
            sub = problem.restricted(chosen, problem.operator.columns(chosen))
            at = self._newton(sub, sub.evaluate(sub.part(now.x), now.intercept), goal)
            return sub.embedded(at.x), at.z - at.intercept, at.intercept
        chosen, columns, hessian = self.gram.cover(chosen)
        sub = problem.restricted(chosen, columns)
        x = sub.part(now.x)
        if now.exact and not now.screened:
            gradient = sub.part(now.gradient)
        elif has_residual:
            gradient = precise(columns).rmatvec(now.residual)
        else:
            gradient = sub.evaluate(x).gradient
        x = columns.agreed(self._minimise(sub, hessian, x, gradient, goal))
        return sub.embedded(x), precise(columns).matvec(x), 0.0

    def _minimise(
        self, sub: WorkingSet, hessian: np.ndarray, x: Array, gradient: Array, goal: float
    ) -> Array:
        origin, is_exact = _on_host(x), sub.data.quadratic
        penalty, base = sub.penalty.like(origin), _on_host(gradient) - hessian @ origin
        scale = sub.scale if isinstance(sub.scale, float) else _on_host(sub.scale)
        if isinstance(penalty, GroupRegulariser):
            return like(GroupModel(penalty, hessian, base).minimise(origin, scale, goal), x)
        loss = quadratic(hessian, True, base, penalty.ridge, is_exact)
        known = self.gram.factor if is_exact else None
        solver = self.kernels.twin(Solver)(loss, origin, len(origin), known)
        settings = np.array([[penalty.lam, goal, penalty.is_concave]])
        solver.begin(penalty, settings, penalty.thresholds, scale)
        while solver.advance(MOST_ROUNDS):
            pass
        if is_exact:
            self.gram.factor = solver.factor
        return like(solver.x, x)

    def _newton(self, sub: WorkingSet, at: Evaluation, goal: float) -> Evaluation:
        objective, gap = sub.objective(at), sub.stationarity(at)
        rounding = 8 * ops.epsilon(at.x.dtype)
        for _ in range(tuning.NEWTON_STEPS):
            hessian, drift = _hessian(sub, at, self.damping)
            model_goal = max(goal, tuning.MODEL_REDUCTION * gap)
            target = self._minimise(sub, hessian, at.x, at.gradient, model_goal)
            direction = target - at.x
            shift = float(drift @ _on_host(direction))
            fraction = best_fraction(sub, at, direction, shift)
            x = target if fraction == 1 else at.x + fraction * direction
            trial = sub.evaluate(x, at.intercept + fraction * shift)
            rise = ((value := sub.objective(trial)) - objective) / (abs(objective) or 1.0)
            is_noise = rise <= rounding * tuning.NOISY_VALUES and sub.stationarity(trial) < gap
            if not (rise <= rounding or is_noise):
                self._damp(tuning.AFTER_FAILED_STEP)
                continue
            self._damp(tuning.AFTER_WHOLE_STEP if fraction == 1 else tuning.AFTER_SHORT_STEP)
            at, objective, gap = trial, value, sub.stationarity(trial)
            if gap <= goal:
                break
        return at

    def _damp(self, factor: float) -> None:
        self.damping = min(max(factor * self.damping, tuning.LEAST_DAMPING), tuning.MOST_DAMPING)


def _hessian(sub: WorkingSet, at: Evaluation, damping: float) -> tuple[np.ndarray, np.ndarray]:
    """The damped Hessian in x with the intercept always at its best, and how that follows x."""
    data, operator = sub.data, sub.operator
    if isinstance(data, CoupledTerm):
        return data.hessian(operator, at.z, damping), np.zeros(operator.shape[1])
    curvature = data.curvature(at.z) + damping * data.safe_curvature(at.z)
    hessian = operator.gram(operator, curvature)
    if data.has_intercept:
        coupling, total = map(_on_host, operator.widened().rmatvec_and_sum(ops.widen(curvature)))
        if total > 1e-300:
            return hessian - np.outer(coupling, coupling / total), -coupling / total
    return hessian, np.zeros(len(hessian))


def best_fraction(sub: WorkingSet, at: Evaluation, direction: Array, shift: float) -> float:
    """How much of a step to take: all, unless that overshoots the lowest point by far.

    The penalty is taken as the chord between its ends. The search is regula falsi on the slope,
    which lands exactly where a row of a piecewise quadratic loss changes its piece.
    """
    data, change = sub.data, sub.operator.matvec(direction) + shift
    before, after = sub.read(sub.penalty.value(at.x), sub.penalty.value(at.x + direction))

    def slope(fraction: float) -> float:
        residual = data.residual(at.z + fraction * change) if fraction else at.residual
        return data.read([ops.inner(residual, change)])[0] + after - before

    low, high, first = 0.0, 1.0, slope(0.0)
    low_slope, high_slope = first, slope(1.0)
    if (
        not first < -8 * ops.epsilon(direction.dtype) * before
        or high_slope <= -tuning.OVERSHOOT * first
    ):
        return 1.0
    for _ in range(tuning.SEARCH_STEPS):
        share = low_slope / (low_slope - high_slope) if high_slope < math.inf else 0.0
        middle = low + (high - low) * min(max(share, 0.1), 0.9)
        if abs(found := slope(middle)) <= -tuning.SEARCH_TOL * first:
            break
        if found < 0:
            low, low_slope = middle, found
        else:
            high, high_slope = middle, found
    return middle
