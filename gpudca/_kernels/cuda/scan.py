"""A round's KKT scan on the device, and the point that stays there between rounds."""

from typing import Any

import numpy as np

from ..._arrays import Array, ops, to_numpy
from ..._arrays.lazy import lazy
from ..._penalties.kinds.thresholded import Coupling
from ..._problem import Accuracy, Evaluation
from ..._solvers.auto.scan import KKTScan, working_size
from .column_major import add_parts
from .model import Stage
from .source import THREADS, TOTALS, instance


class Resident(Evaluation):
    """A low-precision evaluation. Each of its vectors is fetched only if it is read."""

    _stage: Stage
    buffer: Array
    slopes: Array

    @classmethod
    def of(cls, stage: Stage, point: Array, slopes: Array, intercept: float) -> "Resident":
        """From the buffer of a point and its gradient. Its KKT scan gives it its loss."""
        at = object.__new__(cls)
        vars(at).update(_stage=stage, buffer=point, slopes=slopes, intercept=intercept)
        vars(at).update(accuracy=Accuracy.NONE)
        return at

    def _variables(self, v: Array) -> Array:
        model = self._stage.model
        return model.fetched(v[model.intercepts : model.size], self._stage.problem.operator.model)

    def _rows(self, first: int) -> Array:
        model = self._stage.model
        v = self.buffer[2 * model.size + first * model.rows :][: model.rows]
        return model.fetched(v, self._stage.problem.operator.model)

    @lazy
    def x(self) -> Array:
        return self._variables(self.buffer)

    @lazy
    def anchor(self) -> Array:
        return self._variables(self.buffer[self._stage.model.size :])

    @lazy
    def gradient(self) -> Array:
        return self._variables(self.slopes)

    @lazy
    def residual(self) -> Array:
        return self._rows(1)

    @lazy
    def z(self) -> Array:
        z, model = self._rows(0), self._stage.model
        if not model.intercepts:
            return z
        shifts = model.fetched(self.buffer[: model.intercepts], z)
        return (z.reshape(model.intercepts, -1) - shifts[:, None]).reshape(-1)


class DeviceScan(KKTScan):
    """It queues its kernels at once, and reads their totals when one is first asked for."""

    def __init__(self, stage: Stage, now: Evaluation, before: Array | None, loss: Array = None):
        """`loss` is on the device, for a likelihood that the kernels do not evaluate."""
        self.stage, self.problem, self.now, model = stage, stage.problem, now, stage.model
        launch, source, size = model.launch, stage.rounds_source, model.size
        is_there = isinstance(now, Resident)
        self.point, gradient = (now.buffer, now.slopes) if is_there else model.upload(now)  # type: ignore[attr-defined]
        #: The arguments `before` and `has_before`.
        self.before = (launch.no_numbers, False) if before is None else (before, True)
        self.rounding = ops.epsilon(self.problem.squares.dtype)

        keys, ranks, coupling = launch.no_numbers, launch.no_places, self.problem.penalty.coupling
        if coupling:
            keys = launch.empty(size + THREADS)
            launch(
                model.rounds_source,
                "weigh",
                model.blocks,
                *stage.arguments,
                self.point[:size],
                keys,
            )
        if coupling is Coupling.RANK:
            ranks = launch.argsort(keys[:size])
        self.found, parts = launch.empty(3 * size), launch.empty(model.blocks * len(TOTALS))
        given = (self.point, gradient, *self.before, keys, ranks, self.found, parts)
        launch(source, instance("scan", gradient), model.blocks, *stage.arguments, *given)
        self._totals = add_parts(launch, parts, len(TOTALS), TOTALS.index("WORST"))
        if loss is not None:
            self._totals[TOTALS.index("LOSS")] = loss

    @lazy
    def totals(self) -> dict[str, float]:
        return dict(zip(TOTALS, to_numpy(self._totals).tolist(), strict=True))

    @lazy
    def kkt(self) -> float:
        """An exact one is the driver's own, to the last digit."""
        return self.problem.stationarity(self.now) if self.now.exact else self.totals["WORST"]

    @lazy
    def objective(self) -> float:
        return self.now.loss + self.totals["PENALTY"]

    @lazy
    def error_sizes(self) -> list[float]:
        return [self.totals[name] for name in ("RESIDUAL_SQUARES", "DRIFT_SQUARES", "SENSITIVITY")]

    @lazy
    def size(self) -> int:
        """In features, with room for the whole of one more group."""
        model, features = self.stage.model, self.problem.operator.shape[1]
        if not self.problem.operator.has_columns:
            return features
        support, wanted = (
            (self.totals[name] - model.intercepts) / model.width for name in ("SUPPORT", "WANTED")
        )
        spare = model.largest_group // model.width - 1
        return min(working_size(support, wanted, self.kkt, self.problem) + spare, features)

    @lazy
    def order(self) -> Array:
        """Of the positions: the working set comes first."""
        return self.stage.model.launch.argsort(self.found[: self.stage.model.size])

    @property
    def variables(self) -> int:
        return self.stage.model.intercepts + self.stage.model.width * self.size

    @lazy
    def chosen(self) -> Array:
        model, positions = self.stage.model, to_numpy(self.order[: self.variables])
        features: Any = (
            model.places[positions[model.intercepts :]] - model.intercepts
        ) // model.width
        return self.problem.penalty.completed(model.vectors.put(np.unique(features)))
