"""The feature side of a pDCAe step, and coordinate descent on a quadratic model.

`penalty` is the tuple (kind, lam, shape, positive, ridge), and `table` is from `feature_table`.
"""

import math

import numpy as np

from ..._arrays.ops import Array
from ..table import ANCHOR, METRIC, SCALE, TILT, WEIGHT
from .jit import compiled, helper

L1, L1_L2, LOG, MCP, SCAD, TRANSFORMED, CAPPED, TRIMMED = range(8)
Constants = tuple[int, float, float, bool, float]
_RELAXATION = 1.6


@helper
def _slope(kind: int, shape: float) -> float:
    return 1 / shape if kind == LOG else (shape + 1) / shape if kind == TRANSFORMED else 1.0


@helper
def _subgradient(penalty: Constants, weights: Array, x: Array, xi: Array) -> None:
    """Write ξ(x) into `xi`. Trimmed ℓ1 needs a selection, so its caller has filled `xi` already."""
    kind, strength, shape, _, _ = penalty
    if kind == TRIMMED:
        return
    norm = 0.0
    if kind == L1_L2:
        for j in range(len(x)):
            norm += (weights[j] * x[j]) ** 2
        norm = math.sqrt(norm)
    for j in range(len(x)):
        lam, u, relief = strength * weights[j], abs(np.float64(x[j])), 0.0
        if u == 0:
            relief = 0.0
        elif kind == L1_L2:
            relief = lam * weights[j] * u / norm if norm > 0 else 0.0
        elif kind == LOG:
            relief = lam / shape * u / (u + shape)
        elif kind == MCP:
            relief = min(lam, u / shape)
        elif kind == SCAD:
            relief = min(lam, max(u - lam, 0.0) / (shape - 1))
        elif kind == TRANSFORMED:
            share = u / (shape + u)
            relief = lam * (shape + 1) / shape * share * (2 - share)
        elif kind == CAPPED and u > shape:
            relief = lam
        xi[j] = math.copysign(relief, x[j])


@helper
def shrink(v: float, threshold: float, positive: bool) -> float:
    if v < -threshold and not positive:
        return v + threshold
    return 0.0 if v <= threshold else v - threshold  # NaN stays NaN


@compiled
def plan(
    penalty: Constants, table: Array, x: Array, old: Array, beta: float, step: float, xi: Array
) -> Array:
    """Rows (centre, step, threshold) such that x⁺ⱼ = shrink(centreⱼ − stepⱼ·gradientⱼ)."""
    kind, lam, shape, _, ridge = penalty
    _subgradient(penalty, table[WEIGHT], x, xi)
    planned, threshold = np.empty((len(x), 3)), lam * _slope(kind, shape)
    for j in range(len(x)):
        own = step * table[METRIC, j]
        damping = 1 / (1 + own * ridge)
        y = x[j] + beta * (np.float64(x[j]) - old[j])
        planned[j, 0] = damping * (y - own * (table[TILT, j] - xi[j]))
        planned[j, 1] = damping * own
        planned[j, 2] = damping * own * threshold * table[WEIGHT, j]
    return planned


@helper
def advance(planned: Array, j: int, gradient: float, positive: bool) -> float:
    moved: float = shrink(planned[j, 0] - planned[j, 1] * gradient, planned[j, 2], positive)
    return moved


@compiled
def advance_all(planned: Array, gradient: Array, positive: bool, new: Array) -> None:
    for j in range(len(new)):
        new[j] = advance(planned, j, gradient[j], positive)


@compiled
def measure(
    table: Array, new: Array, x: Array, old: Array, beta: float, step: float
) -> tuple[float, float, float, float, float]:
    """The feature sums, in the order of `Sums`."""
    distance = restart = moved = size = gap = 0.0
    for j in range(len(x)):
        move, shift = np.float64(new[j]) - x[j], new[j] - table[ANCHOR, j]
        d, weight = move - beta * (np.float64(x[j]) - old[j]), 1 / table[METRIC, j]
        distance += weight * d * d
        restart -= weight * d * move
        moved += move * move
        size += weight * shift * shift
        gap = max(gap, weight * abs(d) / table[SCALE, j])
    return distance, restart, moved, size, gap / step


@compiled
def descend(
    penalty: Constants,
    table: Array,
    hessian: Array,
    x: Array,
    gradient: Array,
    xi: Array,
    goal: float,
    most: int,
) -> None:
    """Sweeps of the DC step taken one coordinate at a time, in place."""
    kind, lam, shape, positive, ridge = penalty
    threshold = lam * _slope(kind, shape)
    for sweep in range(most):
        _subgradient(penalty, table[WEIGHT], x, xi)
        gap = 0.0
        for j in range(len(x)):
            bend = hessian[j, j] + ridge
            if bend <= 0:
                continue
            v = hessian[j, j] * x[j] - gradient[j] + xi[j]
            new = shrink(v, threshold * table[WEIGHT, j], positive) / bend
            # Overshooting still descends while the sign holds, and is quicker with correlation.
            further = x[j] + _RELAXATION * (new - x[j])
            if sweep > 0 and new * x[j] > 0 and further * x[j] > 0:
                new = further
            change = new - x[j]
            if change != 0:
                x[j], row = new, hessian[j]
                gap = max(gap, abs(change) * bend / table[SCALE, j])
                for i in range(len(x)):
                    gradient[i] += change * row[i]
        if gap <= goal:
            break
