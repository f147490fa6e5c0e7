"""Many targets on a GPU, advanced together: pDCAe with a problem in each row.

Every product is one of two matrices. Each row has its own step, momentum and stage of λ, which stay
on the device. The host looks every few iterations, and takes the finished rows out.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import ops
from ..._arrays.ops import Array
from ..._arrays.place import Place, like, to_numpy
from ..._problem.data_term import DataTerm
from ..._problem.problem import stationarity_scale
from ..._problem.working_set import SparseProblem
from ..base import Answers, Table, Task
from ..newton.plan import STAGE_TOL, schedule
from ..pdcae import DECAY, MARGIN, MOST_RAISE, RAISE
from . import tuning
from .starts import starting_lams

#: Each stage goes this much further, so that rounding leaves none just above the last.
_NUDGE = 1e-4


def flat(data: DataTerm, table: Table) -> DataTerm:
    """`data` for all targets, one after another."""
    xp = ops.namespace(table.targets)
    weights = None if data.weights is None else data.weights + 0 * table.targets
    parts = {"target": table.targets, "offset": table.offsets, "weights": weights}
    vectors: dict[str, Any] = {
        name: v if v is None else xp.reshape(v, (-1,)) for name, v in parts.items()
    }
    return dataclasses.replace(data, **vectors)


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
    last_lam: Array
    stage_factor: Array
    kkt: Array


def _iterate(problem: SparseProblem, table: Table, data: DataTerm, now: _Rows) -> _Rows:
    xp, operator = ops.namespace(now.x), problem.operator
    penalty, squares = problem.penalty.at_rows(now.lam[:, 0]), ops.nonzero_or_one(problem.squares)

    def total(rows: Array) -> Array:
        return xp.sum(xp.reshape(rows, (now.x.shape[0], -1)), axis=1, keepdims=True)

    theta = (1 + xp.sqrt(1 + 4 * now.theta**2)) / 2
    beta = (now.theta - 1) / theta
    y, z_y = now.x + beta * (now.x - now.x_before), now.z + beta * (now.z - now.z_before)
    predictors = xp.reshape(z_y, (-1,))
    residual = data.residual(predictors)
    gradient = operator.rmatmat(xp.reshape(residual, z_y.shape))
    is_last = now.lam <= now.last_lam
    if penalty.is_concave:
        keeps_concave = problem.penalty.for_continuation(1.0).is_concave
        gradient = gradient - ops.cast(is_last | keeps_concave, y.dtype) * penalty.subgradient(
            now.x
        )
    step = 1 / (now.L * squares)
    x = problem.tidy(penalty.convex_prox(y - step * gradient, step))
    scaled, z = (x - y) * squares, operator.matmat(x)
    distance, intercept = total(scaled * (x - y)), now.intercept
    if data.has_intercept:
        change = -total(residual) / (now.L * data.total_weight)
        intercept = intercept + beta * now.intercept_move + change
        z, distance = z + intercept, distance + data.total_weight * change**2

    needed = 2 * total(data.divergences(xp.reshape(z, (-1,)), predictors, residual))
    needed = needed / ops.nonzero_or_one(distance)
    accepted = needed <= now.L
    needed = xp.where(needed < MOST_RAISE * now.L, MARGIN * needed, MOST_RAISE * now.L)
    L = xp.where(accepted, DECAY * now.L, xp.maximum(RAISE * now.L, needed))
    scale = stationarity_scale(penalty.thresholds, table.gradient_scales)
    kkt = now.L * xp.max(abs(scaled) / scale, axis=1, keepdims=True)
    lower = xp.maximum(now.stage_factor * now.lam, now.last_lam)
    lam, kkt = xp.where(kkt < STAGE_TOL, lower, now.lam), xp.where(is_last, kkt, math.inf)
    theta = xp.where(total(scaled * (x - now.x)) < 0, 1.0, theta)
    move = intercept - now.intercept
    new = _Rows(
        x, z, now.x, now.z, move, intercept, L, theta, lam, now.last_lam, now.stage_factor, kkt
    )
    pairs = zip(new, now._replace(L=L), strict=True)
    return _Rows(*(xp.where(accepted, one, other) for one, other in pairs))


def _kkts(problem: SparseProblem, table: Table, now: _Rows) -> np.ndarray:
    """The steps' own estimates leave out that ξ has moved since they took it."""
    penalty, kkts = problem.penalty.at_rows(now.last_lam[:, 0]), now.kkt[:, 0]
    if penalty.is_concave:
        lag = abs(penalty.subgradient(now.x) - penalty.subgradient(now.x_before))
        scale = stationarity_scale(penalty.thresholds, table.gradient_scales)
        kkts = kkts + ops.namespace(lag).max(lag / scale, axis=1)
    return to_numpy(kkts)


def advance_together(task: Task, table: Table) -> Answers:
    """A slow row is handed back unfinished."""
    problem = task.problem
    assert isinstance(problem, SparseProblem)
    x = 0 * table.gradients if table.starts is None else table.starts
    z, zero = problem.operator.matmat(x), 0 * x[:, :1]
    highs = starting_lams(problem, table)
    counts, factors = schedule(highs, table.lams)
    factors = factors * (1 - _NUDGE)
    lam = np.where(counts > 0, factors * highs, table.lams)
    L = zero + problem.data.curvature_bound
    strengths = (like(column[:, None], zero) for column in (lam, table.lams, factors))
    now = _Rows(x, z, x, z, zero, zero, L, zero + 1, *strengths, zero + math.inf)  # type: ignore[call-arg]
    xs, counts = np.zeros(x.shape), np.zeros(x.shape[0], np.int64)
    running, done, data = np.arange(len(xs)), 0, flat(problem.data, table)
    while len(running):
        most = min(task.allowance(), table.max_iter, tuning.BATCH_ITERATIONS)
        for _ in range(max(0, min(tuning.BATCH_LOOK, most - done))):
            now, done = _iterate(problem, table, data, now), done + 1
        goes_on = ~(_kkts(problem, table, now) <= tuning.BATCH_SAFETY * task.kkt_tol) & (
            done < most
        )
        if goes_on.all():
            continue
        finished, kept = (Place.of(x).put(np.flatnonzero(mask)) for mask in (~goes_on, goes_on))
        xs[running[~goes_on]], counts[running[~goes_on]] = to_numpy(ops.take(now.x, finished)), done
        running = running[goes_on]
        if len(running):
            now = _Rows(*(ops.take(part, kept) for part in now))
            table = table.rows(np.flatnonzero(goes_on))
            data = flat(problem.data, table)
    return Answers(xs, np.zeros((len(xs), 1)), counts)
