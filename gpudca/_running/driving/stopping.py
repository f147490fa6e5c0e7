"""The two stopping rules. Each is asked about every state, and answers with a status or None."""

import math

from ..._solvers.base import State
from ..arguments.options import DEFAULT_TOL
from .iterate import Iterate

#: Iterations with no better estimate, after which the point is checked anyway.
_QUIET = 200
#: Iterations with no progress, after which a solve has stalled.
PATIENCE = 3 * _QUIET
#: While estimates promise more than checks bear out, the wait for a check doubles up to this.
_LONGEST_WAIT = _QUIET // 8
#: A check shows progress if it cuts the best stationarity to this share.
_PROGRESS = 0.99


class StationarityRule:
    """A solver's estimate says when to look; only an exact check says "converged"."""

    def __init__(self, tol: float, rounding: float) -> None:
        self.tol, self.rounding = tol, rounding
        self.best_estimate = self.best_kkt = self.best_objective = math.inf
        self.next_look = self.last_news = self.last_progress = 0
        self.wait = 1

    def __call__(self, now: Iterate, state: State) -> str | None:
        if math.isinf(state.kkt):
            return None
        if now.n_iter == 0 and now._working_stationarity > self.tol:
            return None  # the caller's own data may be far away, so spare them a hopeless check
        if state.evaluation is None:
            if state.kkt < self.best_estimate:
                self.best_estimate, self.last_news = state.kkt, now.n_iter
            hopeful = state.kkt <= self.tol and now.n_iter >= self.next_look
            if not hopeful and now.n_iter - self.last_news < _QUIET:
                return None
        if now._passes:
            return "converged"
        if state.evaluation is None and state.kkt <= self.tol:
            self.next_look, self.wait = now.n_iter + self.wait, min(2 * self.wait, _LONGEST_WAIT)
        lower = now.objective < self.best_objective - self.rounding * abs(now.objective)
        if lower or now.stationarity < _PROGRESS * self.best_kkt:
            self.best_objective = min(now.objective, self.best_objective)
            self.best_kkt, self.last_progress = min(now.stationarity, self.best_kkt), now.n_iter
        self.last_news = now.n_iter
        return "stalled" if now.n_iter - self.last_progress >= PATIENCE else None


class StepRule:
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
