"""The default method: the engine where it takes the problem whole, else working sets."""

import dataclasses
import math
from collections.abc import Generator, Iterator

import numpy as np

from ..._arrays.place import Place
from ..._problem.points import Evaluation
from ..._problem.problem import Problem
from ..._problem.working_set import SparseProblem
from ..base import Answers, Kernels, Method, State, Table, Task
from ..engine.plan import Plan, is_far
from ..pdcae import PDCAe, iterate
from . import batch, coherent, tuning, whole
from .first_order import SETTINGS
from .rounds import rounds
from .starts import starting_lam
from .workspace import Workspace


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
        is_solved = False
        if engine := task.workspace.engine(problem, now):
            now, is_solved = yield from whole.solve(task, engine, now, in_stages)
        if is_solved and in_stages and coherent.may_be_coherent(problem):
            now = yield from _second_start(task, problem, now)
        if is_solved:
            yield _offered(problem, now)
        elif in_stages:
            now = yield from _early_stages(task, problem, now)
        yield from rounds(task, problem, now, task.gap_tol, last=True)

    def _answers(self, task: Task, table: Table) -> Iterator[Answers]:
        problem = task.problem
        if not isinstance(problem, SparseProblem) or not table.max_iter:
            return
        if table.targets is None:
            if engine := task.workspace.engine(problem, task.start):
                yield from whole.path(task, engine, table)
        elif task.kernels.is_on_gpu or Place.of(table.targets).is_cuda:
            if not table.keeps_iterates:
                yield batch.advance_together(task, table)
        elif table.starts is None and (engine := task.workspace.engine(problem, task.start)):
            yield from whole.targets(task, engine, table)


def _offered(problem: SparseProblem, now: Evaluation) -> State:
    """For the driver to check, unless that needs a pass over A or a free coefficient is unused."""
    return State.at(now, 0.0 if now.exact and not problem.penalty.free_slots(now.x) else math.inf)


def _early_stages(
    task: Task, problem: SparseProblem, now: Evaluation
) -> Generator[State, None, Evaluation]:
    penalty, high = problem.penalty, starting_lam(problem, now)
    plan = Plan(penalty, np.array([high]), np.array([penalty.lam]), task.gap_tol)
    for lam, goal in zip(plan.lams[:-1].tolist(), plan.goals.tolist(), strict=False):
        stage = problem.with_penalty(penalty.for_continuation(lam))
        now = yield from rounds(task, stage, now, goal, last=False)
    return now


def _second_start(
    task: Task, problem: SparseProblem, first: Evaluation
) -> Generator[State, None, Evaluation]:
    """The lower of `first` and where that start leads. The driver sees `first` meanwhile."""
    attempt = _reweight(task, problem, first)
    try:
        while True:
            yield State.at(first, math.inf, iterations=next(attempt).iterations)
    except StopIteration as end:
        return min(first, end.value, key=problem.objective)


def _reweight(
    task: Task, problem: SparseProblem, first: Evaluation
) -> Generator[State, None, Evaluation]:
    now = first
    for _ in range(tuning.REWEIGHTINGS):
        lighter = coherent.reweighted(problem, now.x)
        if lighter is None or not (engine := task.workspace.engine(lighter, now)):
            break
        now, _ = yield from whole.solve(task, engine, now, in_stages=False)
    if now is not first and (engine := task.workspace.engine(problem, now)):
        now, _ = yield from whole.solve(task, engine, now, in_stages=False)
    return now
