"""pDCAe's step on the CPU, shared out over threads that stay in compiled code from step to step."""

import copy
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._arrays import Array, Place, Record, to_numpy
from ..._operators.centred import uncentred
from ..._penalties.kinds.thresholded import Coupling
from ..._problem import Point, SparseProblem
from ..._solvers.newton.features import PenaltyFormulas
from ..table import ANCHOR, ANCHOR_GRADIENT, METRIC, RIDGE, SCALE, THRESHOLD, WEIGHT, feature_rows
from . import records
from .column_major import aligned_zeros, can_sweep, host, swept_columns
from .primitives import fetch_max, yield_core
from .sweeps import StepPlan, SweptColumns
from .threads import thread_count, together

#: The counters of a step: the last that was opened, and whether the call has ended. For each part
#: there follow the last step in which a thread took it, and the last in which that thread finished.
_OPENED, _ENDED, _TAKEN, _FINISHED = range(4)
#: Each part's counters have their own lines of the cache.
_COUNTERS = 16
#: A thread that is already waiting repays a part this many times smaller than a sleeping one does.
_AWAKE_GAIN = 4


def wide(v: Array) -> np.ndarray:
    return np.ascontiguousarray(to_numpy(v), np.float64)


def has_own_xi(problem: SparseProblem) -> bool:
    """Whether the step finds ξ by itself."""
    penalty = problem.penalty
    return penalty.coupling is not Coupling.RANK and penalty.penalty._across is None


class Step(Record):
    """On the first `size` features of its table. All its vectors but the plan's are float64."""

    def __init__(
        self, problem: SparseProblem, columns: SweptColumns, means: Array | None, parts: int
    ) -> None:
        """The `means` are still to be taken from the `columns`."""
        (m, n), dtype = problem.operator.shape, host(problem.operator.model).dtype
        self.columns, self.size = columns, n
        self.table = np.array([to_numpy(row) for row in feature_rows(problem)])
        self.penalty = PenaltyFormulas(problem.penalty, n, True)
        self.means = np.zeros(0) if means is None else wide(means)
        residual = aligned_zeros(m, np.dtype(columns.residual_dtype or dtype))
        products = aligned_zeros(parts * (m + -m % 16), dtype).reshape(parts, -1)
        self.plan = StepPlan(self.table[ANCHOR], problem.penalty.positive, residual, products)
        self._counters = np.zeros((parts, _COUNTERS), np.int64)
        #: What a step finds: A(x⁺ − anchor), and the sums of `StepSums` from `scaled_move` on.
        self.z, self.sums = np.empty(m), np.empty(6)
        self.xi = np.empty(n)

    @classmethod
    def on(cls, problem: SparseProblem, has_threads: bool) -> "Step | None":
        """None unless the columns can be swept, and the prox is a soft threshold."""
        operator, means = uncentred(problem.operator.own_columns)
        if not (problem.penalty.is_plain and can_sweep(operator)):
            return None
        parts = thread_count(operator.shape[1], _AWAKE_GAIN * operator.entries * has_threads)
        return cls(problem, swept_columns(operator), means, parts)

    def find_xi(self, x: Array) -> None:
        self.penalty.subgradient(self.xi[: self.size], self.table[WEIGHT, : self.size], x)

    def take(self, x: Array, y: Array, residual: Array, L: float) -> None:
        """From y, with the gradient at this `residual`, and `xi`. It leaves x⁺ in the plan."""
        plan, n, m = self.plan, self.size, len(self.z)
        self._prepare(y, L)
        if len(self.means):
            plan.centres[:n] += plan.steps[:n] * self.means[:n] * residual.sum()
        plan.steps[:n] *= self.columns.take_residual(plan.residual, residual)
        self._sweep()
        self.z[:] = plan.products[0, :m]
        for part in range(1, len(plan.products)):
            self.z += plan.products[part, :m]
        if len(self.means):
            self.z -= self.means[:n] @ (plan.new[:n] - plan.anchor[:n])
        self._measure(x, y, L)

    def _prepare(self, y: Array, L: float) -> None:
        table, plan, n = self.table[:, : self.size], self.plan, self.size
        steps = plan.steps[:n]
        steps[:] = table[METRIC] / (L + table[METRIC] * table[RIDGE])
        slopes = table[ANCHOR_GRADIENT] - self.xi[:n] + table[RIDGE] * y
        plan.centres[:n] = y - steps * slopes
        plan.thresholds[:n] = steps * table[THRESHOLD]

    def _measure(self, x: Array, y: Array, L: float) -> None:
        table, new = self.table, self.plan.new
        scaled_move = distance = restart = moved = size = 0.0
        for j in range(self.size):
            d, move, offset = new[j] - y[j], new[j] - x[j], new[j] - table[ANCHOR, j]
            weight = 1 / table[METRIC, j]
            scaled_move += weight * move * move
            distance += weight * d * d
            restart -= weight * d * move
            moved += move * move
            size += weight * offset * offset
        units = table[METRIC, : self.size] * table[SCALE, : self.size]
        kkt = L * (abs(new[: self.size] - y) / units).max(initial=0.0)
        sums = self.sums
        sums[0], sums[1], sums[2] = scaled_move, distance, restart
        sums[3], sums[4], sums[5] = moved, size, kkt

    # Threads. The one that leads takes any part that no other has, so it never waits for one that
    # has not started. The parts are fixed, so the result does not depend on who takes which.

    def _sweep(self) -> None:
        counters = self._counters
        step = fetch_max(counters[0], _OPENED, 0) + 1
        fetch_max(counters[0], _OPENED, step)
        for part in range(len(counters)):
            self._sweep_if_free(part, step)
        for part in range(len(counters)):
            while fetch_max(counters[part], _FINISHED, 0) < step:
                yield_core()

    def _sweep_if_free(self, part: int, step: int) -> None:
        counters, parts = self._counters[part], len(self._counters)
        if fetch_max(counters, _TAKEN, step) < step:
            self.plan.products[part] = 0.0
            start, stop = self.size * part // parts, self.size * (part + 1) // parts
            self.columns.sweep(start, stop, self.plan, part)
            fetch_max(counters, _FINISHED, step)

    def assist(self, part: int) -> None:
        """Take this part of each step, until the call ends."""
        counters, done = self._counters[0], 0
        while not fetch_max(counters, _ENDED, 0):
            step = fetch_max(counters, _OPENED, 0)
            if step > done:
                self._sweep_if_free(part, step)
                done = step
            else:
                yield_core()

    def with_threads(self, method: Callable[..., None], record: Any, *given: Any) -> None:
        """Call `method(record, part, *given)` for each part. It must `assist` but for part zero."""
        parts, counters = len(self._counters), self._counters[0]
        # A call writes the numbers of its record back, so only the leader may have the real one.
        copies = [record, *(copy.copy(record) for _ in range(1, parts))]

        def run(part: int) -> None:
            records.compiled(method)(copies[part], part, *given)
            counters[_ENDED] = 1

        counters[_ENDED] = 0
        try:
            together([functools.partial(run, part) for part in range(parts)])
        finally:  # also after Ctrl-C, or the others would wait for ever
            counters[_ENDED] = 1


def _one_step(step: Step, part: int, vectors: Any, finds_xi: bool, L: float) -> None:
    if part > 0:
        step.assist(part)
        return
    x, y, residual = vectors
    if finds_xi:
        step.find_xi(x)
    step.take(x, y, residual, L)


class SweepStep:
    """A `FusedStep`, for the problems whose loop stays in Python."""

    def __init__(self, problem: SparseProblem, step: Step) -> None:
        self._problem, self._step, self._place = problem, step, Place.of(problem.squares)

    def __call__(self, now: Point, y: Point, u: Point, L: float) -> Point:
        problem, step, finds_xi = self._problem, self._step, has_own_xi(self._problem)
        residual = host(problem.smooth.residual(u))
        u.slope = float(residual.sum())
        if not finds_xi:
            step.xi[:] = wide(problem.penalty.subgradient(now.x))
        step.with_threads(_one_step, step, (wide(now.x), wide(y.x), wide(residual)), finds_xi, L)
        z = self._place.put(step.z.astype(residual.dtype))
        x_new = self._place.put(step.plan.new.astype(host(now.x).dtype))
        point = problem.smooth.step_to(x_new, y, u, L, product=z)
        point.feature_sums = step.sums[1:].tolist()
        return point
