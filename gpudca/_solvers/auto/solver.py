"""The default method on one problem: continuation in λ, a search, and the last stage."""

import dataclasses
import math
from collections.abc import Generator, Iterator

import numpy as np

from ..._arrays import Array, ops
from ..._arrays.lazy import lazy
from ..._problem import Evaluation, SparseProblem
from ..base import Descent, Kernels, Search, State, Task
from ..continuation import Plan, is_far, starting_lam
from . import exchange, multistart, tuning
from .host import HostNewton
from .working_sets import WorkingSets


class DefaultSolver:
    """For one target. What it has learnt of the problem serves the next strength of a path."""

    def __init__(
        self, problem: SparseProblem, kernels: Kernels, strengths: int = 1, targets: int = 1
    ) -> None:
        """So many `strengths` or `targets` share the set-up, which decides what is worth making."""
        self._problem, self._kernels, self._targets = problem, kernels, targets
        self.strengths = strengths
        self._is_coherent: bool | None = None

    def is_coherent(self, gradient: Array) -> bool:
        """The first `gradient` decides."""
        if self._is_coherent is None:
            self._is_coherent = multistart.is_coherent(self._problem, gradient)
        return self._is_coherent

    @lazy
    def host(self) -> HostNewton | None:
        return HostNewton.of(self._problem, self._kernels, self.strengths, self._targets)

    @lazy
    def working_sets(self) -> WorkingSets:
        return WorkingSets(self._problem, self._kernels)

    def states(self, task: Task, on_host: bool, with_newton: bool) -> Iterator[State]:
        """The flags allow the host solver for the whole problem, and for a working set."""
        return _OneSolve(self, task, self.host if on_host else None, with_newton).states()


@dataclasses.dataclass(frozen=True)
class _OneSolve:
    solver: DefaultSolver
    task: Task
    host: HostNewton | None
    with_newton: bool

    def states(self) -> Iterator[State]:
        task, problem, now = self.task, self.task.problem, self.task.start
        yield State.at(now, math.inf) if task.search is Search.EXCHANGES else _offered(problem, now)
        in_stages = not task.given_start and is_far(problem.stationarity(now))
        now, is_solved = yield from self._approach(problem, now, in_stages)
        if task.search is not Search.NONE:
            now = now if is_solved else (yield from self._finish(problem, now))
            now, is_solved = (yield from self._searched(problem, now)), True
        if is_solved:
            yield _offered(problem, now)
        yield from self._rounds(problem, now, task.kkt_tol, is_last=True)

    def _searched(self, problem: SparseProblem, now: Evaluation) -> Descent:
        has_rivals = multistart.has_rivals(problem, now)
        if has_rivals and self.task.search is Search.STARTS:
            is_cheap = self.host is not None and ops.count(now.x != 0) < self.host.capacity
            now = yield from multistart.lowest(problem, now, self.task.start, self._solve, is_cheap)
        if exchange.suits(problem):
            search = exchange.search(problem, now, self._solve, only_drops=not has_rivals)
            now = yield from multistart.behind(now, search)
        return now

    def _approach(
        self, problem: SparseProblem, now: Evaluation, in_stages: bool
    ) -> Generator[State, None, tuple[Evaluation, bool]]:
        """The host solver's answer, and True; or else a start for the last stage."""
        if self.host is not None:
            now, is_solved = yield from self.host.solve(self.task, problem, now, in_stages)
            if is_solved:
                return now, True
        if in_stages:
            penalty, highs = problem.penalty, np.array([starting_lam(problem, now)])
            for lam, goal in Plan(penalty, highs, [penalty.lam], self.task.kkt_tol).early_stages():
                stage = problem.with_penalty(penalty.for_continuation(lam))
                now = yield from self._rounds(stage, now, goal)
        return now, False

    def _finish(self, problem: SparseProblem, now: Evaluation) -> Descent:
        is_a_start = not problem.penalty.is_concave
        tol = max(self.task.kkt_tol, tuning.START_TOL) if is_a_start else self.task.kkt_tol
        now = yield from self._rounds(problem, now, tol)
        return now if now.exact else problem.evaluate(now.x, now.intercept)

    def _solve(self, problem: SparseProblem, now: Evaluation) -> Descent:
        """For a further start, whose end the driver need not see."""
        now, is_solved = yield from self._approach(problem, now, in_stages=now is self.task.start)
        return now if is_solved else (yield from self._finish(problem, now))

    def _rounds(
        self, problem: SparseProblem, now: Evaluation, tol: float, is_last: bool = False
    ) -> Descent:
        task = dataclasses.replace(self.task, problem=problem, start=now, kkt_tol=tol)
        return self.solver.working_sets.solve(task, is_last, self.with_newton)


def _offered(problem: SparseProblem, now: Evaluation) -> State:
    """For the driver to check, unless that needs a pass over A or a free coefficient is unused."""
    is_ready = now.exact and not problem.penalty.unused_free_count(now.x)
    return State.at(now, 0.0 if is_ready else math.inf)
