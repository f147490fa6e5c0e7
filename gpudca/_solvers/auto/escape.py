"""Leaving a stationary point that is no local minimum."""

from ..._arrays import ops
from ..._problem.points import Evaluation
from ..._problem.problem import SparseProblem
from . import tuning


def escape(problem: SparseProblem, now: Evaluation, tol: float) -> Evaluation | None:
    """A better point that uses coefficients the penalty gives away, if there is one.

    ℓ1−ℓ2 charges nothing for the first nonzero, nor trimmed ℓ1 for the first k, yet the
    subgradient at zero does not show it.
    """
    penalty, xp, x = problem.penalty, ops.namespace(now.x), now.x
    if not penalty.free_count or not (count := int(problem.read(penalty.unused_free_count(x))[0])):
        return None
    descent = -now.gradient * ops.cast((x == 0) & (problem.squares > 0), x.dtype)
    curvature = ops.nonzero_or_one(problem.data.curvature_bound * problem.squares + penalty.ridges)
    descent = penalty.feasible(descent / curvature) * curvature
    index = penalty.penalty._top(ops.modulus_squared(descent) / curvature, count)
    direction = ops.scatter(ops.take(descent / curvature, index), index, x.shape[0])

    # Under a huge λ every gradient is within tolerance, so measure it against the data too.
    scale = ops.at_most(problem.scale + 0 * curvature, problem.gradient_scale)
    strength = problem.largest(xp.max(xp.abs(direction) * curvature / scale))
    if strength <= max(tol, ops.epsilon(x.dtype) ** 0.5):
        return None
    before = problem.objective(now)
    for halvings in range(tuning.ESCAPE_HALVINGS):
        trial = problem.evaluate(penalty.feasible(x + 0.5**halvings * direction), now.intercept)
        if problem.objective(trial) < before - 4 * ops.epsilon(x.dtype) * abs(before):
            return trial
    return None
