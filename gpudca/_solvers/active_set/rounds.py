"""The method's loops: stages of λ, rounds in each, and features that enter one at a time."""

import math

from . import factor, steps, vectors
from .records import (
    CONCAVE,
    COUNT,
    GOAL,
    GRADIENT,
    HIGH,
    IDLE,
    LAM,
    LENGTH,
    LOW,
    PROBLEM,
    SCALE,
    SIZE,
    SLOPE,
    STAGE,
    STEPS,
    THRESHOLD,
    WEIGHT,
    ActiveSet,
    Penalty,
    Quadratic,
    Stages,
    X,
)

#: Up to this many nonzeros, it costs next to nothing to polish them to this gap.
SMALL, _POLISHED = 64, 1e-10
#: A feature enters, and the nonzeros are settled, at this share of the goal.
_SAFETY = 0.5
#: A feature stays a candidate while its gradient is this share of its threshold.
_NEAR = 0.95
#: Features that enter in one round. More would gain little, as the candidates go stale.
_MOST_ENTRIES = 64
#: After this many rounds with no gain the factor is rebuilt, and after this many the stage fails.
_IDLE_TO_REBUILD, IDLE_TO_FAIL = 2, 4
#: The root of the rounding: below it, a free coefficient would fit noise.
_ROOT_ROUNDING = 2.0**-26
#: A column is collinear if the support leaves less than this share of its sum of squares.
_COLLINEAR = 0.01
#: All columns are tried for that, if it takes at most this many multiply-adds; else the candidates.
_SEARCH_WORK = 2**20
#: A jump to another minimum must gain this share of the penalty, so that rounding cannot cycle.
_LEAST_GAIN = 1e-6


def _open_slot(
    loss: Quadratic, penalty: Penalty, stages: Stages, active: ActiveSet, j: int, gradient: float
) -> None:
    slot, stage, slots = active.counts[COUNT], active.counts[STAGE], active.slots
    active.counts[COUNT] += 1
    active.features[slot], active.barred[j] = j, math.inf
    slots[X, slot], slots[GRADIENT, slot], slots[LENGTH, slot] = 0.0, gradient, loss.lengths[j]
    slots[WEIGHT, slot] = penalty.weights[j]
    slots[LOW, slot], slots[HIGH, slot] = penalty.lows[j], penalty.highs[j]
    slots[THRESHOLD, slot] = stages.thresholds[stage, j]
    slots[SCALE, slot] = stages.scales[stage, j]
    factor.bring_forward(active, slot)


def _is_full(active: ActiveSet) -> bool:
    return active.counts[SIZE] == len(active.factor)


def _aim(active: ActiveSet, goal: float) -> float:
    return min(_SAFETY * goal, _POLISHED) if active.counts[COUNT] <= SMALL else _SAFETY * goal


def _strongest(
    loss: Quadratic, penalty: Penalty, stages: Stages, active: ActiveSet, count: int
) -> tuple[int, int, float, float]:
    """`vectors.strongest` among `count` candidates, but with the slope against which it enters."""
    stage, slots, k = active.counts[STAGE], active.slots, active.counts[COUNT]
    size = vectors.size_of(slots[LENGTH, :k], slots[X, :k])
    bars = (1.0, _NEAR, _SAFETY * stages.settings[stage, GOAL], factor.ROUNDING * size)
    is_free = penalty.free_count > 0 and stages.settings[stage, CONCAVE] != 0
    if is_free and vectors.count_positive(slots[THRESHOLD, :k]) < penalty.free_count:
        bars = (0.0, 0.0, 0.0, _ROOT_ROUNDING * size)
    features = (
        stages.thresholds[stage],
        stages.scales[stage],
        loss.lengths,
        penalty.lows,
        penalty.highs,
    )
    return vectors.strongest(active, count, features, bars)


def _jump(loss: Quadratic, penalty: Penalty, stages: Stages, active: ActiveSet, count: int) -> bool:
    """Add a nearly collinear column and refit the rest, if that is lower; no descent would.

    Its gradient is small, yet a large coefficient that the others cancel can gain much, and a
    concave penalty charges little for size.
    """
    size, n, spare = active.counts[SIZE], len(loss.lengths), active.spare
    lam = stages.settings[active.counts[STAGE], LAM]
    if n * size * (size if loss.is_gram else size + len(loss.base)) <= _SEARCH_WORK:
        vectors.gather(active.candidates, active.order, active.order)
        count = n
    vectors.explained(spare[1, :count], active, loss.lines, loss.is_gram, size)
    factor.gradients(spare[0, :count], loss, active.candidates[:count], active.residual)
    count = vectors.refits(active, count, loss.lengths, (_ROOT_ROUNDING, _COLLINEAR))
    if count == 0:
        return False
    sizes, gains, weights = spare[0, :count], spare[1, :count], spare[2, :count]
    vectors.gather(weights, penalty.weights, active.candidates[:count])
    vectors.terms(spare[3, :count], penalty, lam, weights, sizes)
    vectors.add(gains, -1.0, spare[3, :count])
    best = vectors.argmax(gains)
    step, j = sizes[best], active.candidates[best]
    factor.gradients(sizes[:1], loss, active.candidates[best : best + 1], active.residual)
    _open_slot(loss, penalty, stages, active, j, sizes[0])
    rest, slots = factor.project(loss, active), active.slots
    direction = steps.aim_refit(active, 1.0)
    change = step * (vectors.dot(direction, slots[GRADIENT, : size + 1]) + 0.5 * step * rest)
    before = steps.penalty_at(penalty, lam, active, 0.0)
    after = change + steps.penalty_at(penalty, lam, active, step)
    if not (rest > 0 and after < (1 - _LEAST_GAIN) * before):
        factor.remove(active, size)
        return False
    vectors.add(slots[X, : size + 1], step, direction)
    slots[GRADIENT, size] += step * rest
    factor.append(active, rest)
    return True


def _prepare(loss: Quadratic, penalty: Penalty, stages: Stages, active: ActiveSet) -> bool:
    """Give the slots this stage's constants, and the factor all that are not held, if they fit."""
    number, counts, slots = active.counts[STAGE], active.counts, active.slots
    stage = (stages.settings[number, LAM], stages.settings[number, CONCAVE] != 0)
    features = active.features[: counts[COUNT]]
    vectors.gather(slots[THRESHOLD, : len(features)], stages.thresholds[number], features)
    vectors.gather(slots[SCALE, : len(features)], stages.scales[number], features)
    has_absorbed = False
    for _ in range(len(features) + 1):
        slot = vectors.first_slot(slots, counts[SIZE], counts[COUNT], False)
        if slot < 0 or _is_full(active):
            break
        factor.bring_forward(active, slot)
        has_absorbed = steps.absorb(loss, penalty, stage, active, 0.0)
    if has_absorbed:
        factor.refresh_gradient(loss, active)
    return slot < 0


def _release(
    loss: Quadratic, penalty: Penalty, stage: steps.Stage, active: ActiveSet, goal: float
) -> bool:
    """Let go of the held slot that presses hardest away from its bound, if one does."""
    slots, strongest, most = active.slots, -1, _SAFETY * goal
    steps.gap(penalty, stage, active)
    for slot in range(active.counts[SIZE], active.counts[COUNT]):
        inwards = math.copysign(1.0, slots[X, slot]) * slots[SLOPE, slot] / slots[SCALE, slot]
        if inwards > most:
            strongest, most = slot, inwards
    if strongest < 0 or _is_full(active):
        return False
    slope = slots[SLOPE, strongest]
    factor.bring_forward(active, strongest)
    return steps.absorb(loss, penalty, stage, active, slope)


def _round(loss: Quadratic, penalty: Penalty, stages: Stages, active: ActiveSet) -> bool:
    """Settle the nonzeros, look at every feature, and let the strongest enter. True if solved."""
    settings, counts = stages.settings[active.counts[STAGE]], active.counts
    stage, goal = (settings[LAM], settings[CONCAVE] != 0), settings[GOAL]
    counts[IDLE] += 1
    if not _prepare(loss, penalty, stages, active):
        return False
    for _ in range(_MOST_ENTRIES):
        steps.settle(penalty, stage, active, _aim(active, goal))
        factor.refresh_gradient(loss, active)
        if counts[SIZE] == counts[COUNT] or not _release(loss, penalty, stage, active, goal):
            break
        counts[IDLE] = 0
    else:
        return False
    vectors.gather(active.candidates, active.order, active.order)
    count = len(active.order)
    factor.gradients(active.spare[0], loss, active.candidates, active.residual)
    for entries in range(_MOST_ENTRIES):
        j, count, gradient, gap = _strongest(loss, penalty, stages, active, count)
        if j < 0 and entries == 0:
            if steps.gap(penalty, stage, active) > goal:
                return False
            may_jump = loss.is_exact and stage[1] and penalty.may_jump
            if not (may_jump and 0 < counts[SIZE] <= SMALL and not _is_full(active)):
                return True
            counts[IDLE] = 0
            return not _jump(loss, penalty, stages, active, count)
        if j < 0 or _is_full(active):
            break
        _open_slot(loss, penalty, stages, active, j, gradient)
        slope = math.copysign(gap * stages.scales[counts[STAGE], j], gradient)
        if not steps.absorb(loss, penalty, stage, active, slope):
            break
        counts[IDLE] = 0
        steps.settle(penalty, stage, active, gap)  # no further than the next to enter needs
        factor.candidates_gradients(loss, active, count)
    return False


def follow(
    loss: Quadratic,
    penalty: Penalty,
    stages: Stages,
    active: ActiveSet,
    limits: tuple[int, int, int],
) -> None:
    """Go on with the stages, until all are solved or a limit is met. It can be called again.

    `limits` are the rounds of this call, its steps, and the rounds of one stage.
    """
    counts, (most_rounds, most_steps, most_in_stage) = active.counts, limits
    counts[STEPS] = 0
    factor.remove_stopped(active)
    for _ in range(most_rounds):
        number = counts[STAGE]
        if number == len(stages.settings) or counts[STEPS] >= most_steps:
            return
        if counts[IDLE] >= IDLE_TO_FAIL or stages.rounds[number] >= most_in_stage:
            return
        if counts[IDLE] == _IDLE_TO_REBUILD:
            counts[SIZE] = 0
        if stages.rounds[number] == 0 and stages.settings[number, PROBLEM] >= 0:
            for slot in range(counts[COUNT]):
                active.barred[active.features[slot]] = 0.0
            counts[SIZE] = counts[COUNT] = 0
            vectors.assign(loss.base, 1.0, stages.bases[int(stages.settings[number, PROBLEM])])
        if stages.rounds[0] == 0:
            factor.refresh_gradient(loss, active)
        is_solved = _round(loss, penalty, stages, active)
        stages.rounds[number] += 1
        count = counts[COUNT]
        vectors.scatter(stages.xs[number], active.slots[X, :count], active.features[:count])
        if is_solved:
            counts[STAGE], counts[IDLE] = number + 1, 0
