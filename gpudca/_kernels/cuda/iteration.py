"""pDCAe with its scalars on the device. The host queues a batch of trials, then looks once."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._arrays import ops
from ..._arrays.place import HOST, Place, to_numpy
from ..._arrays.tracing import Program
from ..._penalties.kinds.thresholded import Coupling
from ..._problem.data_term import DataTerm
from ..._problem.points import Point
from ..._problem.working_set import SparseProblem
from ..._solvers.auto.heavy_ball import HeavyBall
from ..._solvers.pdcae import RETRIES, Iteration, Momentum, Sums
from .. import table
from .launcher import Launcher, blocks_for
from .lines import lanes_per_entry
from .products import LAUNCH_SECONDS, products_for
from .rows import row_fields, trace_row
from .source import CONTROLS, SETTINGS, SUMS, THREADS, assemble, instance

#: A look costs about three launches.
_LOOK_SECONDS = 3 * LAUNCH_SECONDS
#: A run is taken to last at least this many iterations, or as many again as it has had.
_SHORT_RUN = 12
#: A batch is at most this long, so that Ctrl-C and `max_time` are noticed at once.
_LONGEST_BATCH, _LONGEST_BATCH_SECONDS = 32, 0.02


def row_formulas(data: DataTerm) -> dict[str, Program]:
    return {
        "residual_at": trace_row(data, lambda data, z: data.residual(z), 1),
        "divergence": trace_row(data, lambda d, new, z: d.divergences(new, z, d.residual(z)), 2),
    }


class DeviceIteration(Iteration):
    """`iteration.cu` describes the buffers. After each look, the attributes are up to date."""

    problem: SparseProblem

    def __init__(
        self, launch: Launcher, formulas: Mapping[str, Program], *others: Any, **more: Any
    ) -> None:
        super().__init__(*others, **more)
        (m, n), self._launch = self.problem.operator.shape, launch
        self._formulas = {"subgradient": self.problem.penalty.subgradient_program(), **formulas}
        self._source = assemble("iteration.cu", "pdcae.cu", formulas=self._formulas)
        self._plan_blocks = min(THREADS, blocks_for(max(m, n)))
        self._products = products_for(launch, self.problem.operator, self._plan_blocks)
        self._groups = lanes_per_entry(self._products.part_count)
        self._measure_blocks = min(THREADS, blocks_for(max(m * self._groups, n)))
        self._turn = self._batch = 0

    def advance(self, most: int, gap_tol: float, move_tol: float = 0.0) -> int:
        if not self._batch:
            self._upload()
        before, failures = self.count, 0.0
        while self.count == before and failures < RETRIES:
            self._batch += 1
            for _ in range(min(most, self._batch_length(gap_tol))):
                self._queue_trial(gap_tol, move_tol)
            failures = self._look()
        return self.count - before

    def _batch_length(self, gap_tol: float) -> int:
        """It balances the looks against the idle trials after the last iteration."""
        if self.sums.gap <= gap_tol:
            return 1
        products, expected = self._products, max(self.count, _SHORT_RUN)
        balanced = math.sqrt(2 * expected * _LOOK_SECONDS / products.idle_seconds)
        return max(
            1, round(min(balanced, _LONGEST_BATCH, _LONGEST_BATCH_SECONDS / products.seconds))
        )

    @property
    def _buffers(self) -> tuple[Any, ...]:
        m, n = self.problem.operator.shape
        return self._state, self._fixed, self._work, n, m, self._turn, self._batch

    def _queue_trial(self, gap_tol: float, move_tol: float) -> None:
        products = self._products
        parts = products(self._buffers, self._residual)
        arguments = (*self._buffers, parts, products.part_count, products.length, self._groups)
        self._launch(self._source, instance("measure", parts), self._measure_blocks, *arguments)
        if self.problem.penalty.coupling is Coupling.RANK:
            keys = self._work[: self.problem.operator.shape[1]]
            self._order = ops.namespace(keys).argsort(keys, stable=True)
        self._plan(True, gap_tol, move_tol)

    def _plan(self, has_trial: bool, gap_tol: float, move_tol: float) -> None:
        residual = self._residual
        arguments = (has_trial, gap_tol, move_tol, self._order, residual, self._products.length)
        name = instance("plan", residual)
        self._launch(self._source, name, self._plan_blocks, *self._buffers, *arguments)
        self._turn = 1 - self._turn

    def _upload(self) -> None:
        """Everything goes up in one array, and the first trial is planned."""
        problem, now, before, xp = self.problem, self.now, self.before, ops.namespace(self.now.x)
        (m, n), vectors = problem.operator.shape, Place.of(now.x)
        controls = dict.fromkeys(CONTROLS, 0.0) | {
            "BETA": self.settings._beta(self.momentum),
            "STEP_CONSTANT": self.L,
            **{name.upper(): value for name, value in self.momentum._asdict().items()},
            "HALTED": -1,
            "INTERCEPT": float(now.intercept),
            "OLD_INTERCEPT": float(before.intercept),
        }
        settings, means = self._settings(), self._products.means
        constants = [value for program in self._formulas.values() for value in program.constants]
        state = [
            vectors.put(np.tile(list(controls.values()), 2)),
            *(now.x, before.x, now.z, before.z, problem.penalty.subgradient(now.x)),
        ]
        fixed = [
            vectors.put(np.array([settings[name] for name in SETTINGS], float)),
            *table.feature_rows(problem),
            *table.filled([0.0 if means is None else means], now.x),
            *row_fields(problem.data).values(),
            vectors.put(np.array(constants, float)),
        ]
        whole = xp.concat([ops.cast(part, xp.float64) for part in (*state, *fixed)])
        whole, size = self._launch.place.put(whole), sum(part.shape[0] for part in state)
        self._state, self._fixed = whole[:size], whole[size:]
        self._work = ops.empty(5 * n + m + (len(SUMS) + 2) * THREADS + 1, whole)
        self._residual = ops.empty(self._products.length, self._products.model)
        self._order = ops.empty(1, whole, ops.namespace(whole).int64)
        self._plan(False, 0.0, 0.0)

    def _settings(self) -> dict[str, float]:
        problem, penalty, settings = self.problem, self.problem.penalty, self.settings
        return {
            "LAM": penalty.lam,
            "RIDGE": penalty.ridge,
            "POSITIVE": penalty.positive,
            "COUPLING": penalty.coupling,
            "FREE_COUNT": min(penalty.free_count, problem.operator.shape[1]),
            "ROW_FIELD_COUNT": len(row_fields(problem.data)),
            "CENTRED": self._products.means is not None,
            "INTERCEPT_METRIC": problem.intercept_metric if problem.data.has_intercept else 0,
            "FISTA": settings.beta is None,
            "RESTART_EVERY": settings.restart_every or 0,
            "ADAPTIVE_RESTART": settings.adaptive_restart,
            "HEAVY_BALL": isinstance(settings, HeavyBall),
            "LOCAL": self.local,
            "ROUNDING": self.rounding,
            "PLAN_BLOCKS": self._plan_blocks,
            "MEASURE_BLOCKS": self._measure_blocks,
        }

    def _look(self) -> float:
        """One read. Returns how many trials in a row have failed."""
        (m, n), head = self.problem.operator.shape, 2 * len(CONTROLS)
        state = self._state[: head + 2 * n + 2 * m]
        state = to_numpy(state) if Place.of(self.now.x) == HOST else ops.copy(state)
        numbers = to_numpy(state[:head]).reshape(2, -1)[self._turn].tolist()
        control = dict(zip(CONTROLS, numbers, strict=True))
        self.L, self.count = control["STEP_CONSTANT"], int(control["COUNT"])
        if self.count:
            sums = dict(zip(SUMS, numbers[-len(SUMS) :], strict=True))
            self.sums = Sums(*(sums[name.upper()] for name in Sums._fields))
        since_restart, *others = (control[name.upper()] for name in Momentum._fields)
        self.momentum = Momentum(int(since_restart), *others)

        def point(k: int, intercept: float) -> Point:
            x, z = state[head + k * n :][:n], state[head + 2 * n + k * m :][:m]
            return Point(ops.cast(x, self.now.x.dtype), ops.cast(z, self.now.z.dtype), intercept)

        self.now, self.before = point(0, control["INTERCEPT"]), point(1, control["OLD_INTERCEPT"])
        return control["FAILURES"]
