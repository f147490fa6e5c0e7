"""Many targets on one matrix, advanced together: pDCAe with a problem in each row.

Every product is one of two matrices. Each row has its own step, momentum and stage of λ, which stay
on the device. The host looks every few iterations, and takes the finished rows out.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import ops
from ..._arrays.ops import Array
from ..._arrays.place import Place, to_numpy
from ..._problem.data_term import DataTerm
from ..._problem.problem import stationarity_scale
from ..._problem.working_set import SparseProblem
from ..base import Task
from ..pdcae import DECAY, MARGIN, MOST_RAISE, RAISE
from . import tuning


class Many(NamedTuple):
    """A problem in each row."""

    targets: Array
    offsets: Array | None
    #: Of the loss at x = 0, and the `gradient_scale` that follows from them.
    gradients: Array
    gradient_scales: Array
    starts: Array | None

    def rows(self, index: Array) -> "Many":
        return Many(*(ops.take(part, index) for part in self))

    def flat(self, data: DataTerm) -> DataTerm:
        """`data` for all rows, one after another."""
        xp = ops.namespace(self.targets)
        weights = None if data.weights is None else data.weights + 0 * self.targets
        parts = {"target": self.targets, "offset": self.offsets, "weights": weights}
        flat: dict[str, Any] = {
            name: v if v is None else xp.reshape(v, (-1,)) for name, v in parts.items()
        }
        return dataclasses.replace(data, **flat)

    def starting_lams(self, problem: SparseProblem) -> Array:
        """About where each leaves zero; but the problem's own λ, for a start that is given."""
        xp, lam = ops.namespace(self.gradients), problem.penalty.lam
        if self.starts is not None:
            return lam + 0 * self.gradients[:, 0]
        thresholds = problem.penalty.thresholds + 0 * problem.squares
        ratios = abs(self.gradients) / xp.where(thresholds > 0, thresholds, math.inf)
        return lam * ops.at_least(xp.max(ratios, axis=1), 1.0)


class _Rows(NamedTuple):
    x: Array
    z: Array
    x_before: Array
    z_before: Array
    #: The rest are columns.
    intercept_move: Array
    intercept: Array
    L: Array
    theta: Array
    lam: Array
    gap: Array


def _iterate(problem: SparseProblem, many: Many, data: DataTerm, now: _Rows) -> _Rows:
    xp, operator = ops.namespace(now.x), problem.operator
    penalty, squares = problem.penalty.at_rows(now.lam[:, 0]), ops.nonzero_or_one(problem.squares)

    def total(rows: Array) -> Array:
        return xp.sum(xp.reshape(rows, (now.x.shape[0], -1)), axis=1, keepdims=True)

    theta = (1 + xp.sqrt(1 + 4 * now.theta**2)) / 2
    beta = (now.theta - 1) / theta
    y, z_y = now.x + beta * (now.x - now.x_before), now.z + beta * (now.z - now.z_before)
    residual = data.residual(flat := xp.reshape(z_y, (-1,)))
    gradient = operator.rmatmat(xp.reshape(residual, z_y.shape))
    is_last = now.lam <= problem.penalty.lam
    if penalty.is_concave:
        keeps_concave = problem.penalty.for_continuation(1.0).is_concave
        gradient = gradient - ops.cast(is_last | keeps_concave, y.dtype) * penalty.subgradient(
            now.x
        )
    step = 1 / (now.L * squares)
    x = problem.tidy(penalty.convex_prox(y - step * gradient, step))
    scaled, z = (d := x - y) * squares, operator.matmat(x)
    distance, intercept = total(scaled * d), now.intercept
    if data.has_intercept:
        change = -total(residual) / (now.L * data.total_weight)
        intercept = intercept + beta * now.intercept_move + change
        z, distance = z + intercept, distance + data.total_weight * change**2

    needed = 2 * total(data.divergences(xp.reshape(z, (-1,)), flat, residual))
    needed = needed / ops.nonzero_or_one(distance)
    accepted = needed <= now.L
    needed = xp.where(needed < MOST_RAISE * now.L, MARGIN * needed, MOST_RAISE * now.L)
    L = xp.where(accepted, DECAY * now.L, xp.maximum(RAISE * now.L, needed))
    scale = stationarity_scale(penalty.thresholds, many.gradient_scales)
    gap = now.L * xp.max(abs(scaled) / scale, axis=1, keepdims=True)
    lower = ops.at_least(tuning.STAGE_RATIO * now.lam, problem.penalty.lam)
    lam, gap = xp.where(gap < tuning.STAGE_TOL, lower, now.lam), xp.where(is_last, gap, math.inf)
    theta = xp.where(total(scaled * (x - now.x)) < 0, 1.0, theta)
    new = _Rows(x, z, now.x, now.z, intercept - now.intercept, intercept, L, theta, lam, gap)
    pairs = zip(new, now._replace(L=L), strict=True)
    return _Rows(*(xp.where(accepted, one, other) for one, other in pairs))


def _gaps(problem: SparseProblem, many: Many, now: _Rows) -> np.ndarray:
    """The steps' own estimates leave out that ξ has moved since they took it."""
    penalty, gaps = problem.penalty, now.gap[:, 0]
    if penalty.is_concave:
        lag = abs(penalty.subgradient(now.x) - penalty.subgradient(now.x_before))
        scale = stationarity_scale(penalty.thresholds, many.gradient_scales)
        gaps = gaps + ops.namespace(lag).max(lag / scale, axis=1)
    return to_numpy(gaps)


def advance_together(task: Task, many: Many) -> tuple[np.ndarray, np.ndarray]:
    """Each row's point and iterations, on the host. A slow row is handed back unfinished."""
    problem = task.problem
    assert isinstance(problem, SparseProblem)
    x = 0 * many.gradients if many.starts is None else many.starts
    z, zero = problem.operator.matmat(x), 0 * x[:, :1]
    lam = ops.at_least(tuning.STAGE_RATIO * many.starting_lams(problem), problem.penalty.lam)
    L = zero + problem.data.curvature_bound
    now = _Rows(x, z, x, z, zero, zero, L, zero + 1, lam[:, None], zero + math.inf)
    xs, counts = np.zeros(x.shape), np.zeros(x.shape[0], np.int64)
    running, done, data = np.arange(len(xs)), 0, many.flat(problem.data)
    while len(running):
        most = min(task.allowance(), tuning.BATCH_ITERATIONS)
        for _ in range(max(0, min(tuning.BATCH_LOOK, most - done))):
            now, done = _iterate(problem, many, data, now), done + 1
        goes_on = ~(_gaps(problem, many, now) <= tuning.BATCH_SAFETY * task.gap_tol) & (done < most)
        if goes_on.all():
            continue
        finished, kept = (Place.of(x).put(np.flatnonzero(mask)) for mask in (~goes_on, goes_on))
        xs[running[~goes_on]], counts[running[~goes_on]] = to_numpy(ops.take(now.x, finished)), done
        if len(running := running[goes_on]):
            now, many = _Rows(*(ops.take(part, kept) for part in now)), many.rows(kept)
            data = many.flat(problem.data)
    return xs, counts
