"""Many targets on a GPU. The host queues some trials of all rows, and then looks once."""

import numpy as np

from ..._arrays import Array, ops, to_numpy
from ..._penalties.kinds.thresholded import Coupling
from ..._penalties.regularisers.sparse import SparseRegulariser
from ..._problem import SparseProblem
from ..._solvers.auto.first_order import rule_for
from ..._solvers.auto.lockstep import Rows, Stages
from ..._solvers.base import TargetRows, Task
from ..formulas import loss_programs
from .launcher import Launcher
from .products import on_device
from .source import CONTROLS, ROW_CONTROLS, SETTINGS, assemble, instance

#: The host looks after so many trials.
_TRIALS_PER_LOOK = 10
#: A row that fails its check costs a solve of its own, so each aims this far inside the tolerance.
_SAFETY = 0.4


def suits(problem: SparseProblem) -> bool:
    is_ranked = problem.penalty.coupling is Coupling.RANK  # each row would need a sort
    return not is_ranked and loss_programs(problem.data) is not None


class DeviceRows(Rows):
    """`lockstep.cu` describes the buffers. Each of `_PER_ROW` has a row for each target."""

    _PER_ROW = ("x", "_points", "_predictors", "_residuals", "_given", "_own", "_controls")

    def __init__(self, launch: Launcher, task: Task, targets: TargetRows) -> None:
        problem, put = task.problem, launch.place.put
        self._launch, self._operator, self._trials = launch, on_device(problem.operator), 0
        stages, features = Stages.of(problem, targets, _SAFETY * task.kkt_tol), _features(problem)
        self._stages, self._features = put(stages.table), put(features)
        self._own = put(np.stack(np.broadcast_arrays(*stages[3:]), axis=1))
        self._weights = put(problem.data.host_weights())
        self._source, settings = _program(problem)
        self._settings = put(settings)

        b = put(targets.targets)
        xp, (count, m), n = ops.namespace(b), b.shape, self._operator.shape[1]
        controls: dict[str, Array] = {"STAGE": stages.first, "LAST_STAGE": stages.last}
        controls |= {"STEP_CONSTANT": problem.data.curvature_bound, "THETA_BEFORE": 1, "THETA": 1}
        self.x = launch.zeros(count * n, b.dtype).reshape(count, n)
        self._points = launch.zeros(2 * count * n, b.dtype).reshape(count, 2, n)
        self._predictors = launch.zeros(2 * count * m, b.dtype).reshape(count, 2, m)
        if targets.starts is not None:
            self.x[:] = put(targets.starts)
            self._points[:] = self.x[:, None, :]
            self._predictors[:] = self._operator.matmat(self.x)[:, None, :]
            controls["LAST_NORM"] = to_numpy(xp.sum((self.x * self._features[0]) ** 2, axis=1))
        self._given = launch.zeros(2 * count * m, b.dtype).reshape(count, 2, m)
        self._given[:, 0, :] = b
        if targets.offsets is not None:
            self._given[:, 1, :] = put(targets.offsets)
        self._residuals = ops.empty(count * m, b).reshape(count, m)
        table = np.zeros((count, len(ROW_CONTROLS)))
        for name, values in controls.items():
            table[:, ROW_CONTROLS.index(name)] = values
        self._controls = put(table)
        self._judge(self._residuals, has_trial=False)

    def _queue(self, kernel: str, *given: Array) -> None:
        shared = (self._controls, self._settings, self._stages)
        name, count = instance(kernel, self.x), self.x.shape[0]
        self._launch(self._source, name, count, *shared, *given, self._points, self.x)

    def _judge(self, products: Array, has_trial: bool) -> None:
        sizes, rows = self._operator.shape[::-1], (self._predictors, self._residuals)
        self._queue("judge_rows", self._weights, has_trial, *sizes, self._given, products, *rows)

    def advance(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        operator, sizes = self._operator, (self._own.shape[2], self.x.shape[1])
        for _ in range(min(_TRIALS_PER_LOOK, most - self._trials)):
            gradients = _by_row(operator.rmatmat(self._residuals))
            self._queue("advance_rows", self._features, self._own, *sizes, gradients)
            self._judge(_by_row(operator.matmat(self.x)), has_trial=True)
            self._trials += 1
        controls = dict(zip(CONTROLS, to_numpy(self._controls).T, strict=False))
        return (controls["HALTED"] > 0) | (self._trials >= most), controls["COUNT"]

    def keep(self, index: np.ndarray) -> None:
        kept = self._launch.place.put(index)
        for name in self._PER_ROW:
            setattr(self, name, ops.take(getattr(self, name), kept))


def _by_row(matrix: Array) -> Array:
    """A sparse product may come out column-major."""
    return ops.packed(matrix.reshape(-1))


def _features(problem: SparseProblem) -> np.ndarray:
    """The weights, the metric and the bounds. An idle feature is held at zero."""
    penalty, squares = problem.penalty.like(np.zeros(0)), to_numpy(problem.squares)
    low, high = (np.where(squares > 0, bound, 0.0) for bound in penalty.box())
    weights = np.ones(len(squares)) if penalty.weights is None else penalty.weights
    return np.array([weights, 1 / ops.nonzero_or_one(squares), low, high], np.float64)


def _program(problem: SparseProblem) -> tuple[str, np.ndarray]:
    """The source; and the settings, followed by the constants of its formulas."""
    data, of_loss = problem.data, loss_programs(problem.data)
    assert of_loss is not None
    formulas = {name: of_loss[name] for name in ("residual_at", "divergence")}
    formulas["subgradient"] = problem.penalty.trace(SparseRegulariser.subgradient, 2)
    settings = dict.fromkeys(SETTINGS, 0.0) | dict.fromkeys(
        ("FISTA", "ADAPTIVE_RESTART", "LOCAL"), 1.0
    )
    settings["HEAVY_BALL"] = rule_for(problem).follows_curvature
    settings["INTERCEPT_METRIC"] = data.has_intercept / data.total_weight
    settings["ROUNDING"] = problem.design.rounding
    constants = [value for program in formulas.values() for value in program.constants]
    source = assemble("iteration.cu", "pdcae.cu", "lockstep.cu", formulas=formulas)
    return source, np.array([*settings.values(), *constants], np.float64)
