"""The active-set method's operations on vectors, as loops. Each stands in for its namesake."""

import math
from typing import Any

from ..._arrays.ops import Array
from ..._solvers.active_set import vectors
from ..._solvers.active_set.records import (
    DIRECTION,
    HIGH,
    INNER,
    LOW,
    THRESHOLD,
    ActiveSet,
    Penalty,
    Quadratic,
    X,
)
from . import passes
from .features import evaluate
from .jit import helper, in_place_of
from .primitives import dot_and_add

twin = in_place_of(vectors)


@twin
def dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@twin
def size_of(lengths: Array, x: Array) -> float:
    total = 0.0
    for i in range(len(x)):
        total += lengths[i] * abs(x[i])
    return total


@twin
def worst(slope: Array, scale: Array) -> float:
    largest = 0.0
    for i in range(len(slope)):
        if not abs(slope[i]) <= largest * scale[i]:
            largest = abs(slope[i]) / scale[i]
    return largest


@twin
def assign(out: Array, factor: float, a: Array) -> None:
    for i in range(len(out)):
        out[i] = factor * a[i]


@twin
def add(out: Array, factor: float, a: Array) -> None:
    for i in range(len(out)):
        out[i] += factor * a[i]


@twin
def gather(out: Array, values: Array, index: Array) -> None:
    for i in range(len(out)):
        out[i] = values[index[i]]


@twin
def scatter(out: Array, values: Array, index: Array) -> None:
    for j in range(len(out)):
        out[j] = 0.0
    for i in range(len(index)):
        out[index[i]] = values[i]


@twin
def count_positive(values: Array) -> int:
    count = 0
    for i in range(len(values)):
        count += values[i] > 0
    return count


@twin
def first_zero(x: Array) -> int:
    for i in range(len(x)):
        if x[i] == 0:
            return i
    return -1


@twin
def line_dots(out: Array, lines: Array, index: Array, v: Array) -> None:
    passes.dot_lines(lines, index, 0, len(index), v, out)


@twin
def add_lines(out: Array, lines: Array, index: Array, factors: Array) -> None:
    passes.combine_lines(lines, index, 0, len(index), factors, out)


@twin
def gram_gradients(out: Array, loss: Quadratic, index: Array, features: Array, x: Array) -> None:
    vectors.gather(out, loss.base, index)
    for slot in range(len(features)):
        line, factor = loss.lines[features[slot]], x[slot]
        for i in range(len(out)):
            out[i] += factor * line[index[i]]


@twin
def solve(out: Array, active: ActiveSet, v: Array) -> float:
    """Each row of the factor is added in while it is still in cache from its dot."""
    size, power = len(v), 0.0
    total, rows, factors = active.slots[INNER, :size], (0, 0, 0, 0), (0.0, 0.0, 0.0, 0.0)
    for i in range(size):
        total[i] = 0.0
    for k in range(0, size, 4):
        last = size - 1
        reads = (k, min(k + 1, last), min(k + 2, last), min(k + 3, last))
        a, b, c, d = dot_and_add(active.factor, reads, v, rows, factors, total, (0,), size)
        b, c, d = b * (k + 1 < size), c * (k + 2 < size), d * (k + 3 < size)
        rows, factors, power = reads, (a, b, c, d), power + a * a + b * b + c * c + d * d
    dot_and_add(active.factor, (), v, rows, factors, total, (0,), size)
    vectors.assign(out, 1.0, total)
    return power


@twin
def transposed_factor_times(out: Array, active: ActiveSet, v: Array) -> None:
    for i in range(len(out)):
        out[i] = 0.0
    passes.combine_lines(active.factor, active.order, 0, len(v), v, out)


@twin
def subtract_outer(matrix: Array, left: Array, right: Array) -> None:
    for i in range(len(left)):
        vectors.add(matrix[i, : len(right)], -left[i], right)


@twin
def get_column(out: Array, matrix: Array, j: int) -> None:
    for i in range(len(out)):
        out[i] = matrix[i, j]


@twin
def set_column(matrix: Array, j: int, values: Array) -> None:
    for i in range(len(values)):
        matrix[i, j] = values[i]


@helper
def _stop(slots: Array, i: int) -> tuple[float, float]:
    x, direction = slots[X, i], slots[DIRECTION, i]
    bound = slots[LOW, i] if direction < 0 else slots[HIGH, i]
    stop = 0.0 if x * direction < 0 and slots[THRESHOLD, i] > 0 else bound
    return stop, (stop - x) / direction if direction != 0 else math.inf


@twin
def reach(slots: Array, count: int) -> float:
    nearest = math.inf
    for i in range(count):
        nearest = min(nearest, _stop(slots, i)[1])
    return nearest


@twin
def advance(slots: Array, count: int, step: float) -> None:
    for i in range(count):
        stop, reached_at = _stop(slots, i)
        slots[X, i] = stop if reached_at <= step else slots[X, i] + step * slots[DIRECTION, i]


@twin
def first_slot(slots: Array, start: int, stop: int, at_bound: bool) -> int:
    for i in range(start, stop):
        if (slots[X, i] <= slots[LOW, i] or slots[X, i] >= slots[HIGH, i]) == at_bound:
            return i
    return -1


@twin
def add_signs(out: Array, x: Array, thresholds: Array) -> None:
    for i in range(len(x)):
        out[i] += math.copysign(thresholds[i], x[i]) if x[i] != 0 else 0.0


@twin
def subgradient(out: Array, penalty: Penalty, lam: float, weights: Array, x: Array) -> None:
    code, values, _, _, coupling = penalty.formulas
    evaluate((code, values, lam, coupling, penalty.free_count), weights, x, out)


@twin
def terms(out: Array, penalty: Penalty, lam: float, weights: Array, x: Array) -> float:
    _, _, code, values, coupling = penalty.formulas
    evaluate((code, values, lam, coupling, penalty.free_count), weights, x, out)
    total = 0.0
    for i in range(len(out)):
        total += out[i]
    return total


@twin
def strongest(
    active: ActiveSet, count: int, features: tuple[Array, ...], bars: Any
) -> tuple[int, int, float, float]:
    (thresholds, scales, lengths, lows, highs), (to_enter, to_stay, goal, noise) = features, bars
    found, staying, best_gain, best_gradient, gap = -1, 0, 0.0, 0.0, 0.0
    for i in range(count):
        j, gradient = active.candidates[i], active.spare[0, i]
        pressure = abs(gradient)
        if pressure >= to_stay * thresholds[j] and (lows[j] if gradient > 0 else highs[j]) != 0:
            active.candidates[staying] = j
            staying += 1
            excess = pressure - to_enter * thresholds[j] - active.barred[j]
            if excess > max(goal * scales[j] + noise * lengths[j], best_gain * lengths[j]):
                found, best_gradient = j, gradient
                best_gain, gap = excess / lengths[j], excess / scales[j]
    return found, staying, best_gradient, gap


@twin
def explained(out: Array, active: ActiveSet, lines: Array, is_gram: bool, size: int) -> None:
    cross, image, own = active.spare[2, :size], active.spare[3, :size], active.features[:size]
    for i in range(len(out)):
        line = lines[active.candidates[i]]
        if is_gram:
            vectors.gather(cross, line, own)
        else:
            vectors.line_dots(cross, lines, own, line)
        vectors.line_dots(image, active.factor, active.order[:size], cross)
        out[i] = vectors.dot(image, image)


@twin
def refits(active: ActiveSet, count: int, lengths: Array, limits: tuple[float, float]) -> int:
    kept, spare = 0, active.spare
    for i in range(count):
        j, gradient = active.candidates[i], spare[0, i]
        whole = lengths[j] * lengths[j]
        rest = whole - spare[1, i]
        if limits[0] * whole < rest < limits[1] * whole and active.barred[j] == 0:
            active.candidates[kept] = j
            spare[0, kept], spare[1, kept] = -gradient / rest, 0.5 * gradient * gradient / rest
            kept += 1
    return kept


@twin
def argmax(values: Array) -> int:
    best = 0
    for i in range(len(values)):
        best = i if values[i] > values[best] else best
    return best
