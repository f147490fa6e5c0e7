"""Leaving a stationary point that is no local minimum."""

import math

from ..._arrays import ops
from ..._problem.problem import Evaluation, Problem

_HALVINGS = 30


def escape(problem: Problem, now: Evaluation, tol: float) -> Evaluation | None:
    """A better point that uses coefficients the penalty gives away, if there is one.

    ℓ1−ℓ2 charges nothing for the first nonzero, nor trimmed ℓ1 for the first k, yet the
    subgradient at zero does not show it.
    """
    penalty, xp, x = problem.builtin, ops.namespace(now.x), now.x
    assert penalty is not None
    assert problem.zero is not None
    if not (slots := int(problem.shards.combine((), [penalty._free_slots(x)])[0])):
        return None
    pull = -now.gradient * ops.cast((x == 0) & (problem.squares > 0), x.dtype)
    pull = ops.at_least(pull, 0.0) if penalty.positive else pull
    bend = ops.nonzero_or_one(problem.curvature_bound * problem.squares + problem.ridge)
    index = ops.largest(ops.modulus_squared(pull) / bend, slots)
    direction = ops.scatter(ops.take(pull / bend, index), index, x.shape[0])
    direction = problem.shards.agree(direction)

    # Under a huge λ every gradient is within tolerance, so measure it against the data too.
    scale = ops.at_most(problem.scale + 0 * bend, ops.max_abs(problem.zero.gradient) or math.inf)
    strength = float(xp.max(xp.abs(direction) * bend / scale))
    if problem.shards.combine((), [strength])[0] <= max(tol, ops.epsilon(x.dtype) ** 0.5):
        return None
    before = problem.objective(now)
    for halvings in range(_HALVINGS):
        trial = problem.evaluate(x + 0.5**halvings * direction, now.intercept)
        if problem.objective(trial) < before - 4 * ops.epsilon(x.dtype) * abs(before):
            return trial
    return None
