"""A round by proximal Newton steps: minimise a quadratic model of the loss, penalty and all."""

from ..._arrays import linalg, ops
from ..._arrays.ops import Array
from ..._kernels.portable import Kernels
from ..._problem.problem import Evaluation, Problem
from .gram import GramCache
from .model import Model

_NEWTON_STEPS = 12
_FRACTIONS = (1.0, 0.5, 0.2)


class SecondOrder:
    def __init__(self, kernels: Kernels, gram: GramCache) -> None:
        self.kernels, self.gram = kernels, gram
        #: The share of the worst-case curvature that is added to the model, as in a trust region.
        self.damping = 1e-3

    def improve(
        self, problem: Problem, now: Evaluation, chosen: Array, goal: float
    ) -> tuple[Array, Array, float]:
        """The new x, its exact product A x, and its intercept."""
        if problem.fit.quadratic:
            chosen, columns, hessian = self.gram.cover(chosen)
            sub, x = problem.on(chosen, columns), ops.take(now.x, chosen)
            gradient = ops.take(now.gradient, chosen) if now.exact else sub.evaluate(x).gradient
            x = self._minimise(sub, hessian, x, gradient, goal)
            product, intercept = columns.matvec(x), 0.0
        else:
            sub = problem.on(chosen, problem.operator.columns(chosen))
            at = sub.evaluate(ops.take(now.x, chosen), now.intercept)
            at = self._newton(sub, at, goal, problem.curvature_bound)
            x, product, intercept = at.x, at.z - at.intercept, at.intercept
        return ops.scatter(x, chosen, now.x.shape[0]), product, intercept

    def _minimise(
        self, sub: Problem, hessian: Array, x: Array, gradient: Array, goal: float
    ) -> Array:
        origin, gradient = ops.cast(x, hessian.dtype), ops.cast(gradient, hessian.dtype)
        found = Model(sub, hessian, origin, gradient).minimise(goal, self.kernels)
        return sub.shards.agree(ops.cast(found, x.dtype))

    def _newton(self, sub: Problem, at: Evaluation, goal: float, bound: float) -> Evaluation:
        objective, gap, hessian = sub.objective(at), sub.stationarity(at), None
        rounding = 8 * ops.epsilon(at.x.dtype)
        for _ in range(_NEWTON_STEPS):
            hessian = _hessian(sub, at) if hessian is None else hessian
            extra = ops.cast(self.damping * bound * sub.squares, hessian.dtype)
            damped = linalg.add_diagonal(hessian, extra)
            target = self._minimise(sub, damped, at.x, at.gradient, max(goal, 0.05 * gap))
            for fraction in _FRACTIONS:
                x = target if fraction == 1 else at.x + fraction * (target - at.x)
                trial = sub.evaluate(x, at.intercept)
                if (value := sub.objective(trial)) <= objective + rounding * abs(objective):
                    break
            else:
                self.damping = min(30 * self.damping, 1e12)
                continue
            self.damping = max(self.damping * (0.1 if fraction == 1 else 3), 1e-14)
            at, objective, gap, hessian = trial, value, sub.stationarity(trial), None
            if gap <= goal:
                break
        return at


def _hessian(sub: Problem, at: Evaluation) -> Array:
    """The loss's Hessian in x, with the intercept always at its best."""
    curvature, shards = sub.fit.curvature(at.z), sub.shards
    hessian = shards.sum(sub.operator.gram(sub.operator, curvature))
    if not sub.fit.floating:
        return hessian
    coupling = ops.cast(shards.sum(sub.operator.rmatvec(curvature)), hessian.dtype)
    total = shards.read([ops.namespace(curvature).sum(curvature)])[0]
    return hessian - coupling[:, None] * (coupling / total) if total > 1e-300 else hessian
