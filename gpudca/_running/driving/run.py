"""Follows one solver's iterates: the stopping rules, limits, callbacks, progress and history."""

import collections
import contextlib
import math
from typing import Any

import numpy as np

from ..._arrays import Array, like, ops, working_on
from ..._arrays.lazy import lazy
from ..._problem import Evaluation, Problem
from ..._solvers.base import State
from ..arguments.inputs import DEFAULT_TOL
from ..job import Job, Table
from ..outcome import advice
from ..outcome.check import Measures, certify
from ..outcome.fits import Fits
from ..outcome.result import History
from . import routes
from .progress import Progress

#: Iterations with no better estimate, after which the point is checked anyway.
_QUIET = 200
#: Iterations with no progress, after which a solve has stalled.
PATIENCE = 3 * _QUIET
#: While estimates promise more than checks bear out, the wait for a check doubles up to this.
_LONGEST_WAIT = _QUIET // 8
#: A check shows progress if it cuts the best stationarity to this share.
_PROGRESS = 0.99
#: No Lipschitz constant need exceed the trace of the Hessian's bound; this many times is hopeless.
_HOPELESS = 1e4
#: Separation is looked for after this many iterations, and at each doubling.
_FIRST_SEARCH = 500


class Iterate:
    """What a callback receives after each iteration.

    Attributes
    ----------
    n_iter : int
    seconds : float
        Since the call began, less the time spent in callbacks and on the history.
    x : array of shape (n,)
        A copy, in the library and on the device of the caller's ``A``.
    objective, stationarity : float
        Computed when first read, at the price of two products with ``A``.
    """

    def __init__(self, job: Job, state: State, n_iter: int) -> None:
        self.n_iter, self._job, self._state = n_iter, job, state
        self.seconds = job.clock.seconds - job.clock.watching

    @lazy
    def x(self) -> Array:
        return self._job.export(self._state.x())

    @property
    def objective(self) -> float:
        return self._numbers[0]

    @property
    def stationarity(self) -> float:
        return self._numbers[1]

    @lazy
    def _at(self) -> Evaluation:
        """On the working copy."""
        problem, state = self._job.problem, self._state
        return state.evaluation or problem.evaluate(problem.tidy(state.x()), float(state.intercept))

    def _on_callers_data(self) -> contextlib.AbstractContextManager[object]:
        job = self._job
        return working_on(job.inputs.source.home) if job.is_coarser else contextlib.nullcontext()

    @lazy
    def _checked(self) -> Evaluation:
        if not self._job.is_coarser:
            return self._at
        problem, at = self._job.check.problem, self._at
        with self._on_callers_data():
            return problem.evaluate(like(at.x, problem.operator.model), at.intercept)

    @lazy
    def _numbers(self) -> tuple[float, float]:
        problem, at = self._job.check.problem, self._checked
        with self._on_callers_data():
            measure = (
                problem.stationarity if self._state.is_feasible else problem.checked_stationarity
            )
            return problem.objective(at), measure(at)

    @lazy
    def _separation(self) -> str | None:
        with self._on_callers_data():
            return self._job.check.separation(self._checked)

    def _measures(self) -> Measures:
        """As one row."""
        return Measures(
            losses=np.array([self._at.loss]),
            objectives=np.array([self.objective]),
            stationarities=np.array([self.stationarity]),
            intercepts=self._job.check.problem.smooth.uncentred_at(self._checked),
            separations=np.array([self._separation], object),
        )


# Each rule says when a solve is over, and what stationarity is then `passing`.


class StationarityRule:
    """A solver's estimate says when to look. The solve is over once a look passes, or it stalls."""

    def __init__(self, problem: Problem[Any], tol: float) -> None:
        self.passing = tol
        self._problem, self._rounding = problem, 4 * ops.epsilon(problem.gradient_scale.dtype)
        self._best_estimate = self._best_kkt = self._best_objective = math.inf
        self._next_look = self._last_news = self._last_progress = 0
        self._wait = 1

    def is_over(self, now: Iterate, state: State) -> bool:
        if not self._is_worth_a_look(now, state):
            return False
        if now.stationarity <= self.passing:
            return True
        if state.evaluation is None and state.kkt <= self.passing:
            self._next_look = now.n_iter + self._wait
            self._wait = min(2 * self._wait, _LONGEST_WAIT)
        is_lower = now.objective < self._best_objective - self._rounding * abs(now.objective)
        if is_lower or now.stationarity < _PROGRESS * self._best_kkt:
            self._best_objective = min(now.objective, self._best_objective)
            self._best_kkt = min(now.stationarity, self._best_kkt)
            self._last_progress = now.n_iter
        self._last_news = now.n_iter
        return now.n_iter - self._last_progress >= PATIENCE

    def _is_worth_a_look(self, now: Iterate, state: State) -> bool:
        if math.isinf(state.kkt):
            return False
        if now.n_iter == 0 and self._problem.stationarity(now._at) > self.passing:
            return False  # the caller's own data may be far away, so spare them a hopeless check
        if state.evaluation is not None:
            return True
        if state.kkt < self._best_estimate:
            self._best_estimate, self._last_news = state.kkt, now.n_iter
        is_hopeful = state.kkt <= self.passing and now.n_iter >= self._next_look
        return is_hopeful or now.n_iter - self._last_news >= _QUIET


class StepRule:
    """The paper's rule, except that a tiny step far from any stationary point is a stall."""

    def __init__(self, tol: float) -> None:
        self.passing = -math.inf  # until the rule fires
        self._tol, self._enough = tol, math.inf

    def is_over(self, now: Iterate, state: State) -> bool:
        if now.n_iter == 0:
            # A looser rule than the paper's may stop that much further out.
            reach = max(1.0, self._tol / DEFAULT_TOL["step"])
            self._enough = max(DEFAULT_TOL["stationarity"], min(reach**2, now.stationarity / 2))
        if state.move < self._tol:
            self.passing = self._enough
        return state.move < self._tol


class Run:
    """Of a table with one row. Making it solves that row, of which `spent` iterations are done."""

    def __init__(self, job: Job, table: Table, spent: int = 0) -> None:
        self._spent, self._max_iter = spent, max(job.options.max_iter - spent, 0)
        self._job = job = job.at(table.lams[0])
        tol, by_step = job.options.tol, job.options.stop == "step"
        self._rule = StepRule(tol) if by_step else StationarityRule(job.problem, tol)
        self._route = routes.choose(job, table)
        self._n_iter, self._by_route = 0, collections.Counter[str]()
        self._records: list[tuple[float, float, float]] = []
        self._next_search = _FIRST_SEARCH
        #: Its status unless it passes the check; a solver that gives up has stalled.
        self._status, self._is_separated = "stalled", False
        self._end = self._follow(table)

    def _follow(self, table: Table) -> Iterate:
        job, options = self._job, self._job.options
        assert self._route.states is not None
        states = self._route.states(job, job.task(table, self._allowance))
        wanted = options.progress if job.ranks.leads else False
        with Progress(wanted, options.method.name, None, " iterations") as progress:
            for index, state in enumerate(states):
                iterations = state.iterations if index else 0  # the first is the start
                self._n_iter += iterations
                self._by_route[state.route or self._route.name] += iterations
                now = Iterate(job, state, self._n_iter)
                if options.history:
                    self._records.append((now.objective, now.stationarity, now.seconds))
                if index:
                    progress.advance(state.news, iterations, state.kkt)
                    self._call_back(now)
                if options.is_watched:
                    job.clock.watching = job.clock.seconds - now.seconds

                limit = self._limit()
                if self._rule.is_over(now, state):
                    break
                if limit:
                    self._status = limit
                    break
                if self._finds_separation(now):
                    break
        return now

    @property
    def end(self) -> Evaluation:
        """As the start of another problem."""
        return self._end._at.for_any_penalty

    def fits(self) -> Fits:
        job, end, options = self._job, self._end, self._job.options
        measures, history = end._measures(), None
        if options.history:
            history = History(*np.array(self._records).T.copy())
        ((route, _),) = self._by_route.most_common(1)
        fits = Fits.unchecked(
            job.export(end._at.x)[None, ...],
            lams=np.array([getattr(job.problem.penalty.penalty, "lam", None)], object),
            n_iters=np.array([end.n_iter]),
            labels=job.labels,
            seconds=np.array([job.clock.lap()]),
            statuses=np.array([self._status], object),
            histories=np.array([history]),
            routes=np.array([routes.label(job, route)], object),
            n_products=np.array([job.take_products()], object),
            intercepts=np.zeros((1, *job.intercept_shape)),
        )
        fits = certify(fits, measures, self._rule.passing)
        return fits if fits.converged[0] else fits.changed(causes=np.array([self._cause()], object))

    def _cause(self) -> str:
        job, end, n_iter = self._job, self._end, self._spent + self._end.n_iter
        if self._is_separated:
            return f"The solve did not converge: it was ended after {n_iter} iterations."
        return advice.why_not_converged(
            self._status, n_iter, end.stationarity, job.options, end._at.x, job.check.remedies
        )

    def _allowance(self) -> int:
        return 1 if self._job.options.is_watched else self._max_iter - self._n_iter

    def _call_back(self, now: Iterate) -> None:
        callback, ranks = self._job.options.callback, self._job.ranks
        if callback is None:
            return
        if ranks.size > 1:
            _ = now.objective  # measuring takes all processes, so none may do it alone
        if (answer := callback(now)) is True or answer is np.True_:
            ranks.request_halt("stopped")

    def _limit(self) -> str | None:
        options, problem = self._job.options, self._job.problem
        if status := self._job.clock.halt():
            return status
        if options.given_lipschitz and self._n_iter >= PATIENCE:
            trace = self._job.zero.x.shape[0] * problem.smooth.typical_curvature
            if options.given_lipschitz > _HOPELESS * trace:
                return "stalled"
        return "max_iter" if self._n_iter >= self._max_iter else None

    def _finds_separation(self, now: Iterate) -> bool:
        """First-order steps would follow an objective with no minimiser for all of `max_iter`."""
        if self._n_iter >= self._next_search and self._job.check.separation_test:
            self._next_search, self._is_separated = 2 * self._n_iter, now._separation is not None
        return self._is_separated
