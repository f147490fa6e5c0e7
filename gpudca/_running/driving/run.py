"""The loop over one solver's iterates: stopping, limits, callbacks, progress and history."""

import collections

import numpy as np

from ..._problem.points import Evaluation
from ..job import Job
from ..outcome import advice
from ..outcome.check import certify
from ..outcome.fits import Fits
from ..outcome.result import History
from . import routes
from .iterate import Iterate
from .progress import Progress
from .stopping import PATIENCE, StationarityRule, StepRule
from .table import Table

#: No Lipschitz constant need exceed the trace of the Hessian's bound; this many times is hopeless.
_HOPELESS = 1e4
#: Separation is looked for after this many iterations, and at each doubling.
_FIRST_SEARCH = 500


class Run:
    """Of a table with one row. Making it solves that row."""

    def __init__(self, job: Job, table: Table) -> None:
        self._job = job = job.at(table.lams[0])
        tol, by_step = job.options.tol, job.options.stop == "step"
        self._rule = StepRule(tol) if by_step else StationarityRule(job.problem, tol)
        self._route = routes.choose(job, table)
        self._n_iter, self._by_route = 0, collections.Counter[str]()
        self._records: list[tuple[float, float, float]] = []
        self._recording_seconds, self._next_search = 0.0, _FIRST_SEARCH
        #: Its status unless it passes the check; a solver that gives up has stalled.
        self._status, self._is_separated = "stalled", False
        self._end = self._follow(table)

    def _follow(self, table: Table) -> Iterate:
        job, options = self._job, self._job.options
        assert self._route.states is not None
        states = self._route.states(job, job.task(table.start, table.is_given, self._allowance))
        wanted = options.progress if job.ranks.leads else False
        with Progress(wanted, options.method.name, None, " iterations") as progress:
            for index, state in enumerate(states):
                iterations = state.iterations if index else 0  # the first is the start
                self._n_iter += iterations
                self._by_route[state.route or self._route.name] += iterations
                now = Iterate(job, state, self._n_iter)
                if options.history:
                    self._record(now)
                if index:
                    progress.advance(state.news, iterations, state.kkt)
                    self._call_back(now)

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
        )
        fits = certify(fits, measures, self._rule.passing)
        return fits if fits.converged[0] else fits.changed(causes=np.array([self._cause()], object))

    def _cause(self) -> str:
        job, end = self._job, self._end
        if self._is_separated:
            return f"The solve did not converge: it was ended after {end.n_iter} iterations."
        return advice.why_not_converged(
            self._status, end.n_iter, end.stationarity, job.options, end._at.x, job.check.remedies
        )

    def _allowance(self) -> int:
        options = self._job.options
        return 1 if options.is_watched else options.max_iter - self._n_iter

    def _record(self, now: Iterate) -> None:
        seconds = now.seconds - self._recording_seconds
        self._records.append((now.objective, now.stationarity, seconds))
        self._recording_seconds += self._job.clock.seconds - now.seconds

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
            trace = problem.operator.shape[1] * problem.smooth.typical_curvature
            if options.given_lipschitz > _HOPELESS * trace:
                return "stalled"
        return "max_iter" if self._n_iter >= options.max_iter else None

    def _finds_separation(self, now: Iterate) -> bool:
        """First-order steps would follow an objective with no minimiser for all of `max_iter`."""
        if self._n_iter >= self._next_search and self._job.check.seeks_separation:
            self._next_search, self._is_separated = 2 * self._n_iter, now._separation is not None
        return self._is_separated
