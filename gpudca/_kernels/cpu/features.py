"""The feature side of a pDCAe step, and a penalty's formulas on a vector.

`table` has the rows of `table.py`. All vectors are float64, but for a gradient from a product.
"""

import math

from ..._arrays.ops import Array
from ..._penalties.sparse_regulariser import SparseRegulariser
from ..._penalties.thresholded import Coupling
from ..table import ANCHOR, ANCHOR_GRADIENT, METRIC, SCALE, THRESHOLD, WEIGHT
from . import formulas
from .formulas import BLOCK
from .jit import Kernel, helper
from .primitives import operate

_BY_NORM, _BY_RANK = int(Coupling.NORM), int(Coupling.RANK)
#: A program of λⱼ, xⱼ and the coupling's share, and its values; λ; the coupling and its free count.
Formula = tuple[Array, Array, float, int, int]


def subgradient_of(penalty: SparseRegulariser) -> Formula:
    code, values = formulas.machine(penalty.subgradient_program())
    return code, values, penalty.lam, int(penalty.coupling), penalty.free_count


@helper
def _is_among_largest(weights: Array, x: Array, j: int, count: int) -> bool:
    """Ties go to the first. This is for short vectors: for long ones, select."""
    own, ahead = weights[j] * abs(x[j]), 0
    for i in range(len(x)):
        other = weights[i] * abs(x[i])
        ahead += (other > own) | ((other == own) & (i < j))
    return ahead < count


@helper
def evaluate(formula: Formula, weights: Array, x: Array, out: Array) -> None:
    code, values, lam, coupling, free_count = formula
    squares = 0.0
    for j in range(len(x) if coupling == _BY_NORM else 0):
        squares += (weights[j] * x[j]) * (weights[j] * x[j])
    inverse_norm = 1 / math.sqrt(squares) if squares > 0 else 0.0
    for start in range(0, len(x), BLOCK):
        count = min(BLOCK, len(x) - start)
        for i in range(count):
            weight, entry = weights[start + i], x[start + i]
            values[0, i], values[1, i] = lam * weight, entry
            values[2, i] = weight * abs(entry) * inverse_norm
        for i in range(count if coupling == _BY_RANK else 0):
            values[2, i] = _is_among_largest(weights, x, start + i, free_count)
        for k in range(len(code)):
            operate(code[k, 0], values, (code[k, 1], code[k, 2], code[k, 3], code[k, 4]), count)
        for i in range(count):
            out[start + i] = values[len(values) - 1, i]


@helper
def shrink(v: float, threshold: float, positive: bool) -> float:
    if v < -threshold and not positive:
        return v + threshold
    return 0.0 if v <= threshold else v - threshold  # NaN stays NaN


@Kernel
def plan(
    formula: Formula,
    table: Array,
    x: Array,
    y: Array,
    xi: Array,
    has_xi: bool,
    L: float,
    ridge: float,
    planned: Array,
) -> None:
    """Rows (centre, step, threshold) such that x⁺ⱼ = shrink(centreⱼ − stepⱼ·gradientⱼ)."""
    if not has_xi:
        evaluate(formula, table[WEIGHT], x, xi)
    for j in range(len(y)):
        step = table[METRIC, j] / L
        damping = 1 / (1 + step * ridge)
        planned[j, 0] = damping * (y[j] - step * (table[ANCHOR_GRADIENT, j] - xi[j]))
        planned[j, 1] = damping * step
        planned[j, 2] = damping * step * table[THRESHOLD, j]


@helper
def advance(planned: Array, j: int, gradient: float, positive: bool) -> float:
    return shrink(planned[j, 0] - planned[j, 1] * gradient, planned[j, 2], positive)


@Kernel
def measure(table: Array, new: Array, x: Array, y: Array, L: float, out: Array) -> None:
    """The sums over the features, in the order of `Sums` from `distance` on."""
    distance = restart = moved = size = gap = 0.0
    for j in range(len(x)):
        d, move, offset = new[j] - y[j], new[j] - x[j], new[j] - table[ANCHOR, j]
        weight = 1 / table[METRIC, j]
        distance += weight * d * d
        restart -= weight * d * move
        moved += move * move
        size += weight * offset * offset
        gap = max(gap, weight * abs(d) / table[SCALE, j])
    out[0], out[1], out[2], out[3], out[4] = distance, restart, moved, size, gap * L
