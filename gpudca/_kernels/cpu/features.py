"""The feature side of a pDCAe step, and coordinate descent on a quadratic model.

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

#: Overshooting still descends while the sign holds, and is quicker with correlated columns.
_RELAXATION = 1.6
_BY_NORM, _BY_RANK = int(Coupling.NORM), int(Coupling.RANK)
#: The program of ξ and its values; λ; the coupling.
Subgradient = tuple[Array, Array, float, int]


def subgradient_of(penalty: SparseRegulariser) -> Subgradient:
    code, values = formulas.machine(penalty.subgradient_program())
    return code, values, penalty.lam, int(penalty.coupling)


@helper
def _subgradient(formula: Subgradient, weights: Array, x: Array, xi: Array) -> None:
    """Write ξ(x) into `xi`; but a ranking needs a selection, so there the caller has done it."""
    code, values, lam, coupling = formula
    if coupling == _BY_RANK:
        return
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
        for k in range(len(code)):
            operate(code[k, 0], values, (code[k, 1], code[k, 2], code[k, 3], code[k, 4]), count)
        for i in range(count):
            xi[start + i] = values[len(values) - 1, i]


@helper
def shrink(v: float, threshold: float, positive: bool) -> float:
    if v < -threshold and not positive:
        return v + threshold
    return 0.0 if v <= threshold else v - threshold  # NaN stays NaN


@Kernel
def plan(
    formula: Subgradient,
    table: Array,
    x: Array,
    y: Array,
    xi: Array,
    L: float,
    ridge: float,
    planned: Array,
) -> None:
    """Rows (centre, step, threshold) such that x⁺ⱼ = shrink(centreⱼ − stepⱼ·gradientⱼ)."""
    _subgradient(formula, table[WEIGHT], x, xi)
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
    """The sums over the features, in the order of `Sums`."""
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


@Kernel
def descend(
    formula: Subgradient,
    table: Array,
    model: tuple[Array, float, bool],
    x: Array,
    gradient: Array,
    xi: Array,
    goal: float,
    most: int,
) -> None:
    """Sweeps of the DC step taken one coordinate at a time, in place."""
    hessian, ridge, positive = model
    for sweep in range(most):
        _subgradient(formula, table[WEIGHT], x, xi)
        gap = 0.0
        for j in range(len(x)):
            curvature = hessian[j, j] + ridge
            if curvature <= 0:
                continue
            v = hessian[j, j] * x[j] - gradient[j] + xi[j]
            new = shrink(v, table[THRESHOLD, j], positive) / curvature
            further = x[j] + _RELAXATION * (new - x[j])
            if sweep > 0 and new * x[j] > 0 and further * x[j] > 0:
                new = further
            change = new - x[j]
            if change != 0:
                x[j], row = new, hessian[j]
                gap = max(gap, abs(change) * curvature / table[SCALE, j])
                for i in range(len(x)):
                    gradient[i] += change * row[i]
        if gap <= goal:
            break
