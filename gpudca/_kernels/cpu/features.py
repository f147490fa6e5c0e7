"""The feature side of a pDCAe step.

`table` has the rows of `table.py`. All vectors are float64, but for a gradient from a product.
"""

from ..._arrays import Array
from ..._solvers.newton.features import PenaltyFormulas
from ..table import ANCHOR, ANCHOR_GRADIENT, METRIC, RIDGE, SCALE, THRESHOLD, WEIGHT
from . import formulas as formulas  # it registers its fused implementation
from .jit import Kernel


def shrink(v: float, threshold: float, positive: bool) -> float:
    if v < -threshold and not positive:
        return v + threshold
    return 0.0 if v <= threshold else v - threshold  # NaN stays NaN


@Kernel
def plan(
    penalty: PenaltyFormulas,
    table: Array,
    x: Array,
    y: Array,
    xi: Array,
    has_xi: bool,
    L: float,
    planned: Array,
) -> None:
    """Rows (centre, step, threshold) such that x⁺ⱼ = shrink(centreⱼ − stepⱼ·gradientⱼ)."""
    if not has_xi:
        penalty.subgradient(xi, table[WEIGHT], x)
    for j in range(len(y)):
        step = table[METRIC, j] / L
        damping = 1 / (1 + step * table[RIDGE, j])
        planned[j, 0] = damping * (y[j] - step * (table[ANCHOR_GRADIENT, j] - xi[j]))
        planned[j, 1] = damping * step
        planned[j, 2] = damping * step * table[THRESHOLD, j]


def advance(planned: Array, j: int, gradient: float, positive: bool) -> float:
    return shrink(planned[j, 0] - planned[j, 1] * gradient, planned[j, 2], positive)


@Kernel
def measure(table: Array, new: Array, x: Array, y: Array, L: float, out: Array) -> None:
    """The sums over the features, in the order of `StepSums` from `distance` on."""
    distance = restart = moved = size = kkt = 0.0
    for j in range(len(x)):
        d, move, offset = new[j] - y[j], new[j] - x[j], new[j] - table[ANCHOR, j]
        weight = 1 / table[METRIC, j]
        distance += weight * d * d
        restart -= weight * d * move
        moved += move * move
        size += weight * offset * offset
        kkt = max(kkt, weight * abs(d) / table[SCALE, j])
    out[0], out[1], out[2], out[3], out[4] = distance, restart, moved, size, kkt * L
