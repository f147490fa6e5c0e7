"""The method's operations on whole vectors. Each has a compiled twin, so none returns an array."""

import math
from typing import Any

import numpy as np

from ..._arrays.ops import Array
from .records import DIRECTION, HIGH, LOW, THRESHOLD, ActiveSet, Penalty, Quadratic, X


def dot(a: Array, b: Array) -> float:
    return a @ b


def size_of(lengths: Array, x: Array) -> float:
    """Σ lengthsᵢ·|xᵢ|."""
    return lengths @ np.abs(x)


def worst(slope: Array, scale: Array) -> float:
    return (np.abs(slope) / scale).max(initial=0.0)


def assign(out: Array, factor: float, a: Array) -> None:
    np.multiply(a, factor, out=out)


def add(out: Array, factor: float, a: Array) -> None:
    out += factor * a


def gather(out: Array, values: Array, index: Array) -> None:
    out[:] = values[index]


def scatter(out: Array, values: Array, index: Array) -> None:
    """Zero everywhere else."""
    out[:] = 0
    out[index] = values


def count_positive(values: Array) -> int:
    return int(np.count_nonzero(values > 0))


def first_zero(x: Array) -> int:
    """Its place, or −1."""
    return -1 if x.all() else int(np.abs(x).argmin())


def line_dots(out: Array, lines: Array, index: Array, v: Array) -> None:
    out[:] = (lines @ v)[index] if 2 * len(index) > len(lines) else lines[index] @ v


def add_lines(out: Array, lines: Array, index: Array, factors: Array) -> None:
    out += factors @ lines[index]


def gram_gradients(out: Array, loss: Quadratic, index: Array, features: Array, x: Array) -> None:
    """Those of the features `index`, where only `features` are not zero."""
    out[:] = loss.base[index] + loss.lines[index[:, None], features] @ x


def solve(out: Array, active: ActiveSet, v: Array) -> float:
    """out = G⁻¹v, which may overwrite v. Returns vᵀG⁻¹v."""
    factor = active.factor[: len(v), : len(v)]
    inner = factor @ v
    out[:] = inner @ factor
    return inner @ inner


def transposed_factor_times(out: Array, active: ActiveSet, v: Array) -> None:
    out[:] = v @ active.factor[: len(v), : len(v)]


def subtract_outer(matrix: Array, left: Array, right: Array) -> None:
    matrix[: len(left), : len(right)] -= left[:, None] * right


def get_column(out: Array, matrix: Array, j: int) -> None:
    out[:] = matrix[: len(out), j]


def set_column(matrix: Array, j: int, values: Array) -> None:
    matrix[: len(values), j] = values


def _stops(slots: Array, count: int) -> tuple[Array, Array]:
    """Where each slot meets a kink of the penalty or a bound, and after how long a step."""
    x, direction = slots[X, :count], slots[DIRECTION, :count]
    bounds = np.where(direction < 0, slots[LOW, :count], slots[HIGH, :count])
    stops = np.where((x * direction < 0) & (slots[THRESHOLD, :count] > 0), 0.0, bounds)
    return stops, np.where(direction != 0, (stops - x) / direction, math.inf)


def reach(slots: Array, count: int) -> float:
    """How far X can go along DIRECTION."""
    return _stops(slots, count)[1].min(initial=math.inf)


def advance(slots: Array, count: int, step: float) -> None:
    """X += step·DIRECTION, exactly onto the stop where that is as far as an entry can `reach`."""
    stops, steps = _stops(slots, count)
    moved = slots[X, :count] + step * slots[DIRECTION, :count]
    slots[X, :count] = np.where(steps <= step, stops, moved)


def first_slot(slots: Array, start: int, stop: int, at_bound: bool) -> int:
    """That is at a bound, or that is not; −1 if there is none."""
    x = slots[X, start:stop]
    found = ((x <= slots[LOW, start:stop]) | (x >= slots[HIGH, start:stop])) == at_bound
    return start + int(found.argmax()) if found.any() else -1


def add_signs(out: Array, x: Array, thresholds: Array) -> None:
    out += np.sign(x) * thresholds


def _at(penalty: Penalty, lam: float, weights: Array) -> Any:
    return penalty.formulas.with_weights(lam, weights)


def subgradient(out: Array, penalty: Penalty, lam: float, weights: Array, x: Array) -> None:
    if len(x):
        out[:] = _at(penalty, lam, weights).subgradient(x)


def terms(out: Array, penalty: Penalty, lam: float, weights: Array, x: Array) -> float:
    """What each entry adds to the penalty; and their sum."""
    out[:] = _at(penalty, lam, weights).terms(x)
    return out.sum()


def strongest(
    active: ActiveSet, count: int, features: tuple[Array, ...], bars: Any
) -> tuple[int, int, float, float]:
    """The candidate that gains most by entering, or −1; how many stay; its gradient; its gap.

    `features` are the thresholds, scales, lengths and bounds; spare[0] has the gradients.
    `bars` are the share of its threshold that a candidate must beat to enter, and to stay; then
    what it must beat beyond that, in its scale and in its length.
    """
    index, gradient = active.candidates[:count], active.spare[0, :count]
    thresholds, scales, lengths, lows, highs = (values[index] for values in features)
    to_enter, to_stay, goal, noise = bars
    pressure = np.where(np.where(gradient > 0, lows, highs) != 0, np.abs(gradient), 0.0)
    excess = pressure - to_enter * thresholds - active.barred[index]
    gains = np.where(excess > goal * scales + noise * lengths, excess / lengths, 0.0)
    best = int(gains.argmax()) if count else 0
    found = int(index[best]) if count and gains[best] > 0 else -1
    staying = index[(pressure >= to_stay * thresholds) & (pressure > 0)]
    active.candidates[: len(staying)] = staying
    if found < 0:
        return -1, len(staying), 0.0, 0.0
    return found, len(staying), gradient[best], excess[best] / scales[best]


def explained(out: Array, active: ActiveSet, lines: Array, is_gram: bool, size: int) -> None:
    """For each candidate, the part of its squared length that the first `size` slots explain."""
    own, others = lines[active.features[:size]], active.candidates[: len(out)]
    cross = own[:, others] if is_gram else own @ lines[others].T
    out[:] = ((active.factor[:size, :size] @ cross) ** 2).sum(axis=0)


def refits(active: ActiveSet, count: int, lengths: Array, limits: tuple[float, float]) -> int:
    """Keep the candidates whose unexplained share is within `limits`, and say how many.

    spare[0] has their gradients and spare[1] what is `explained`. Afterwards spare[0] has the size
    of each in a refit, and spare[1] what that takes off the loss.
    """
    index, (gradient, part) = active.candidates[:count], active.spare[:2, :count]
    whole = lengths[index] ** 2
    rest = whole - part
    kept = (rest > limits[0] * whole) & (rest < limits[1] * whole) & (active.barred[index] == 0)
    sizes, count = -gradient[kept] / rest[kept], int(kept.sum())
    active.spare[:2, :count] = sizes, -0.5 * sizes * gradient[kept]
    active.candidates[:count] = index[kept]
    return count


def argmax(values: Array) -> int:
    return int(values.argmax())
