"""The one loop around every solver: stopping, limits, callbacks, progress, history and status."""

import math
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._arrays import ops
from ..._arrays.ops import Array
from ..._operators.ranks import Ranks
from ..._problem.points import Evaluation
from ..._problem.problem import Problem
from ..._solvers.base import Kernels, Task
from ..arguments.options import Options
from ..outcome import advice
from ..outcome.check import Check
from ..outcome.fits import Fits
from ..outcome.result import History
from .iterate import Iterate
from .progress import Progress
from .stopping import PATIENCE, StationarityRule, StepRule

#: While this is set, every solve ends at its current point. The command line sets it on Ctrl-C.
INTERRUPT = threading.Event()
#: No Lipschitz constant need exceed the trace of the Hessian's bound; this many times is hopeless.
_HOPELESS = 1e4
#: A direction of endless descent is looked for after this many iterations, and at each doubling.
_FIRST_SEARCH = 500


def halted(ranks: Ranks, options: Options, started: float) -> str | None:
    """The status with which all processes must stop now, if any."""
    if INTERRUPT.is_set():
        ranks.request_halt("stopped")
    if options.max_time is not None and time.perf_counter() - started >= options.max_time:
        ranks.request_halt("max_time")
    return ranks.halt


class Driver:
    """`started` is when the call began."""

    def __init__(
        self,
        problem: Problem,
        check: Check,
        options: Options,
        started: float,
        export: Callable[[Array], Array],
    ) -> None:
        self.problem, self.check, self.options = problem, check, options
        self.started, self.export, self.ranks = started, export, problem.data.ranks
        self.n_iter, self.status = 0, "stalled"  # which it is if the solver gives up
        self._records: list[tuple[float, float, float]] = []
        self._recording_seconds, self._next_search, self.has_run_away = 0.0, _FIRST_SEARCH, False

    @property
    def history(self) -> History | None:
        return History(*np.array(self._records).T.copy()) if self.options.history else None

    def run(
        self,
        kernels: Kernels,
        start: Evaluation,
        given_start: bool,
        lipschitz: Callable[[], float],
        workspace: Any,
    ) -> Iterate:
        """Run the method to its end, and set `status`."""
        options, by_step = self.options, self.options.stop == "step"
        rounding = 4 * ops.epsilon(start.x.dtype)
        rule = StepRule(options.tol) if by_step else StationarityRule(options.tol, rounding)
        tols = (-math.inf, options.tol) if by_step else (options.tol, 0.0)
        task = Task(
            self.problem, kernels, start, *tols, self._allowance, lipschitz, given_start, workspace
        )
        wanted = options.progress if self.ranks.leads else False
        with Progress(wanted, options.method.name, None, " iterations") as progress:
            for index, state in enumerate(options.method._states(task)):
                self.n_iter += state.iterations if index else 0
                seconds = time.perf_counter() - self.started
                now = Iterate(self.n_iter, seconds, state, self.problem, self.check, self.export)
                if options.history:
                    self._record(now)
                if index:
                    news = f"stationarity {state.kkt:.1e}" if state.kkt < math.inf else state.news
                    progress.advance(news, state.iterations)
                    self._call_back(now)
                limit = self._limit()
                if status := rule(now, state) or limit:
                    self.status = status
                    break
                if self._runs_away(now):
                    break
        if not by_step and now._passes:
            self.status, self.has_run_away = "converged", False
        return now

    def fit(self, end: Iterate, shape: tuple[int, ...], labels: dict[str, str]) -> Fits:
        """The outcome of `run`, for an x of this shape."""
        problem, check, cause = self.problem, self.check, None
        if self.has_run_away:
            cause = f"The solve did not converge: it was ended after {end.n_iter} iterations."
        elif self.status != "converged":
            ending = (self.status, end.n_iter, end.stationarity, self.options, end._at.x)
            cause = advice.why_not_converged(*ending, check.remedies)
        intercepts = check.centring.intercepts_at(check.problem, end._checked)
        names = ("lams", "statuses", "causes", "separations", "histories")
        objects, lam = (
            np.empty((len(names), 1), object),
            getattr(problem.penalty.penalty, "lam", None),
        )
        objects[:, 0] = lam, self.status, cause, end._separation, self.history
        return Fits(
            xs=self.export(end._at.x)[None, ...],
            intercepts=intercepts.reshape(1, *shape[:-1]),
            losses=np.array([end._at.loss]),
            objectives=np.array([end.objective]),
            stationarities=np.array([end.stationarity]),
            n_iters=np.array([end.n_iter]),
            seconds=np.array(problem.read(time.perf_counter() - self.started)),
            labels=labels,
            **dict(zip(names, objects, strict=True)),
        )

    def _runs_away(self, now: Iterate) -> bool:
        """First-order steps would follow an objective with no minimiser for all of `max_iter`."""
        separations = self.check.separations
        if self.n_iter < self._next_search or not (separations and separations.are_possible):
            return False
        self._next_search, self.has_run_away = 2 * self.n_iter, now._separation is not None
        return self.has_run_away

    def _allowance(self) -> int:
        return 1 if self.options.is_watched else self.options.max_iter - self.n_iter

    def _record(self, now: Iterate) -> None:
        self._records.append(
            (now.objective, now.stationarity, now.seconds - self._recording_seconds)
        )
        self._recording_seconds += time.perf_counter() - self.started - now.seconds

    def _call_back(self, now: Iterate) -> None:
        if self.options.callback is None:
            return
        if self.ranks.size > 1:
            _ = now.objective  # measuring takes all processes, so none may do it alone
        if (answer := self.options.callback(now)) is True or answer is np.True_:
            self.ranks.request_halt("stopped")

    def _limit(self) -> str | None:
        if status := halted(self.ranks, self.options, self.started):
            return status
        if self.options.given_lipschitz and self.n_iter >= PATIENCE:
            trace = self.problem.operator.shape[1] * self.problem.typical_curvature
            if self.options.given_lipschitz > _HOPELESS * trace:
                return "stalled"
        return "max_iter" if self.n_iter >= self.options.max_iter else None
