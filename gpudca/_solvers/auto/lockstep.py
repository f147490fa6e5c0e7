"""Many targets on a GPU, advanced together: pDCAe with a problem in each row.

Every product is one of two matrices. Each row has its own step, momentum and stage of λ, which stay
on the device, so every branch of `_paper/pdcae.py` is a mask here. The host looks every few
iterations, and takes the finished rows out.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Place, like, ops, to_numpy
from ..._paper.pdcae import DECAY, MARGIN, MOST_RAISE, RAISE
from ..._problem import DataTerm, SparseProblem, stationarity_scale
from ..base import Answers, RowLimits, TargetRows, Task
from ..continuation import STAGE_TOL, Plan, starting_lams
from . import tuning


class _Rows(NamedTuple):
    x: Array
    z: Array
    x_old: Array
    z_old: Array
    #: The rest are columns.
    intercept_move: Array
    intercept: Array
    L: Array
    theta: Array
    #: The row of the plan that it has reached, and its last.
    stage: Array
    last_stage: Array
    kkt: Array


def solve(task: Task, rows: TargetRows, limits: RowLimits) -> Iterator[Answers]:
    """A slow row is handed back unfinished."""
    problem, count = task.problem, len(rows.lams)
    x = 0 * rows.gradients if rows.starts is None else rows.starts
    z, zero, place = problem.operator.matmat(x), 0 * x[:, :1], Place.of(x)
    plan = Plan(problem.penalty, starting_lams(problem, rows), rows.lams, task.kkt_tol)
    lams, edges = like(plan.lams, zero), np.searchsorted(plan.answers, np.arange(count + 1))
    first, last = place.put(edges[:-1, None]), place.put(edges[1:, None] - 1)
    L = zero + problem.data.curvature_bound
    now = _Rows(x, z, x, z, zero, zero, L, zero + 1, first, last, zero + math.inf)

    xs, counts = np.zeros(x.shape), np.zeros(count, np.int64)
    running, done, data = np.arange(count), 0, rows.data_term(problem.data)
    while len(running):
        most = min(task.allowance(), limits.max_iter, tuning.LOCKSTEP_ITERATIONS)
        for _ in range(max(0, min(tuning.LOCKSTEP_LOOK, most - done))):
            now, done = _iterate(problem, rows, data, lams, now), done + 1
        is_solved = _kkt(problem, rows, lams, now) <= tuning.LOCKSTEP_SAFETY * task.kkt_tol
        ends = is_solved | (done >= most)
        if not ends.any():
            continue
        xs[running[ends]] = to_numpy(ops.take(now.x, place.put(np.flatnonzero(ends))))
        counts[running[ends]] = done
        running, kept = running[~ends], np.flatnonzero(~ends)
        if len(running):
            rows, kept = rows.rows(kept), place.put(kept)
            now, data = _Rows(*(ops.take(part, kept) for part in now)), rows.data_term(problem.data)
    yield Answers(xs, np.zeros((count, 1)), counts)


def _iterate(
    problem: SparseProblem, rows: TargetRows, data: DataTerm, lams: Array, now: _Rows
) -> _Rows:
    xp, operator = ops.namespace(now.x), problem.operator
    penalty = problem.penalty.at_rows(xp.take(lams, now.stage[:, 0]))
    squares, is_last = ops.nonzero_or_one(problem.squares), now.stage == now.last_stage

    def total(values: Array) -> Array:
        return xp.sum(xp.reshape(values, (now.x.shape[0], -1)), axis=1, keepdims=True)

    # The step.
    theta = (1 + xp.sqrt(1 + 4 * now.theta**2)) / 2
    beta = (now.theta - 1) / theta
    y, z_y = now.x + beta * (now.x - now.x_old), now.z + beta * (now.z - now.z_old)
    predictors = xp.reshape(z_y, (-1,))
    residual = data.residual(predictors)
    gradient = operator.rmatmat(xp.reshape(residual, z_y.shape))
    if penalty.is_concave:
        is_concave = is_last | problem.penalty.for_continuation(1.0).is_concave
        gradient = gradient - ops.cast(is_concave, y.dtype) * penalty.subgradient(now.x)
    tau = 1 / (now.L * squares)
    x = problem.tidy(penalty.convex_prox(y - tau * gradient, tau))
    scaled, z = (x - y) * squares, operator.matmat(x)
    distance, intercept = total(scaled * (x - y)), now.intercept
    if data.has_intercept:
        change = -total(residual) / (now.L * data.total_weight)
        intercept = intercept + beta * now.intercept_move + change
        z, distance = z + intercept, distance + data.total_weight * change**2

    # Backtracking, the restart and the next stage.
    needed = 2 * total(data.divergences(xp.reshape(z, (-1,)), predictors, residual))
    needed = needed / ops.nonzero_or_one(distance)
    accepted = needed <= now.L
    needed = xp.where(needed < MOST_RAISE * now.L, MARGIN * needed, MOST_RAISE * now.L)
    L = xp.where(accepted, DECAY * now.L, xp.maximum(RAISE * now.L, needed))
    theta = xp.where(total(scaled * (x - now.x)) < 0, 1.0, theta)
    scale = stationarity_scale(penalty.thresholds, rows.gradient_scales)
    kkt = now.L * xp.max(abs(scaled) / scale, axis=1, keepdims=True)
    stage = xp.where(kkt < STAGE_TOL, xp.minimum(now.stage + 1, now.last_stage), now.stage)
    kkt, move = xp.where(is_last, kkt, math.inf), intercept - now.intercept
    new = _Rows(x, z, now.x, now.z, move, intercept, L, theta, stage, now.last_stage, kkt)
    pairs = zip(new, now._replace(L=L), strict=True)
    return _Rows(*(a if a is b else xp.where(accepted, a, b) for a, b in pairs))


def _kkt(problem: SparseProblem, rows: TargetRows, lams: Array, now: _Rows) -> np.ndarray:
    """The steps' own estimates leave out that ξ has moved since they took it."""
    xp, kkt = ops.namespace(now.x), now.kkt[:, 0]
    if problem.penalty.is_concave:
        penalty = problem.penalty.at_rows(xp.take(lams, now.last_stage[:, 0]))
        lag = abs(penalty.subgradient(now.x) - penalty.subgradient(now.x_old))
        scale = stationarity_scale(penalty.thresholds, rows.gradient_scales)
        kkt = kkt + xp.max(lag / scale, axis=1)
    return to_numpy(kkt)
