"""pDCAe with its whole loop on the device: on all columns, and on a working set."""

import functools
from collections.abc import Callable, Generator

import numpy as np

from ..._arrays import ops
from ..._arrays.ops import Array
from ..._operators.base import Operator
from ..._problem.points import Evaluation, Point
from ..._problem.working_set import SparseProblem
from ..._solvers.auto.first_order import FirstOrder, settings_for
from ..._solvers.auto.scan import KKTScan
from ..._solvers.base import Kernels, State, Task
from ..._solvers.pdcae import Iteration, PDCAe
from .model import DeviceModel, Stage
from .products import RealProducts, on_device
from .scan import DeviceScan, Resident
from .trials import Pace, Trials


def _fetched_x(stage: Stage, point: Array) -> Array:
    return Resident.of(stage, point, None, 0.0).x


class DeviceIteration(Iteration):
    """On all columns. After each look, `now`, `sums`, `count` and `L` are up to date."""

    def __init__(self, stage: Stage, settings: PDCAe, start: Point, L: float, local: bool) -> None:
        super().__init__(stage.problem, settings, start, L, local)
        self._stage, model = stage, stage.model
        at = Evaluation(start.x, start.z, start.intercept, 0.0, 0 * start.z, 0 * start.x)
        order = model.launch.place.put(np.arange(model.size))
        pace = Pace(L, intercept=float(start.intercept), old_intercept=float(start.intercept))
        scan, operator = DeviceScan(stage, at, None), on_device(stage.problem.operator)
        self._trials = Trials(scan, order, model.size, operator, settings, pace, local)

    def advance(self, most: int, kkt_tol: float, move_tol: float = 0.0) -> int:
        trials = self._trials
        count = trials.advance(most, kkt_tol, move_tol)
        self.L, self.count, self.sums = trials.pace.L, trials.count, trials.sums
        at = Resident.of(self._stage, trials.unload()[0], None, trials.pace.intercept)
        self.now = Point(at.x, at.z, at.intercept)
        return count


class DeviceFirstOrder(FirstOrder):
    """The point, its gradient and the momentum stay on the device from one round to the next."""

    def __init__(
        self, model_of: Callable[[SparseProblem], DeviceModel | None], kernels: Kernels, L: float
    ) -> None:
        super().__init__(kernels, L)
        self._model_of = model_of
        self._scan: DeviceScan | None = None

    def forget_momentum(self) -> None:
        super().forget_momentum()
        self._old_point, self._old_intercept = None, 0.0

    def _on_device(self, problem: SparseProblem, now: Evaluation) -> DeviceScan | None:
        last = self._scan
        if last is not None and last.problem is problem and last.now is now:
            return last
        if last is not None and last.problem is problem:
            return DeviceScan(last.stage, now, self._old_point)
        model = self._model_of(problem)
        return None if model is None else DeviceScan(Stage(model, problem), now, self._old_point)

    def scan(self, problem: SparseProblem, now: Evaluation) -> KKTScan:
        """A point on the host is scanned there, as its round may not need the device's trials."""
        if (
            isinstance(now, Resident)
            or self._old_point is not None
            or not isinstance(now.x, np.ndarray)
        ):
            self._scan = self._on_device(problem, now)
            return self._scan or super().scan(problem, now)
        return super().scan(problem, now)

    def improve(
        self,
        scan: KKTScan,
        goal: float,
        budget: int,
        task: Task,
        in_low_precision: bool,
        compressed: Operator | None,
    ) -> Generator[State, None, tuple[Evaluation, int]]:
        problem, now = scan.problem, scan.now
        if (own := self._on_device(problem, now)) is None:
            return (
                yield from super().improve(scan, goal, budget, task, in_low_precision, compressed)
            )
        operator, stage = on_device(compressed or problem.operator), own.stage
        own.rounding = ops.epsilon(operator.model.dtype)
        pace = Pace(self.L, self._momentum, 0.0, self._old_intercept)
        trials = Trials(own, own.order, own.variables, operator, settings_for(problem), pace, True)
        while count := trials.advance(min(budget - trials.count, task.allowance()), goal):
            if trials.sums.kkt <= goal or trials.count >= budget:
                break
            # The driver reads this before the next trial, unless it keeps it for a callback.
            x = functools.partial(self._latest, stage, trials)
            if task.allowance() <= max(count, 1):
                x = functools.partial(_fetched_x, stage, trials.unload()[0])
            yield State(x, now.intercept, iterations=count)

        self.L, self._momentum, change, old_change = trials.pace
        self.iterations += trials.count
        point, self._old_point, residual = trials.unload()
        self._old_intercept, intercept = old_change - change, now.intercept + change
        if not in_low_precision:
            self._scan = own
            return problem.evaluate(_fetched_x(stage, point), intercept), max(count, 1)
        return self._evaluate(stage, operator, point, residual, intercept), max(count, 1)

    @staticmethod
    def _latest(stage: Stage, trials: Trials) -> Array:
        return _fetched_x(stage, trials.unload()[0])

    def _evaluate(
        self, stage: Stage, operator: Operator, point: Array, residual: Array, intercept: float
    ) -> Resident:
        model, loss = stage.model, None
        if model.likelihood:
            z, wide = point[-2 * model.rows : -model.rows], point[-model.rows :]
            wide[:], loss = model.coupled(z, with_loss=True)
            residual = ops.cast(wide, residual.dtype)
        at = Resident.of(stage, point, RealProducts(model, operator).gradient(residual), intercept)
        self._scan = DeviceScan(stage, at, self._old_point, loss)
        vars(at)["loss"] = self._scan.totals["LOSS"]
        return at
