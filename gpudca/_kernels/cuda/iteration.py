"""pDCAe with its whole loop on the device: on all columns, and on a working set."""

import functools
import math
from collections.abc import Callable, Generator, Iterator

import numpy as np

from ..._arrays import Array, ops
from ..._operators.base import Operator
from ..._paper.pdcae import Extrapolation, PDCAeState
from ..._problem import Evaluation, Point, SparseProblem
from ..._solvers.auto.first_order import FirstOrder, rule_for
from ..._solvers.auto.scan import KKTScan
from ..._solvers.base import State, Task
from .model import DeviceModel, Stage
from .products import RealProducts, on_device
from .scan import DeviceScan, Resident
from .trials import Trials


def _fetched_x(stage: Stage, point: Array) -> Array:
    return Resident.of(stage, point, None, 0.0).x


def on_all_columns(
    stage: Stage, task: Task, start: PDCAeState, rule: Extrapolation, local: bool
) -> Iterator[PDCAeState]:
    """From a start with no momentum. Of a state's two points, only `x` has its vectors."""
    model, x = stage.model, start.x
    at = Evaluation(x.x, x.z, x.intercept, 0.0, 0 * x.z, 0 * x.x)
    order = model.launch.place.put(np.arange(model.size))
    scan, operator = DeviceScan(stage, at, None), on_device(stage.problem.operator)
    trials = Trials(scan, order, model.size, operator, rule, start, local)
    seen = 0
    for state in trials.states(task.allowance, math.inf, task.kkt_tol, task.move_tol):
        stage.problem.design.tally.add(2 * (state.t - seen))
        seen = state.t
        at = Resident.of(stage, trials.unload()[0], None, state.x.intercept)
        yield state._replace(x=Point(at.x, at.z, at.intercept))


class DeviceFirstOrder(FirstOrder):
    """The point, its gradient and the momentum stay on the device from one round to the next."""

    def __init__(self, L: float, model_of: Callable[[SparseProblem], DeviceModel | None]) -> None:
        super().__init__(L)
        self._model_of = model_of
        #: Its problems differ only in the penalty's formulas, so the first model serves them all.
        self._models: list[DeviceModel | None] = []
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
        self._models = self._models or [self._model_of(problem)]
        (model,) = self._models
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
        self, task: Task, scan: KKTScan, goal: float, budget: int, in_low_precision: bool
    ) -> Generator[State, None, tuple[Evaluation, int]]:
        problem, now = scan.problem, scan.now
        if (own := self._on_device(problem, now)) is None:
            return (yield from super().improve(task, scan, goal, budget, in_low_precision))
        copy = problem.design.low_precision if in_low_precision else None
        operator, stage = on_device(copy or problem.operator), own.stage
        own.rounding = ops.epsilon(operator.model.dtype)
        x, x_old = Point(None, None), Point(None, None, self._old_intercept)
        start = PDCAeState(x, x_old, self.L, self._momentum)
        trials = Trials(own, own.order, own.variables, operator, rule_for(problem), start, True)
        self._is_on_host = trials.is_on_host

        def x_of(state: PDCAeState, count: int) -> Callable[[], Array]:
            """The driver reads it before the next trial, unless it keeps it for a callback."""
            if task.allowance() > max(count, 1):
                return lambda: _fetched_x(stage, trials.unload()[0])
            return functools.partial(_fetched_x, stage, trials.unload()[0])

        states = trials.states(task.allowance, budget, goal)
        end, untold = yield from self._run(start, states, goal, budget, now, x_of)
        point, self._old_point, residual = trials.unload()
        self._old_intercept = end.x_old.intercept - end.x.intercept
        intercept = now.intercept + end.x.intercept
        if not in_low_precision:
            self._scan = own
            return problem.evaluate(_fetched_x(stage, point), intercept), untold
        return self._evaluate(stage, operator, point, residual, intercept), untold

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
