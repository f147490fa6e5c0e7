"""The one loop around every solver: stopping, limits, callbacks, progress, history and status."""

import dataclasses
import functools
import math
import threading
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ._arrays import ops
from ._arrays.ops import Array
from ._arrays.place import Place, like
from ._arrays.settings import working_on
from ._operators.shards import Shards
from ._options import DEFAULT_TOL, Options
from ._problem.problem import Evaluation, Problem
from ._progress import Progress
from ._result import History
from ._solvers.base import State, Task

#: While this is set, every solve ends at its current point. The command line sets it on Ctrl-C.
INTERRUPT = threading.Event()
_QUIET = 200  # iterations with no better estimate, after which the point is checked anyway
_PATIENCE = 3 * _QUIET
_HOPELESS = 1e4


class Verdict(NamedTuple):
    """A point as measured on the caller's data."""

    at: Evaluation  #: on the working copy
    objective: float
    stationarity: float
    intercept: complex


@dataclasses.dataclass(frozen=True)
class Judge:
    """Measures points. `reference` holds the caller's data where the working copy is coarser."""

    problem: Problem
    reference: Problem | None

    def __call__(self, state: State) -> Verdict:
        problem = self.problem
        at = state.evaluation or problem.evaluate(
            problem.shards.agree(problem.tidy(state.x())), state.intercept
        )
        if self.reference is None:
            return self._verdict(problem, at, at)
        model = self.reference.operator.model
        with working_on(Place.of(model)):
            own = self.reference.evaluate(like(at.x, model), at.intercept)
            return self._verdict(self.reference, at, own)

    @staticmethod
    def _verdict(problem: Problem, at: Evaluation, own: Evaluation) -> Verdict:
        return Verdict(
            at, problem.objective(own), problem.stationarity(own), problem.intercept(own)
        )


class Iterate:
    """What a callback receives after each iteration.

    Attributes
    ----------
    n_iter : int
    seconds : float
    x : array of shape (n,)
        A copy, in the library and on the device of the caller's ``A``.
    objective, stationarity : float
        Computed when first read, at the price of two products with ``A``.
    """

    def __init__(
        self,
        n_iter: int,
        seconds: float,
        state: State,
        judge: Judge,
        export: Callable[[Array], Array],
    ) -> None:
        self.n_iter, self.seconds = n_iter, seconds
        self._state, self._judge, self._export = state, judge, export
        self._known: Verdict | None = None

    def _verdict(self) -> Verdict:
        self._known = self._known or self._judge(self._state)
        return self._known

    @functools.cached_property
    def x(self) -> Array:
        return self._export(self._state.x())

    @property
    def objective(self) -> float:
        return self._verdict().objective

    @property
    def stationarity(self) -> float:
        return self._verdict().stationarity


class _StationarityRule:
    """A solver's estimate says when to look; only an exact check says "converged"."""

    def __init__(self, tol: float, rounding: float) -> None:
        self.tol = self.trigger = tol
        self.rounding = rounding
        self.best_estimate = self.best_gap = self.best_objective = math.inf
        self.next_look = self.last_news = self.last_progress = 0
        self.wait = 1

    def __call__(self, now: Iterate, state: State) -> str | None:
        if math.isinf(state.gap):
            return None
        if state.evaluation is None:
            if state.gap < self.best_estimate:
                self.best_estimate, self.last_news = state.gap, now.n_iter
            hopeful = state.gap <= self.trigger and now.n_iter >= self.next_look
            if not hopeful and now.n_iter - self.last_news < _QUIET:
                return None
        if now.stationarity <= self.tol:
            return "converged"
        if state.evaluation is None and state.gap <= self.trigger:
            self.next_look, self.wait = now.n_iter + self.wait, min(2 * self.wait, _QUIET // 8)
        lower = now.objective < self.best_objective - self.rounding * abs(now.objective)
        if lower or now.stationarity < 0.99 * self.best_gap:
            self.best_objective = min(now.objective, self.best_objective)
            self.best_gap, self.last_progress = min(now.stationarity, self.best_gap), now.n_iter
        self.last_news = now.n_iter
        return "stalled" if now.n_iter - self.last_progress >= _PATIENCE else None


class _StepRule:
    """The paper's rule, except that a tiny step far from any stationary point is a stall."""

    def __init__(self, tol: float) -> None:
        self.tol, self.enough = tol, math.inf

    def __call__(self, now: Iterate, state: State) -> str | None:
        if now.n_iter == 0:
            # A looser rule than the paper's may stop that much further out.
            reach = max(1.0, self.tol / DEFAULT_TOL["step"])
            self.enough = max(DEFAULT_TOL["stationarity"], min(reach**2, now.stationarity / 2))
        if not state.move < self.tol:
            return None
        return "converged" if now.stationarity <= self.enough else "stalled"


class Outcome(NamedTuple):
    verdict: Verdict
    status: str
    n_iter: int
    history: History | None


def halted(shards: Shards, options: Options, started: float) -> str | None:
    """The status with which all processes must stop now, if any."""
    if INTERRUPT.is_set():
        shards.request_halt("stopped")
    if options.max_time is not None and time.perf_counter() - started >= options.max_time:
        shards.request_halt("max_time")
    return shards.halt


def drive(
    task: Task, options: Options, judge: Judge, export: Callable[[Array], Array], started: float
) -> Outcome:
    """Run a solver to its end. `started` is when the caller's clock began."""
    shards, records, recording = task.problem.shards, [], 0.0
    by_step = options.stop == "step"
    rounding = 4 * ops.epsilon(task.start.x.dtype)
    rule = _StepRule(options.tol) if by_step else _StationarityRule(options.tol, rounding)
    # No Lipschitz constant need exceed the trace of the Hessian's bound.
    trace = task.start.x.shape[0] * task.problem.unit if options.given_lipschitz else math.inf
    hopeless = (options.given_lipschitz or 0) > _HOPELESS * trace
    wanted = options.progress if shards.leads else False
    with Progress(wanted, options.method.name, None, " iterations") as progress:
        for n_iter, state in enumerate(options.method._states(task)):
            seconds = time.perf_counter() - started
            now = Iterate(n_iter, seconds, state, judge, export)
            if options.history:
                records.append((now.objective, now.stationarity, seconds - recording))
                recording += time.perf_counter() - started - seconds
            if n_iter:
                progress.advance(
                    f"stationarity {state.gap:.1e}" if state.gap < math.inf else state.news
                )
            if options.callback and n_iter:
                if shards.size > 1:
                    now._verdict()  # it takes all processes, so none may do it alone
                if (answer := options.callback(now)) is True or answer is np.True_:
                    shards.request_halt("stopped")
            halt = halted(shards, options, started)
            limit = "max_iter" if n_iter >= options.max_iter else None
            limit = "stalled" if hopeless and n_iter >= _PATIENCE else limit
            if status := rule(now, state) or halt or limit:
                break
        else:
            status = "stalled"
    if not by_step and now.stationarity <= options.tol:
        status = "converged"
    history = History(*np.array(records).T.copy()) if options.history else None
    return Outcome(now._verdict(), status, n_iter, history)
