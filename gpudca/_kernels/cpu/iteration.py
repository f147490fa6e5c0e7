"""pDCAe with its whole loop in one compiled call. It follows `_paper/pdcae.py`, line by line."""

import math
from collections.abc import Iterator

import numpy as np

from ..._arrays import Array, Record, like, tracing
from ..._arrays.formula import Formula, apply
from ..._paper.interface import StepSums
from ..._paper.pdcae import (
    RETRIES,
    Extrapolation,
    Momentum,
    PDCAeState,
    curvature_along,
    least_L,
    next_theta,
    raised,
)
from ..._problem import Point, SparseProblem
from ..._solvers.auto.first_order import heavy_ball
from ..._solvers.base import Task, relative_move
from ..formulas import loss_programs
from . import records
from .step import Step, has_own_xi, wide

#: A call returns after it has read so many entries, so that Ctrl-C and `max_time` are noticed; and
#: after so many iterations, so that the driver sees a stall.
_ENTRIES_PER_CALL, _MOST_PER_CALL = 2**30, 100
#: The places in `StepSums`.
_DIVERGENCE, _MOVE_DIVERGENCE, _SCALED_MOVE, _DISTANCE, _RESTART, _MOVE, _SIZE, _KKT = range(8)


def next_look(task: Task, seen: int, budget: float = math.inf) -> tuple[int, float, float]:
    """The iteration at which a call returns at the latest, and the tolerances that end it."""
    most = min(_ENTRIES_PER_CALL // max(task.problem.operator.entries, 1), _MOST_PER_CALL)
    count = max(min(most, task.allowance(), budget - seen), 1)
    return seen + int(count), float(task.kkt_tol), float(task.move_tol)


class Iteration(Record):
    """Its predictors are changes from `anchor_z`, and its residuals from `anchor_residual`."""

    def __init__(
        self,
        problem: SparseProblem,
        step: Step,
        programs: dict[str, tracing.Program],
        rule: Extrapolation,
        local: bool,
    ) -> None:
        smooth, data, (m, n) = problem.smooth, problem.data, problem.operator.shape
        self.step, self.rounding = step, float(smooth.rounding)
        self._residual_at = Formula(None, programs["residual_at"])
        self._divergence = Formula(None, programs["divergence"])
        self.anchor_z, self.anchor_residual, self.target, self._weights = data.host_rows_around()
        self.anchor_slope = 0.0  # in the intercept
        self._intercept_metric = float(smooth.intercept_metric) if data.has_intercept else 0.0

        self._is_fista, self._beta = rule.beta is None, float(rule.weight(Momentum()))
        self._is_heavy_ball, self._is_adaptive = rule.follows_curvature, rule.adaptive_restart
        self._restart_every, self._decay = rule.restart_every or 0, smooth.decay if local else 1.0

        self.x, self.x_old, self._y = np.zeros((3, n))
        self.z, self.z_old, self._z_y, self._of_rows = np.zeros((4, m))
        self.intercept = self.old_intercept = self.L = 0.0
        self.since_restart, self.theta_before, self.theta, self.curvature = Momentum()
        self.t = self.failures = 0
        #: The `StepSums` of the last step that was accepted, and of the last that was tried.
        self.sums, self._tried = np.full((2, len(StepSums._fields)), math.inf)

    @classmethod
    def on(
        cls, problem: SparseProblem, step: Step | None, rule: Extrapolation, local: bool
    ) -> "Iteration | None":
        """None if the loop needs Python."""
        if step is None or callable(rule.beta) or not has_own_xi(problem):
            return None
        programs = loss_programs(problem.data)
        return None if programs is None else cls(problem, step, programs, rule, local)

    def is_compiled(self, may_wait: bool) -> bool:
        return records.run(Iteration.run, self, 0, 0, 0.0, 0.0, may_wait=may_wait)

    def states(self, task: Task, start: PDCAeState, budget: float) -> Iterator[PDCAeState]:
        """One after each call that does any iterations."""
        self._load(start)
        while self.failures < RETRIES:
            seen = self.t
            self.step.with_threads(Iteration.run, self, *next_look(task, seen, budget))
            task.problem.design.tally.add(2 * (self.t - seen))
            if self.t > seen:
                yield self._state(start.x)

    def _load(self, state: PDCAeState) -> None:
        self.x[:], self.z[:] = wide(state.x.x), wide(state.x.z)
        self.x_old[:], self.z_old[:] = wide(state.x_old.x), wide(state.x_old.z)
        self.intercept, self.old_intercept = float(state.x.intercept), float(state.x_old.intercept)
        self.since_restart, self.theta_before, self.theta, self.curvature = state.momentum
        self.L, self.t = float(state.L), state.t

    def _state(self, model: Point) -> PDCAeState:
        """With vectors like those of `model`."""
        x, x_old = (
            Point(like(v.copy(), model.x), like(z.copy(), model.z), intercept)
            for v, z, intercept in (
                (self.x, self.z, self.intercept),
                (self.x_old, self.z_old, self.old_intercept),
            )
        )
        momentum = Momentum(self.since_restart, self.theta_before, self.theta, self.curvature)
        return PDCAeState(x, x_old, self.L, momentum, self.t, StepSums(*self.sums.tolist()))

    def run(self, part: int, until: int, kkt_tol: float, move_tol: float) -> None:
        """Up to iteration `until`, or to the first that meets a tolerance."""
        if part > 0:
            self.step.assist(part)
            return
        while self.t < until and self.failures < RETRIES:
            if self._iterate():
                move, size, kkt = self.sums[_MOVE], self.sums[_SIZE], self.sums[_KKT]
                if kkt <= kkt_tol or relative_move(move, size) < move_tol:
                    return

    def _iterate(self) -> bool:
        """False if the step has failed, and L was raised."""
        step, n, L = self.step, self.step.size, self.L
        x, x_old, y = self.x[:n], self.x_old[:n], self._y[:n]
        beta = (self.theta_before - 1) / self.theta if self._is_fista else self._beta
        beta_u, L_t = beta, L
        if self._is_heavy_ball:
            beta, beta_u, L_t = heavy_ball(beta, self.curvature, L)

        y[:] = x + beta * (x - x_old)
        self._z_y[:] = self.z + beta * (self.z - self.z_old)
        residual = self._of_rows
        residual[:] = self.z + beta_u * (self.z - self.z_old)
        rows = (self.anchor_z, self.anchor_residual, self.target, self._weights)
        apply(self._residual_at, (residual, rows[0], rows[1], rows[2], rows[3]), (residual,))
        step.find_xi(x)
        step.take(x, y, residual, L_t)
        intercept = self._measure(beta, (residual.sum() + self.anchor_slope) / L_t)

        sums = self._tried
        needed = least_L(sums[_DIVERGENCE], sums[_DISTANCE], sums[_SIZE], sums.sum(), self.rounding)
        if not needed <= L:
            self.L, self.failures = raised(L, needed), self.failures + 1
            return False

        x_old[:] = x
        x[:] = step.plan.new[:n]
        self.z_old[:] = self.z
        self.z[:] = step.z
        self.old_intercept, self.intercept = self.intercept, intercept
        self.t, self.failures = self.t + 1, 0
        self.sums[:] = sums
        self._advance_momentum()
        if sums[_DISTANCE] > 0:
            self.L *= self._decay
        return True

    def _measure(self, beta: float, scaled_slope: float) -> float:
        """It completes the step and its sums with the intercept, which it returns."""
        sums, z_new, intercept = self._tried, self.step.z, 0.0
        sums[_SCALED_MOVE:] = self.step.sums
        if self._intercept_metric > 0:
            intercept = self.intercept + beta * (self.intercept - self.old_intercept)
            intercept -= self._intercept_metric * scaled_slope
            sums[_DISTANCE] += self._intercept_metric * scaled_slope * scaled_slope
            sums[_RESTART] += scaled_slope * (intercept - self.intercept)
            z_new += intercept
        sums[_DIVERGENCE] = self._divergence_from(self._z_y)
        if self._is_heavy_ball:
            sums[_MOVE_DIVERGENCE] = self._divergence_from(self.z)
        else:
            sums[_MOVE_DIVERGENCE] = sums[_SCALED_MOVE] = 0.0
        return intercept

    def _divergence_from(self, z: Array) -> float:
        rows = (self.anchor_z, self.anchor_residual, self.target, self._weights)
        given = (self.step.z, z, rows[0], rows[1], rows[2], rows[3])
        apply(self._divergence, given, (self._of_rows,))
        return float(self._of_rows.sum())

    def _advance_momentum(self) -> None:
        is_due = self._restart_every > 0 and self.t % self._restart_every == 0
        if is_due or (self._is_adaptive and self.sums[_RESTART] > 0):
            self.forget_momentum()
            return
        self.since_restart += 1
        self.theta_before, self.theta = self.theta, next_theta(self.theta)
        self.curvature = curvature_along(self.sums[_MOVE_DIVERGENCE], self.sums[_SCALED_MOVE])

    def forget_momentum(self) -> None:
        self.since_restart, self.theta_before, self.theta, self.curvature = 0, 1.0, 1.0, 0.0
