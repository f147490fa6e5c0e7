"""The default method: the host solver where it takes the problem whole, else working sets."""

import dataclasses
import math
from collections.abc import Generator, Iterator

import numpy as np

from ..._problem.points import Evaluation
from ..._problem.problem import Problem
from ..._problem.working_set import SparseProblem
from ..base import Answers, Kernels, Method, State, Table, Task
from ..newton.plan import Plan, is_far
from ..pdcae import PDCAe, iterate
from . import coherent, many, tuning, whole
from .first_order import SETTINGS
from .rounds import rounds
from .starts import starting_lam
from .workspace import Workspace

#: It tells the driver of its iterations, and returns the point that it ends at.
Descent = Generator[State, None, Evaluation]


@dataclasses.dataclass(frozen=True)
class Auto(Method):
    name = "auto"

    def _name_for(self, problem: Problem) -> str:
        return self.name if isinstance(problem, SparseProblem) else PDCAe.name

    def _workspace(
        self, problem: Problem, kernels: Kernels, lams: int, targets: int
    ) -> Workspace | None:
        is_sparse = isinstance(problem, SparseProblem)
        return Workspace(problem, kernels, lams, targets) if is_sparse else None  # type: ignore[arg-type]

    def _states(self, task: Task) -> Iterator[State]:
        problem, now = task.problem, task.start
        if not isinstance(problem, SparseProblem):
            # Nothing says that a three-method penalty keeps zeros at zero, or how it scales.
            yield State.at(now)
            yield from iterate(task, SETTINGS, problem.typical_curvature, local=True)
            return
        yield _offered(problem, now)
        in_stages = not task.given_start and is_far(problem.stationarity(now))
        now, is_solved = yield from _approach(task, problem, now, in_stages)
        if not task.given_start and coherent.is_coherent(problem, task.start):
            now, is_solved = (yield from _lowest_of_starts(task, problem, now, is_solved)), True
        if is_solved:
            yield _offered(problem, now)
        yield from rounds(task, problem, now, task.kkt_tol, last=True)

    def _answers(self, task: Task, table: Table) -> Iterator[Answers]:
        problem = task.problem
        if not isinstance(problem, SparseProblem) or not table.max_iter:
            return
        if table.targets is None:
            if solver := task.workspace.solver(problem, task.start):
                yield from whole.path(task, solver, table)
        else:
            yield from many.answers(task, problem, table)


def _offered(problem: SparseProblem, now: Evaluation) -> State:
    """For the driver to check, unless that needs a pass over A or a free coefficient is unused."""
    return State.at(
        now, 0.0 if now.exact and not problem.penalty.unused_free_count(now.x) else math.inf
    )


def _approach(
    task: Task, problem: SparseProblem, now: Evaluation, in_stages: bool
) -> Generator[State, None, tuple[Evaluation, bool]]:
    """The host solver's answer, and True; or else a start for the rounds of the last stage."""
    if solver := task.workspace.solver(problem, now):
        now, is_solved = yield from whole.solve(task, solver, now, in_stages)
        if is_solved:
            return now, True
    if in_stages:
        penalty, high = problem.penalty, starting_lam(problem, now)
        plan = Plan(penalty, np.array([high]), np.array([penalty.lam]), task.kkt_tol)
        for lam, goal in zip(plan.lams[:-1].tolist(), plan.goals.tolist(), strict=False):
            stage = problem.with_penalty(penalty.for_continuation(lam))
            now = yield from rounds(task, stage, now, goal, last=False)
    return now, False


def _finished(task: Task, problem: SparseProblem, now: Evaluation, is_solved: bool) -> Descent:
    if is_solved:
        return now
    now = yield from rounds(task, problem, now, task.kkt_tol, last=False)
    return now if now.exact else problem.evaluate(now.x, now.intercept)


def _through(task: Task, problems: list[SparseProblem], now: Evaluation) -> Descent:
    """Each is solved from the answer to the one before."""
    for problem in problems:
        approached = yield from _approach(task, problem, now, in_stages=now is task.start)
        now = yield from _finished(task, problem, *approached)
    return now


def _reweighted(task: Task, problem: SparseProblem, spread: Evaluation) -> Descent:
    """Only for problems that the host solver takes, as it solves several."""
    now = spread
    if problem.data.quadratic and not problem.penalty.has_groups and task.workspace.host_data:
        for _ in range(tuning.REWEIGHTINGS):
            if (lighter := coherent.reweighted(problem, now.x)) is None:
                break
            now = yield from _through(task, [lighter], now)
    return spread if now is spread else (yield from _through(task, [problem], now))


def _lowest_of_starts(
    task: Task, problem: SparseProblem, now: Evaluation, is_solved: bool
) -> Descent:
    first = yield from _finished(task, problem, now, is_solved)
    convex = problem.with_penalty(problem.penalty.as_l1())
    second = yield from _behind(first, _through(task, [convex, problem], task.start))
    best, other = sorted((first, second), key=problem.objective)
    if math.isclose(*map(problem.objective, (best, other)), rel_tol=tuning.DIFFERENT_MINIMA):
        return best
    third = yield from _behind(best, _reweighted(task, problem, first))
    return min(best, third, key=problem.objective)


def _behind(best: Evaluation, attempt: Descent) -> Descent:
    """If the driver stops meanwhile, it gets `best`."""
    try:
        while True:
            yield State.at(best, math.inf, iterations=next(attempt).iterations)
    except StopIteration as end:
        return end.value
