"""Puts the host solver's records together for a problem, and runs a plan on them."""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..._arrays import Array, like, on_host, to_numpy
from ..._penalties.regularisers.grouped import GroupRegulariser
from ..._penalties.regularisers.sparse import SparseRegulariser
from ..._problem import Evaluation, SparseProblem, WorkingSet, stationarity_scale
from ..base import Task
from ..continuation import Plan
from . import halting
from .active_set.rounds import ActiveSet, warm_start
from .blocks import BlockDescent
from .columns import OnColumns
from .features import Features, Grouped, PenaltyFormulas
from .host_data import HostData
from .quadratics import Gram, LeastSquares

#: Beyond so many features in a working set, first-order steps win: without groups, and with them.
#: Neither is a power of two, whose rows would compete for the same lines of the cache.
_MOST_WORKING, _MOST_WORKING_IN_GROUPS = 600, 760
#: A start that fills more than this share of the room would soon outgrow it.
_FULL = 0.7
#: A call returns after about this many seconds, so that Ctrl-C and `max_time` are noticed. Its
#: first guess is this many entries of the data. No answer depends on where it is cut.
_SECONDS_PER_CALL, _ENTRIES_PER_CALL = 0.05, 2**26
#: The log of one call has room for this many numbers.
_LOG_ENTRIES = 2**20


def describe(penalty: SparseRegulariser, is_useful: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A table of `Features` with the weights, bounds and ridges, and each feature's group."""
    n, (low, high) = len(is_useful), penalty.box()
    features, member = Features(n), np.arange(n)
    np.copyto(features.lows, low, where=is_useful)
    np.copyto(features.highs, high, where=is_useful)
    features.ridges[:] = penalty.ridges
    if not isinstance(penalty, GroupRegulariser):
        features.weights[:] = 1.0 if penalty.weights is None else penalty.weights
        return features.table, member
    weights = penalty.groups.spread(penalty.weights) * is_useful
    labels = np.where(weights > 0, penalty.groups.member, n + member)  # the others stand alone
    _, firsts, member = np.unique(labels, return_index=True, return_inverse=True)
    features.weights[firsts] = weights[firsts]
    return features.table, member


def may_jump(penalty: SparseRegulariser) -> bool:
    return penalty.is_concave and penalty.is_plain and not (penalty.coupling or penalty.positive)


def model_on(
    loss: Gram, features: Grouped, has_groups: bool, jumps: bool
) -> ActiveSet | BlockDescent:
    if has_groups:
        return BlockDescent(loss, features)
    return ActiveSet(loss, features, features.penalty, len(loss.columns), jumps)


class HostSolver:
    """It holds one point of a whole problem, and takes that through plans."""

    def __init__(self, problem: SparseProblem, data: HostData, task: Task) -> None:
        self.problem, self.data, self.kernels, self._task = problem, data, task.kernels, task
        self.penalty = problem.penalty.like(np.zeros(0))
        self._lengths = np.sqrt(on_host(problem.squares))
        self._gradient_scale = on_host(problem.gradient_scale)
        #: The outputs that share one Hessian, and those that are laid end to end.
        self._width = problem.data.outputs if problem.data.quadratic else 1
        self._layers = problem.data.outputs // self._width
        if self._width > 1:
            first = np.arange(len(self._lengths) // self._width)
            self.penalty = self.penalty.restricted(first)
            self._lengths, self._gradient_scale = self._lengths[first], self._gradient_scale[first]
        self._method: Any = None

    def start_at(self, start: Evaluation, capacity: int) -> bool:
        """False if it has too many nonzeros. `capacity` limits those of least squares."""
        x = on_host(start.x)
        if self.data.likelihood is None:
            self._method = self._active_set(x, start, capacity)
        else:
            self._method = self._newton(x, self.problem.data.intercepts_at(start))
        return self._method is not None

    def _active_set(self, x: np.ndarray, start: Evaluation, capacity: int) -> ActiveSet | None:
        data, penalty, n = self.data, self.penalty, len(x)
        rank = n if penalty.has_ridge else min(n, self.problem.operator.shape[0] + 1)
        if rank > capacity and np.count_nonzero(x) > _FULL * capacity:
            return None
        loss = Gram(data.columns) if data.is_gram else LeastSquares(data.columns)
        # The Gram matrix is anchored at the start, so a second solve refines the first.
        loss.base[0] = to_numpy(start.gradient) - data.columns @ x if data.is_gram else -data.target
        features, is_useful = Features(n), self._lengths > 0
        features.size, (features.table[:], _) = n, describe(penalty, is_useful)
        features.lengths[:] = np.sqrt(data.squares + features.ridges) * is_useful
        formulas = PenaltyFormulas(penalty, n + capacity + 2, self.kernels.compiles)
        method = ActiveSet(loss, features, formulas, min(rank, capacity), may_jump(penalty))
        method.x[0] = x
        warm_start(method)
        return method

    def _with_intercepts(self, values: Array, own: Array) -> np.ndarray:
        """One more variable after each output's coefficients, along the last axis."""
        if not self.data.has_intercepts:
            return values
        values = values.reshape(*values.shape[:-1], self._layers, -1)
        own = np.broadcast_to(own, values.shape[:-1])[..., None]
        return np.concatenate([values, own], axis=-1).reshape(*values.shape[:-2], -1)

    def _newton(self, x: np.ndarray, intercepts: np.ndarray) -> OnColumns | None:
        data, penalty, width = self.data, self.penalty, self._width
        table, member = describe(penalty, self._lengths > 0)
        unpenalised = Features(1)
        unpenalised.lows[:], unpenalised.highs[:] = -np.inf, np.inf
        table = self._with_intercepts(table, unpenalised.table)
        member = self._with_intercepts(member, len(member) + np.arange(self._layers))
        size, groups = len(member), len(member) * penalty.has_groups
        room = min(size, _MOST_WORKING_IN_GROUPS if groups else _MOST_WORKING)
        formulas = PenaltyFormulas(penalty, 2 * room + 2, self.kernels.compiles)
        features, working = (Grouped(count, width, formulas, groups) for count in (size, room))
        features.size, features.table[:], features.member[:] = size, table, member
        features.lengths[:] = self._with_intercepts(self._lengths, data.weights.sum() ** 0.5)
        model = model_on(Gram(np.empty((room, room)), width), working, bool(groups), False)
        method = OnColumns(model, working, features, data, self.problem.data.quadratic)
        method.x[:] = self._with_intercepts(x, intercepts).reshape(width, -1)
        return method if room == size or len(method.support()) <= _FULL * room else None

    def split(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The x and the intercepts of each of a plan's points."""
        points = points.reshape(len(points), self.problem.data.outputs, -1)
        if not self.data.has_intercepts:
            return points.reshape(len(points), -1), np.zeros(points.shape[:2])
        return points[..., :-1].reshape(len(points), -1), points[..., -1]

    def load(
        self, plan: Plan, keeps_log: bool, bases: Array = None, gradient_scales: Array = None
    ) -> None:
        """The last two have a row for each answer, if each has a target of its own."""
        thresholds = self.penalty.thresholds_at(plan.lams[:, None])
        sizes = self._gradient_scale if gradient_scales is None else gradient_scales[plan.answers]
        if self.data.has_intercepts:
            thresholds = self._with_intercepts(thresholds + 0 * sizes, 0.0)
            per_length = sizes.max() / (self._lengths.max() or 1.0)
            sizes = self._with_intercepts(sizes, per_length * self.data.weights.sum() ** 0.5)
        scales = stationarity_scale(thresholds, sizes)
        if isinstance(self.problem, WorkingSet) and not isinstance(self.problem.scale, float):
            whole = self._with_intercepts(on_host(self.problem.scale)[: len(self._lengths)], np.inf)
            scales = np.minimum(scales, whole)  # a part is measured like the whole
        if scales is not thresholds:
            thresholds = thresholds + np.zeros(scales.shape)
        thresholds, scales = np.ascontiguousarray(thresholds), np.ascontiguousarray(scales)
        shape = self._method.x.shape
        log_room = max(1, _LOG_ENTRIES // self._method.x.size) if keeps_log else 0
        ridges = np.zeros((0, 0))
        if self.penalty.ridge_weights is not None:
            ridges = self._with_intercepts(self.penalty.ridges_at(plan.lams[:, None]), 0.0)
        plan.fill(thresholds, scales, np.ascontiguousarray(ridges), shape, bases, log_room)

    def follow(self, plan: Plan, allowance: Callable[[], int], for_answer: int) -> Iterator[int]:
        """Yields the rounds of each call, which are at most `allowance()`; zero ends it."""
        rounds, done = max(1, _ENTRIES_PER_CALL // self.data.columns.size), 0
        while plan.goes_on and (most := min(rounds, allowance(), len(plan.log) or rounds)):
            started = time.perf_counter()
            self._run(Plan.follow, plan, self._method, most, for_answer)
            is_quick = time.perf_counter() - started < _SECONDS_PER_CALL
            rounds = 2 * most if is_quick else max(1, most // 2)
            before, done = done, int(plan.rounds.sum())
            yield done - before

    def _run(self, *call: Any) -> None:
        """A round of least squares is short. One of Newton's steps may not be."""
        work, method = functools.partial(self.kernels.run, *call), self._method
        if isinstance(method, OnColumns):
            halting.run(work, method.working, self._task, self.data.columns.size * self._layers)
        else:
            work()

    @property
    def point(self) -> tuple[Array, float]:
        """Its x and its intercept, as the problem has them."""
        (x,), (intercepts,) = self.split(self._method.x[None].copy())
        intercept = float(intercepts[0]) if self.problem.data.has_intercept else 0.0
        return like(x, self.problem.operator.model), intercept
