"""The slots, and the factor W of their inverse Hessian, which follows them at O(k²) a change.

W need not be triangular, so that a solve is two matrix products, and a removal one reflection.
"""

import math

from ..._arrays.ops import Array
from . import vectors
from .records import (
    COUNT,
    GRADIENT,
    INNER,
    KEPT_ROWS,
    LENGTH,
    OUTER,
    SIZE,
    SOLVED,
    ActiveSet,
    Quadratic,
    X,
)

#: A sum of products errs by about this much of the sum of their sizes.
ROUNDING = 4 * 2.0**-52
#: Below this unexplained share of a column, the difference of two squares has too few digits.
_NEARLY_DEPENDENT = 1e-4
#: Picking an entry out of a line costs as much as reading this many in order.
_PICKING = 6


def gradients(out: Array, loss: Quadratic, index: Array, residual: Array) -> None:
    """Those of the features `index`, without the ridge term."""
    if loss.is_gram:
        vectors.gather(out, residual, index)
    else:
        vectors.line_dots(out, loss.lines, index, residual)


def refresh_residual(loss: Quadratic, active: ActiveSet) -> None:
    count = active.counts[COUNT]
    vectors.assign(active.residual, 1.0, loss.base)
    vectors.add_lines(active.residual, loss.lines, active.features[:count], active.slots[X, :count])


def candidates_gradients(loss: Quadratic, active: ActiveSet, count: int) -> None:
    """After a move, into spare[0]. The residual is left stale where a few entries of it do."""
    out, index, k = active.spare[0, :count], active.candidates[:count], active.counts[COUNT]
    if loss.is_gram and _PICKING * count < len(loss.base):
        vectors.gram_gradients(out, loss, index, active.features[:k], active.slots[X, :k])
    else:
        refresh_residual(loss, active)
        gradients(out, loss, index, active.residual)


def refresh_gradient(loss: Quadratic, active: ActiveSet) -> None:
    """From scratch. In between, the steps keep it up to date without reading a line."""
    count, slots = active.counts[COUNT], active.slots
    refresh_residual(loss, active)
    gradients(slots[GRADIENT, :count], loss, active.features[:count], active.residual)
    vectors.add(slots[GRADIENT, :count], loss.ridge, slots[X, :count])


def project(loss: Quadratic, active: ActiveSet) -> float:
    """Regress the first slot outside the factor on those inside, into the row SOLVED.

    Returns the curvature that is left over: zero if it is lost in rounding.
    """
    size, slots = active.counts[SIZE], active.slots
    inside, line = active.features[:size], loss.lines[active.features[size]]
    u, length = slots[SOLVED, :size], slots[LENGTH, size]
    gradients(u, loss, inside, line)
    rest = length * length - vectors.solve(u, active, u)
    if rest < _NEARLY_DEPENDENT * length * length and not loss.is_gram:
        # With the columns at hand, regress what is left once more, as in Gram–Schmidt.
        left, correction = active.spare_residual, slots[OUTER, :size]
        vectors.assign(left, -1.0, line)
        vectors.add_lines(left, loss.lines, inside, u)
        gradients(correction, loss, inside, left)
        vectors.add(correction, loss.ridge, u)
        rest = vectors.dot(left, left) + loss.ridge * (1 + vectors.dot(u, u))
        rest -= vectors.solve(correction, active, correction)
        vectors.add(u, -1.0, correction)
    cancelled = length + vectors.size_of(slots[LENGTH, :size], u)
    return rest if rest > ROUNDING * cancelled * cancelled else 0.0


def append(active: ActiveSet, rest: float) -> None:
    """Take the slot of the last `project` into the factor."""
    size, factor, slots = active.counts[SIZE], active.factor, active.slots
    factor[size, size] = 1 / math.sqrt(rest)
    vectors.assign(factor[size, :size], -factor[size, size], slots[SOLVED, :size])
    vectors.assign(slots[OUTER, :size], 0.0, slots[SOLVED, :size])
    vectors.set_column(factor, size, slots[OUTER, :size])
    active.counts[SIZE] += 1


def _move_slot(active: ActiveSet, source: int, target: int) -> None:
    active.features[target] = active.features[source]
    for row in range(KEPT_ROWS):
        active.slots[row, target] = active.slots[row, source]


def remove(active: ActiveSet, slot: int) -> None:
    """The first slot outside the factor stays the first, unless it is the one to go."""
    size, count, factor = active.counts[SIZE], active.counts[COUNT], active.factor
    if active.features[slot] >= 0:
        active.barred[active.features[slot]] = 0.0
    active.counts[COUNT] -= 1
    if slot >= size:
        _move_slot(active, count - 1, slot)
        return
    # Reflect W so that only its last row involves this slot, and drop that row.
    last, normal, image = size - 1, active.slots[INNER, :size], active.slots[OUTER, :size]
    vectors.get_column(normal, factor, slot)
    normal[last] += math.copysign(math.sqrt(vectors.dot(normal, normal)), normal[last])
    vectors.transposed_factor_times(image, active, normal)
    vectors.assign(image, 2 / vectors.dot(normal, normal), image)
    vectors.subtract_outer(factor, normal, image)
    vectors.get_column(normal, factor, last)
    vectors.set_column(factor, slot, normal)
    active.counts[SIZE] -= 1
    _move_slot(active, last, slot)
    if count > size:
        _move_slot(active, size, last)
        _move_slot(active, count - 1, size)


def bring_forward(active: ActiveSet, slot: int) -> None:
    """Make it the first outside the factor."""
    size, spare = active.counts[SIZE], active.counts[COUNT]
    _move_slot(active, size, spare)
    _move_slot(active, slot, size)
    _move_slot(active, spare, slot)


def remove_stopped(active: ActiveSet) -> bool:
    """Drop the slots at zero, and hold those at a bound outside the factor. True if any was."""
    counts, size, count = active.counts, active.counts[SIZE], active.counts[COUNT]
    while True:
        slot = vectors.first_zero(active.slots[X, : counts[COUNT]])
        if slot < 0:
            break
        remove(active, slot)
    while True:
        slot = vectors.first_slot(active.slots, 0, counts[SIZE], True)
        if slot < 0:
            return counts[SIZE] < size or counts[COUNT] < count
        feature = active.features[slot]
        _move_slot(active, slot, counts[COUNT])
        counts[COUNT] += 1
        remove(active, slot)
        active.barred[feature] = math.inf
