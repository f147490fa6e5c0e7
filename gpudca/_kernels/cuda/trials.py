"""pDCAe with its scalars on the device. The host queues a batch of trials, then looks once."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..._arrays import Array, ops, to_numpy
from ..._operators.base import Operator
from ..._paper.interface import StepSums
from ..._paper.pdcae import RETRIES, Extrapolation, Momentum, PDCAeState
from ..._penalties.kinds.thresholded import Coupling
from ..._problem import Point
from ..._solvers.auto.first_order import HeavyBall
from .column_major import lanes_per_entry
from .launcher import blocks_for
from .products import LAUNCH_SECONDS, Sweep, TwoProducts, can_sweep, centres_apart, on_device
from .scan import DeviceScan
from .source import CONTROLS, FEATURE_ROWS, SETTINGS, SUMS, THREADS, instance

#: A look costs about three launches.
_LOOK_SECONDS = 3 * LAUNCH_SECONDS
#: A run is taken to last at least this many iterations, or as many again as it has had.
_SHORT_RUN = 12
#: A batch is at most this long, so that Ctrl-C and `max_time` are noticed at once.
_LONGEST_BATCH, _LONGEST_BATCH_SECONDS = 32, 0.02


class Trials:
    """On the first `size` variables of a KKT scan's order. `iteration.cu` describes the buffers."""

    def __init__(
        self,
        scan: DeviceScan,
        order: Array,
        size: int,
        operator: Operator,
        rule: Extrapolation,
        start: PDCAeState,
        local: bool,
    ) -> None:
        """`operator` has all columns, and its vectors on the device.

        The vectors of `start` are the scan's. Its points, like those of each state, give only their
        intercepts; in a defect correction those are changes from the anchor's.
        """
        stage, model = scan.stage, scan.stage.model
        self._scan, self._stage, self._order, self._launch = scan, stage, order, model.launch
        self._last, self.is_on_host = start, False
        n, m, empty = size, model.rows, model.launch.empty
        self._n, self._turn, self._batch = n, 0, 0
        self._state = empty(2 * len(CONTROLS) + 3 * n + 2 * m)
        first_row, rows = len(SETTINGS) + len(FEATURE_ROWS) * n, (2 + model.fields) * m
        self._fixed = empty(first_row + rows + int(stage.settings["CONSTANT_COUNT"]))
        self._work = empty(5 * n + m + (len(SUMS) + 2) * THREADS + 1)
        self._rows = self._fixed[first_row:][:rows].reshape(-1, m) if model.likelihood else None
        self._plan_blocks = min(THREADS, blocks_for(max(m, n)))
        self._ranks = model.launch.no_places

        columns = empty((n - model.intercepts) // model.width, "int64")
        if can_sweep(model, operator):  # a subset is only a list, which `load` is about to fill
            self._products: Any = Sweep(operator.columns(columns))  # type: ignore[arg-type]
        parts = self._products.part_count if can_sweep(model, operator) else 1
        self._groups = lanes_per_entry(parts)
        self._measure_blocks = min(THREADS, blocks_for(max(m * self._groups, n)))
        is_whole = not can_sweep(model, operator) and not (operator.has_columns and n < model.size)
        self._load(rule, local, is_whole, centres_apart(model, operator), columns)
        if not can_sweep(model, operator):
            own = operator if is_whole else on_device(operator.columns(columns))
            self._products = TwoProducts(model, own, self._plan_blocks)
            self.is_on_host = own.is_left_on_host
        self._residual = ops.empty(self._products.length, self._products.model)
        self._names = {name: instance(name, self._residual) for name in ("measure", "plan")}
        self._plan(False, 0.0, 0.0)

    def _load(
        self, rule: Extrapolation, local: bool, is_whole: bool, centres: bool, columns: Array
    ) -> None:
        scan, problem, start = self._scan, self._stage.problem, self._last
        controls = dict.fromkeys(CONTROLS, 0.0) | {
            "BETA": rule.weight(start.momentum),
            "STEP_CONSTANT": start.L,
            **{name.upper(): value for name, value in start.momentum._asdict().items()},
            "HALTED": -1,
            "INTERCEPT": float(start.x.intercept),
            "OLD_INTERCEPT": float(start.x_old.intercept),
        }
        is_correction, metric = self._stage.model.is_correction, 0.0
        if problem.data.has_intercept:
            metric = (
                1 / problem.data.total_weight if is_correction else problem.smooth.intercept_metric
            )
        own = self._stage.settings | {
            "FREE_COUNT": min(problem.penalty.free_count, self._n),
            "CENTRED": centres,
            "ALL_COLUMNS": is_whole,
            "INTERCEPT_METRIC": metric,
            "ANCHOR_SLOPE": scan.totals["RESIDUAL_SUM"] if is_correction else 0.0,
            "FISTA": rule.beta is None,
            "RESTART_EVERY": rule.restart_every or 0,
            "ADAPTIVE_RESTART": rule.adaptive_restart,
            "HEAVY_BALL": isinstance(rule, HeavyBall),
            "LOCAL": local,
            "ROUNDING": scan.rounding,
            "PLAN_BLOCKS": self._plan_blocks,
            "MEASURE_BLOCKS": self._measure_blocks,
        }
        numbers = self._launch.place.put(np.array([*controls.values(), *own.values()], float))
        point = (scan.point, scan.found, *scan.before, self._order, self._n)
        arguments = (*self._stage.arguments, numbers, *point, self._state, self._fixed, columns)
        self._launch(self._stage.model.rounds_source, "load", self._plan_blocks, *arguments)

    def states(
        self, allowance: Callable[[], int], budget: float, kkt_tol: float, move_tol: float = 0.0
    ) -> Iterator[PDCAeState]:
        """One after each look that finds new iterations.

        None is done after one that meets a tolerance, or beyond `budget` in all.
        """
        failures = 0.0
        while failures < RETRIES:
            seen = self._last.t
            self._batch += 1
            for _ in range(int(min(allowance(), budget - seen, self._batch_length(kkt_tol)))):
                self._queue_trial(kkt_tol, move_tol)
            failures = self._look()
            if self._last.t > seen:
                yield self._last

    def _batch_length(self, kkt_tol: float) -> int:
        """It balances the looks against the idle trials after the last iteration."""
        if self._last.sums.kkt <= kkt_tol:
            return 1
        products, expected = self._products, max(self._last.t, _SHORT_RUN)
        balanced = math.sqrt(2 * expected * _LOOK_SECONDS / products.idle_seconds)
        longest = min(_LONGEST_BATCH, _LONGEST_BATCH_SECONDS / products.seconds)
        return max(1, round(min(balanced, longest)))

    @property
    def _buffers(self) -> tuple[Any, ...]:
        sizes = self._n, self._stage.model.rows
        return self._state, self._fixed, self._work, *sizes, self._turn, self._batch

    def _queue_trial(self, kkt_tol: float, move_tol: float) -> None:
        products, buffers = self._products, self._buffers
        parts = products(buffers, self._residual, self._rows)
        arguments = (*buffers, parts, products.part_count, products.length, self._groups)
        source, name = self._stage.model.trials_source, self._names["measure"]
        self._launch(source, name, self._measure_blocks, *arguments)
        if self._stage.problem.penalty.coupling is Coupling.RANK:
            self._ranks = self._launch.argsort(self._work[: self._n])
        self._plan(True, kkt_tol, move_tol)

    def _plan(self, has_trial: bool, kkt_tol: float, move_tol: float) -> None:
        rest = (has_trial, kkt_tol, move_tol, self._ranks, self._residual, self._products.length)
        source, name = self._stage.trials_source, self._names["plan"]
        self._launch(source, name, self._plan_blocks, *self._buffers, *rest)
        self._turn = 1 - self._turn

    def _look(self) -> float:
        """One small read. Returns how many trials in a row have failed."""
        first = self._turn * len(CONTROLS)
        numbers = to_numpy(self._state[first : first + len(CONTROLS)]).tolist()
        control = dict(zip(CONTROLS, numbers, strict=True))
        count, sums = int(control["COUNT"]), self._last.sums
        if count:
            found = dict(zip(SUMS, numbers[-len(SUMS) :], strict=True))
            sums = StepSums(*(found[name.upper()] for name in StepSums._fields))
        since_restart, *others = (control[name.upper()] for name in Momentum._fields)
        x, x_old = (Point(None, None, control[name]) for name in ("INTERCEPT", "OLD_INTERCEPT"))
        momentum = Momentum(int(since_restart), *others)
        self._last = PDCAeState(x, x_old, control["STEP_CONSTANT"], momentum, count, sums)
        return control["FAILURES"]

    def unload(self, dtype: Any = None) -> tuple[Array, Array, Array]:
        """The buffers of the iterate and of the one before it; and its residual, of this dtype."""
        model, empty = self._stage.model, self._launch.empty
        point, before = empty(2 * (model.size + model.rows)), empty(model.size + model.rows)
        residual = ops.empty(model.rows, self._residual, dtype)
        arguments = (*self._buffers, self._order, self._scan.point, point, before, residual)
        name = instance("unload", residual)
        self._launch(
            self._stage.model.rounds_source, name, model.blocks, *self._stage.arguments, *arguments
        )
        return point, before, residual
