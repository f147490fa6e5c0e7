"""The two stopping rules. Each says when a solve is over, and what stationarity then passes."""

import math
from typing import Any

from ..._arrays import ops
from ..._problem.problem import Problem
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
    """A solver's estimate says when to look. The solve is over once a look passes, or it stalls."""

    def __init__(self, problem: Problem[Any], tol: float) -> None:
        self.passing = tol
        self._problem, self._rounding = problem, 4 * ops.epsilon(problem.squares.dtype)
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
