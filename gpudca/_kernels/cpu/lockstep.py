"""Many targets on the CPU. Two matrix–matrix products scan all rows, and then each takes a round.

A working set that all rows shared would soon hold every column. So each row has its own, which is a
list of columns and stays in cache for the round.
"""

import copy
import math

import numpy as np

from ..._arrays import Array, Record, like, ops, to_numpy
from ..._operators.centred import uncentred
from ..._operators.dense import Dense
from ..._paper.pdcae import RETRIES
from ..._problem import SparseProblem
from ..._solvers.auto import tuning
from ..._solvers.auto.first_order import rule_for
from ..._solvers.auto.lockstep import Rows, Stages
from ..._solvers.auto.scan import fits_float32
from ..._solvers.base import TargetRows, Task
from ..._solvers.newton.columns import NEAR
from ..._solvers.newton.features import threshold_for
from ..formulas import loss_programs
from ..table import ANCHOR, ANCHOR_GRADIENT, RIDGE, SCALE, THRESHOLD, WEIGHT
from . import records
from .column_major import can_sweep
from .iteration import Iteration
from .step import Step, has_own_xi, wide

#: The most iterations of a round. The scan between two costs about four on a full working set.
_ROUND = 25
#: What each row keeps of `Iteration`, besides its vectors.
_L, _THETA_BEFORE, _THETA, _CURVATURE, _INTERCEPT, _INTERCEPT_MOVE = range(6)


def suits(problem: SparseProblem) -> bool:
    operator, _ = uncentred(problem.operator)
    if not (isinstance(operator, Dense) and problem.penalty.is_plain and has_own_xi(problem)):
        return False
    can_be_swept = problem.design.low_precision is not None or can_sweep(operator)
    return can_be_swept and loss_programs(problem.data) is not None


class _Rounds(Record):
    """Each of the `PER_ROW` has a row for each target."""

    PER_ROW = (
        *("x", "_x_old", "_z_move", "numbers", "counts", "has_ended", "_stage", "_last"),
        *("_thresholds", "_scales", "_ridges"),
    )

    def __init__(self, problem: SparseProblem, iteration: Iteration, stages: Stages, x: Array):
        step, (m, n) = iteration.step, problem.operator.shape
        self._iteration, self._all_columns, self._means = iteration, step.columns, step.means.copy()
        self._features, self._lengths = step.table.copy(), wide(problem.design.lengths)
        step.columns = copy.copy(step.columns)
        step.columns.chosen, step.columns.scales = np.arange(n), np.empty(n)  # type: ignore[attr-defined]
        self._scores, self._chosen = np.empty(n), np.empty(n, np.int64)

        self._stages, self._stage, self._last, self._thresholds, self._scales, self._ridges = stages
        self.x, self._x_old, self._z_move = x, x.copy(), np.zeros((len(x), m))
        self.numbers = np.tile([problem.data.curvature_bound, 1.0, 1.0, 0, 0, 0], (len(x), 1))
        self.counts, self.has_ended = np.zeros(len(x), np.int64), np.zeros(len(x), bool)

    def run(self, z: Array, residuals: Array, gradients: Array, targets: Array, most: int) -> None:
        """The predictors, residuals and gradients are exact."""
        iteration = self._iteration
        for row in range(len(self.x)):
            if self.has_ended[row]:
                continue
            kkt = self._scan(row, gradients[row])
            while kkt <= self._stages[self._stage[row], 2] and self._stage[row] < self._last[row]:
                self._stage[row] += 1
                self._x_old[row] = self.x[row]
                self._z_move[row] = 0.0
                self.numbers[row, _THETA_BEFORE:_CURVATURE] = 1.0
                kkt = self._scan(row, gradients[row])
            goal = self._stages[self._stage[row], 2]
            self.has_ended[row] = not kkt > goal or self.counts[row] >= most
            if not self.has_ended[row]:
                self._choose(row, gradients[row])
                iteration.anchor_z[:], iteration.anchor_residual[:] = z[row], residuals[row]
                iteration.target[:], iteration.anchor_slope = targets[row], residuals[row].sum()
                self._improve(row, max(tuning.SAFETY * goal, tuning.REDUCTION_NEAR * kkt), most)

    def _scan(self, row: int, gradient: Array) -> float:
        """The KKT residual. It leaves each feature's violation in `_scores`."""
        step, features, x = self._iteration.step, self._features, self.x[row]
        stage = self._stages[self._stage[row]]
        step.penalty.lam, step.penalty.is_concave = stage[0], stage[1] > 0
        _fill(features[THRESHOLD], self._thresholds[row], stage[3])
        _fill(features[SCALE], self._scales[row], stage[3])
        _fill(features[RIDGE], self._ridges[row], 1.0)
        step.penalty.subgradient(step.xi, features[WEIGHT], x)
        slopes = gradient - step.xi + np.sign(x) * features[THRESHOLD] + features[RIDGE] * x
        at_zero = np.where(step.plan.positive, -gradient, abs(gradient)) - features[THRESHOLD]
        violations = np.where(x != 0, abs(slopes), at_zero)
        self._scores[:] = np.where(self._lengths > 0, violations, -math.inf)
        return float(
            np.where(self._scores > 0, self._scores / features[SCALE], 0.0).max(initial=0.0)
        )

    def _choose(self, row: int, gradient: Array) -> None:
        """The features that move, and the zeros that are nearest to entering, into the step."""
        step, features, scores = self._iteration.step, self._features, self._scores
        x, x_old, n = self.x[row], self._x_old[row], len(scores)
        is_near = (x == 0) & (x_old == 0) & (scores > (NEAR - 1) * features[THRESHOLD])
        scores[:] = np.where(is_near, scores / self._lengths, -math.inf)
        near = step.xi[: np.count_nonzero(scores > -math.inf)]
        near[:] = scores[scores > -math.inf]
        growth = max(tuning.SPARE_PLACES, int(tuning.GROWTH_SHARE * n), int(np.count_nonzero(x)))
        is_chosen = (scores > threshold_for(near, 2 * growth)) | (x != 0) | (x_old != 0)
        step.size = size = int(np.count_nonzero(is_chosen))
        chosen = self._chosen[:size]
        chosen[:] = np.flatnonzero(is_chosen)

        features[ANCHOR], features[ANCHOR_GRADIENT] = x, gradient
        step.table[:, :size] = features[:, chosen]
        step.columns.chosen[:size] = self._all_columns.chosen[chosen]  # type: ignore[attr-defined]
        step.columns.scales[:size] = self._all_columns.scales[chosen]  # type: ignore[attr-defined]
        if len(self._means):
            step.means[:size] = self._means[chosen]

    def _improve(self, row: int, goal: float, most: int) -> None:
        """A defect correction, whose predictor and intercept start at zero."""
        it, numbers, size = self._iteration, self.numbers[row], self._iteration.step.size
        chosen = self._chosen[:size]
        it.x[:size] = self.x[row, chosen]
        it.x_old[:size] = self._x_old[row, chosen]
        it.z[:] = 0.0
        it.z_old[:] = -self._z_move[row]
        it.intercept, it.old_intercept = 0.0, -numbers[_INTERCEPT_MOVE]
        it.L, it.curvature, it.t = numbers[_L], numbers[_CURVATURE], self.counts[row]
        it.theta_before, it.theta, it.failures = numbers[_THETA_BEFORE], numbers[_THETA], 0

        it.run(0, min(it.t + _ROUND, most), goal, 0.0)

        self.x[row, chosen], self._x_old[row, chosen] = it.x[:size], it.x_old[:size]
        self._z_move[row] = it.z - it.z_old
        numbers[_INTERCEPT] += it.intercept
        numbers[_INTERCEPT_MOVE] = it.intercept - it.old_intercept
        numbers[_L], numbers[_CURVATURE], self.counts[row] = it.L, it.curvature, it.t
        numbers[_THETA_BEFORE], numbers[_THETA] = it.theta_before, it.theta
        self.has_ended[row] = it.failures >= RETRIES


def _fill(out: Array, values: Array, factor: float) -> None:
    """From one value, or from one for each entry."""
    if len(values) == 1:
        out[:] = factor * values[0]
    else:
        out[:] = factor * values


class CpuRows(Rows):
    def __init__(self, task: Task, targets: TargetRows) -> None:
        problem = task.problem
        self._problem, self._targets, self._exact = problem, targets, problem.operator.widened()
        n, columns = problem.operator.shape[1], problem.design.low_precision or problem.operator
        whole = problem.restricted(ops.arange(n, problem.squares), columns)
        part = whole.around(task.start)
        iteration = Iteration.on(part, Step.on(part, has_threads=False), rule_for(problem), True)
        assert iteration is not None
        x = np.zeros((len(targets.lams), n)) + (
            0 if targets.starts is None else wide(targets.starts)
        )
        stages = Stages.of(problem, targets, tuning.SAFETY * task.kkt_tol)
        self._rounds = _Rounds(problem, iteration, stages, x)
        # A row whose products float32 cannot hold is handed back at once.
        sizes = ops.nonzero_or_one(abs(wide(targets.targets)).max(axis=1))
        lengths = problem.design.length_range
        self._rounds.has_ended[:] = [not fits_float32(size, *lengths) for size in sizes.tolist()]

    @property
    def x(self) -> Array:
        return self._rounds.x

    def advance(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        rounds, model, targets = self._rounds, self._exact.model, self._targets
        z = wide(self._exact.matmat(like(rounds.x, model))) + rounds.numbers[:, _INTERCEPT, None]
        data = targets.data_term(self._problem.data)
        residuals = wide(data.residual(like(z.ravel(), model))).reshape(z.shape)
        gradients = wide(self._exact.rmatmat(like(residuals, model)))
        if targets.offsets is not None:
            z += to_numpy(targets.offsets)
        records.run(_Rounds.run, rounds, z, residuals, gradients, wide(targets.targets), most)
        return rounds.has_ended, rounds.counts

    def keep(self, index: np.ndarray) -> None:
        self._targets = self._targets.rows(index)
        for name in _Rounds.PER_ROW:
            setattr(self._rounds, name, getattr(self._rounds, name)[index])
