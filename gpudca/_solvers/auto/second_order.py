"""A round by proximal Newton steps: minimise a quadratic model of the loss, penalty and all."""

import numpy as np

from ..._arrays import ops, symmetric
from ..._arrays.ops import Array
from ..._arrays.place import like, to_numpy
from ..._operators.precise import precise
from ..._problem.points import Evaluation
from ..._problem.working_set import SparseProblem, WorkingSet
from ..active_set.solver import MOST_ROUNDS, Solver, quadratic
from ..base import Kernels
from . import tuning
from .gram import GramCache


def _on_host(v: Array) -> np.ndarray:
    return to_numpy(v).astype(np.float64, copy=False)


class SecondOrder:
    def __init__(self, kernels: Kernels, gram: GramCache) -> None:
        self.kernels, self.gram, self.damping = kernels, gram, tuning.DAMPING

    def improve(
        self, problem: SparseProblem, now: Evaluation, chosen: Array, goal: float
    ) -> tuple[Array, Array, float]:
        """The new x, its exact product A x, and its intercept."""
        if not problem.data.quadratic:
            sub = problem.restricted(chosen, problem.operator.columns(chosen))
            at = self._newton(sub, sub.evaluate(sub.part(now.x), now.intercept), goal)
            return sub.embedded(at.x), at.z - at.intercept, at.intercept
        chosen, columns, hessian = self.gram.cover(chosen)
        sub = problem.restricted(chosen, columns)
        x = sub.part(now.x)
        gradient = sub.part(now.gradient) if now.exact else sub.evaluate(x).gradient
        x = columns.agreed(self._minimise(sub, hessian, x, gradient, goal))
        return sub.embedded(x), precise(columns).matvec(x), 0.0

    def _minimise(
        self, sub: WorkingSet, hessian: np.ndarray, x: Array, gradient: Array, goal: float
    ) -> Array:
        origin, is_exact = _on_host(x), sub.data.quadratic
        penalty, base = sub.penalty.like(origin), _on_host(gradient) - hessian @ origin
        loss = quadratic(hessian, True, base, penalty.ridge, is_exact)
        known = self.gram.factor if is_exact else None
        solver = self.kernels.twin(Solver)(loss, origin, len(origin), known)
        scale = sub.scale if isinstance(sub.scale, float) else _on_host(sub.scale)
        settings = np.array([[penalty.lam, goal, penalty.is_concave]])
        solver.begin(penalty, settings, penalty.thresholds, scale)
        while solver.advance(MOST_ROUNDS):
            pass
        if is_exact:
            self.gram.factor = solver.factor
        return like(solver.x, x)

    def _newton(self, sub: WorkingSet, at: Evaluation, goal: float) -> Evaluation:
        objective, gap, hessian = sub.objective(at), sub.stationarity(at), None
        worst_curvature = sub.data.curvature_bound * _on_host(sub.squares)
        rounding = 8 * ops.epsilon(at.x.dtype)
        for _ in range(tuning.NEWTON_STEPS):
            hessian = _hessian(sub, at) if hessian is None else hessian
            damped = symmetric.add_diagonal(hessian, self.damping * worst_curvature)
            model_goal = max(goal, tuning.MODEL_REDUCTION * gap)
            target = self._minimise(sub, damped, at.x, at.gradient, model_goal)
            for fraction in tuning.STEP_FRACTIONS:
                x = target if fraction == 1 else at.x + fraction * (target - at.x)
                trial = sub.evaluate(x, at.intercept)
                if (value := sub.objective(trial)) <= objective + rounding * abs(objective):
                    break
            else:
                self._damp(tuning.AFTER_FAILED_STEP)
                continue
            self._damp(tuning.AFTER_WHOLE_STEP if fraction == 1 else tuning.AFTER_SHORT_STEP)
            at, objective, gap, hessian = trial, value, sub.stationarity(trial), None
            if gap <= goal:
                break
        return at

    def _damp(self, factor: float) -> None:
        self.damping = min(max(factor * self.damping, tuning.LEAST_DAMPING), tuning.MOST_DAMPING)


def _hessian(sub: WorkingSet, at: Evaluation) -> np.ndarray:
    """The loss's Hessian in x, with the intercept always at its best."""
    curvature = sub.data.curvature(at.z)
    hessian = sub.operator.gram(sub.operator, curvature)
    if not sub.data.has_intercept:
        return hessian
    coupling, total = map(_on_host, sub.operator.widened().rmatvec_and_sum(ops.widen(curvature)))
    return hessian - np.outer(coupling, coupling / total) if total > 1e-300 else hessian
