"""The moves of the method. Each keeps the signs of x, and lowers the objective.

A `Stage` is λ, and whether the concave part is switched on.
"""

import math

from ..._arrays.ops import Array
from . import factor, vectors
from .records import (
    COUNT,
    DIRECTION,
    GRADIENT,
    IMAGE,
    LAST_SOLVED,
    SCALE,
    SIZE,
    SLOPE,
    SOLVED,
    STEPS,
    THRESHOLD,
    TRIAL,
    TRIAL_SLOPE,
    WEIGHT,
    ActiveSet,
    Penalty,
    Quadratic,
    X,
)

Stage = tuple[float, bool]

#: Conjugate steps on one support, beyond one for each of its slots that may drop.
_MOST_STEPS = 100
#: A line search is over once it has cut the slope to this share.
_EXACT_ENOUGH = 0.01
#: Where the objective bends down, a step this many times the safe one is tried; then shorter ones.
_LONGEST, _TRIALS = 100.0, 3


def _penalty_slopes(out: Array, penalty: Penalty, stage: Stage, slots: Array, x: Array) -> None:
    lam, concave = stage
    if concave:
        vectors.subgradient(out, penalty, lam, slots[WEIGHT, : len(x)], x)
        vectors.assign(out, -1.0, out)
    else:
        vectors.assign(out, 0.0, x)
    vectors.add_signs(out, x, slots[THRESHOLD, : len(x)])


def gap(penalty: Penalty, stage: Stage, active: ActiveSet) -> float:
    """The stationarity of the factor's slots. It leaves every slot's gradient in the row SLOPE."""
    size, count, slots = active.counts[SIZE], active.counts[COUNT], active.slots
    _penalty_slopes(slots[SLOPE, :count], penalty, stage, slots, slots[X, :count])
    vectors.add(slots[SLOPE, :count], 1.0, slots[GRADIENT, :count])
    return vectors.worst(slots[SLOPE, :size], slots[SCALE, :size])


def _hold_from(active: ActiveSet, slot: int) -> None:
    count = max(slot, active.counts[COUNT])
    vectors.assign(active.slots[DIRECTION, slot:count], 0.0, active.slots[X, slot:count])


def _trial(active: ActiveSet, step: float) -> Array:
    count, slots = active.counts[COUNT], active.slots
    vectors.assign(slots[TRIAL, :count], 1.0, slots[X, :count])
    vectors.add(slots[TRIAL, :count], step, slots[DIRECTION, :count])
    return slots[TRIAL, :count]


def penalty_at(penalty: Penalty, lam: float, active: ActiveSet, step: float) -> float:
    """At x + step·DIRECTION."""
    count, slots = active.counts[COUNT], active.slots
    trial = _trial(active, step)
    return vectors.terms(slots[TRIAL_SLOPE, :count], penalty, lam, slots[WEIGHT, :count], trial)


def _longer_step(
    penalty: Penalty, stage: Stage, active: ActiveSet, safe: float, curvature: float, limit: float
) -> float:
    """`safe` minimises the convex bound of the DC algorithm; the objective may fall further."""
    count, slots = active.counts[COUNT], active.slots
    direction, slopes = slots[DIRECTION, :count], slots[TRIAL_SLOPE, :count]
    _penalty_slopes(slopes, penalty, stage, slots, _trial(active, safe))
    linear = vectors.dot(direction, slots[GRADIENT, :count])
    left = -(linear + safe * curvature + vectors.dot(direction, slopes)) / (safe * curvature)
    if left < _EXACT_ENOUGH:
        return safe
    step = min(limit, safe / max(1 - left, 1 / _LONGEST))  # the secant's zero
    before = penalty_at(penalty, stage[0], active, safe)
    for _ in range(_TRIALS):
        loss_change = (step - safe) * (linear + 0.5 * (step + safe) * curvature)
        after = penalty_at(penalty, stage[0], active, step)
        if loss_change + (after - before) <= factor.ROUNDING * before:
            return step
        step = math.sqrt(step * safe)
    return safe


def settle(penalty: Penalty, stage: Stage, active: ActiveSet, goal: float) -> None:
    """Minimise over the nonzeros, dropping or holding each that reaches zero or a bound.

    The first direction is the DC algorithm's own step, which is exact for ℓ1. Later ones are
    conjugate to it, with G as the preconditioner.
    """
    slots, last_power = active.slots, 0.0
    for _ in range(_MOST_STEPS + active.counts[COUNT]):
        if not gap(penalty, stage, active) > goal:
            return
        k = active.counts[SIZE]
        x, slope = slots[X, :k], slots[SLOPE, :k]
        _hold_from(active, k)
        solved, direction, image = slots[SOLVED, :k], slots[DIRECTION, :k], slots[IMAGE, :k]
        power, beta = vectors.solve(solved, active, slope), 0.0
        if last_power > 0:  # Polak and Ribière's, unless that would not descend
            beta = max(0.0, (power - vectors.dot(slope, slots[LAST_SOLVED, :k])) / last_power)
            beta = beta if beta * vectors.dot(slope, direction) < 0.5 * power else 0.0
        vectors.assign(slots[LAST_SOLVED, :k], 1.0, solved)
        vectors.assign(direction, beta, direction if beta else x)
        vectors.assign(image, beta, image if beta else x)
        vectors.add(direction, -1.0, solved)
        vectors.add(image, -1.0, slope)

        curvature = vectors.dot(direction, image)
        if not 0 < curvature < math.inf:
            return
        limit = vectors.reach(slots, k)
        step = min(limit, -vectors.dot(slope, direction) / curvature)
        if stage[1] and step < limit:
            step = _longer_step(penalty, stage, active, step, curvature, limit)
        vectors.advance(slots, k, step)
        vectors.add(slots[GRADIENT, :k], step, image)
        active.counts[STEPS] += 1
        last_power = 0.0 if factor.remove_stopped(active) else power


def aim_refit(active: ActiveSet, sign: float) -> Array:
    """The DIRECTION in which the slot of the last `project` moves, and the others are refitted."""
    size, slots = active.counts[SIZE], active.slots
    vectors.assign(slots[DIRECTION, :size], -sign, slots[SOLVED, :size])
    slots[DIRECTION, size] = sign
    _hold_from(active, size + 1)
    return slots[DIRECTION, : size + 1]


def absorb(
    loss: Quadratic, penalty: Penalty, stage: Stage, active: ActiveSet, entry_slope: float
) -> bool:
    """Take the first slot outside the factor into it, unless it stops. False if nothing moved.

    A slot at zero or at a bound enters against `entry_slope`, with the others refitted. One whose
    column depends on theirs moves in that way until some slot stops, as in the simplex method.
    """
    slots, feature = active.slots, active.features[active.counts[SIZE]]
    start = slots[X, active.counts[SIZE]]
    while True:
        size, rest = active.counts[SIZE], factor.project(loss, active)
        if rest > 0 and entry_slope == 0:
            factor.append(active, rest)
            return True
        gap(penalty, stage, active)
        x = slots[X, : size + 1]
        is_waiting = entry_slope != 0 and x[size] == start
        if is_waiting:
            slots[SLOPE, size] = entry_slope
        slope = vectors.dot(aim_refit(active, 1.0), slots[SLOPE, : size + 1])
        sign = -math.copysign(1.0, slope)
        aim_refit(active, sign)
        limit, best = vectors.reach(slots, size + 1), abs(slope) / rest if rest > 0 else math.inf
        step = min(limit, best)
        if is_waiting and not (slope * entry_slope > 0 and step < math.inf):
            factor.remove_stopped(active)
            return False
        if not step < math.inf:  # nothing changes along this line, so head for the slot's zero
            aim_refit(active, -math.copysign(1.0, x[size]))
            step = min(abs(x[size]), vectors.reach(slots, size + 1))
        vectors.advance(slots, size + 1, step)
        slots[GRADIENT, size] += step * sign * rest
        active.counts[STEPS] += 1
        has_stopped = x[size] == 0 or vectors.first_slot(slots, size, size + 1, True) >= 0
        if best < limit:
            factor.append(active, rest)
        if not factor.remove_stopped(active) or best < limit or (has_stopped and step > 0):
            return True
        if active.barred[feature] == 0:
            return True
