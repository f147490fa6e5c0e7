"""The default method: stages of λ, a second start if the columns are coherent, and last rounds."""

import dataclasses
import math
from collections.abc import Generator, Iterator

import numpy as np

from ..._problem.points import Evaluation
from ..._problem.problem import Problem
from ..._problem.working_set import SparseProblem
from ..base import Answers, Method, State, Task
from ..pdcae import PDCAe, iterate
from . import coherent, tuning
from .first_order import SETTINGS
from .rounds import rounds
from .stages import stages_between, starting_lam
from .whole import Whole
from .workspace import Workspace

Descent = Generator[State, None, Evaluation]


@dataclasses.dataclass(frozen=True)
class Auto(Method):
    name = "auto"

    def _name_for(self, problem: Problem) -> str:
        return self.name if isinstance(problem, SparseProblem) else PDCAe.name

    def _states(self, task: Task) -> Iterator[State]:
        problem, now = task.problem, task.start
        if not isinstance(problem, SparseProblem):
            # Nothing says that a three-method penalty keeps zeros at zero, or how it scales.
            yield State.at(now)
            yield from iterate(task, SETTINGS, problem.typical_curvature, local=True)
            return
        yield _offered(problem, now)
        solve = _Solve(task)
        is_far = not task.given_start and (1 + problem.stationarity(now)) * tuning.STAGE_RATIO > 1
        starts_twice = is_far and coherent.may_be_coherent(problem)
        now = yield from solve.descend(problem, now, in_stages=is_far, finish=starts_twice)
        if starts_twice:
            now = yield from solve.second_start(problem, now)
        if solve.unreported:
            yield _offered(problem, now)._replace(iterations=solve.unreported)
        yield from rounds(problem, solve.workspace(now), now, task.gap_tol, last=True)

    def _path(self, task: Task, lams: np.ndarray) -> Iterator[Answers]:
        problem, start = task.problem, task.start
        if isinstance(problem, SparseProblem):
            rank = tuning.WHOLE_PATH_RANK if len(lams) >= tuning.LONG_PATH else tuning.WHOLE_RANK
            if (whole := Whole.of(task, problem, start, rank)) is not None:
                yield from whole.path(lams)


def _offered(problem: SparseProblem, now: Evaluation) -> State:
    """For the driver to check, unless that needs a pass over A or a free coefficient is unused."""
    return State.at(now, 0.0 if now.exact and not problem.penalty.free_slots(now.x) else math.inf)


class _Solve:
    def __init__(self, task: Task) -> None:
        self.task = task
        #: Iterations that no state has told the driver of.
        self.unreported = 0
        self._workspace: Workspace | None = None

    def workspace(self, now: Evaluation) -> Workspace:
        """It is made on first use, which for a problem that is taken whole is seldom."""
        task = self.task
        if self._workspace is None:
            assert isinstance(task.problem, SparseProblem)
            if "workspace" not in task.shared:
                task.shared["workspace"] = Workspace(task.problem, task.kernels, now)
            self._workspace = task.shared["workspace"]
            self._workspace.begin(task.allowance, now)
        return self._workspace

    def descend(
        self, problem: SparseProblem, now: Evaluation, in_stages: bool = False, finish: bool = True
    ) -> Descent:
        """Without `finish`, rounds stop before the problem itself."""
        if self.unreported:
            yield State.at(now, math.inf, iterations=self.unreported)
        is_small = (
            problem.operator.entries <= tuning.CHEAP_ENTRIES or "quadratic" in self.task.shared
        )
        pays = is_small or problem.stationarity(now) > tuning.DEEP
        if pays and (whole := Whole.of(self.task, problem, now, tuning.WHOLE_RANK)) is not None:
            now, self.unreported = yield from whole.solve(in_stages)
            return now
        penalty, workspace = problem.penalty, self.workspace(now)
        high = starting_lam(problem, now) if in_stages else 0.0
        for lam, tol in stages_between(problem, high, penalty.lam):
            stage = problem.with_penalty(penalty.for_continuation(lam))
            now = yield from rounds(stage, workspace, now, tol, last=False)
        if finish:
            now = yield from rounds(problem, workspace, now, self.task.gap_tol, last=False)
        return now

    def second_start(self, problem: SparseProblem, first: Evaluation) -> Descent:
        """The lower of `first` and where that start leads. The driver sees `first` meanwhile."""
        attempt = self._reweight(problem, first)
        try:
            while True:
                yield State.at(first, math.inf, iterations=next(attempt).iterations)
        except StopIteration as end:
            return min(first, end.value, key=problem.objective)

    def _reweight(self, problem: SparseProblem, first: Evaluation) -> Descent:
        now = first
        for _ in range(tuning.REWEIGHTINGS):
            if (lighter := coherent.reweighted(problem, now.x)) is None:
                break
            now = yield from self.descend(lighter, now)
        return now if now is first else (yield from self.descend(problem, now))
