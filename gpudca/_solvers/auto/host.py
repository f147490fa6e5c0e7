"""Problems that the host solver takes whole: one solve, a path, or a batch of targets.

Each becomes a plan of stages, which the host solver follows in compiled code.
"""

import dataclasses
from collections.abc import Generator, Iterator

import numpy as np

from ..._arrays import Place, on_host, to_numpy
from ..._problem import Evaluation, SparseProblem
from ..base import Answers, Kernels, RowLimits, Search, State, TargetRows, Task
from ..continuation import Plan, starting_lam, starting_lams
from ..newton.assembly import HostSolver
from ..newton.host_data import HostData
from . import multistart, tuning

_NO_LIMIT = 2**62


@dataclasses.dataclass(frozen=True)
class HostNewton:
    data: HostData
    #: The most nonzeros of least squares.
    capacity: int

    @classmethod
    def of(
        cls, problem: SparseProblem, kernels: Kernels, strengths: int, targets: int
    ) -> "HostNewton | None":
        """None if the data are too large for it, or of a kind that it cannot read."""
        is_long = max(strengths, targets) >= tuning.LONG_PATH
        capacity = tuning.HOST_PATH_NONZEROS if is_long else tuning.HOST_NONZEROS
        if kernels.is_on_gpu or Place.of(problem.squares).is_cuda:
            # A GPU overtakes the host sooner, unless a path repays the copy of the columns.
            (m, n), targets = problem.operator.shape, 1
            is_tall = problem.data.quadratic and m > n and n <= capacity
            is_large = m * n > tuning.HOST_ENTRIES_BESIDE_A_GPU
            if is_large and not is_tall and strengths < tuning.LONG_PATH:
                return None
        data = HostData.of(problem, capacity, targets, kernels.is_on_gpu)
        return None if data is None else cls(data, capacity)

    def _solver(self, task: Task, problem: SparseProblem, start: Evaluation) -> HostSolver | None:
        """None if the start has too many nonzeros."""
        solver = HostSolver(problem, self.data, task)
        return solver if solver.start_at(start, self.capacity) else None

    def solve(
        self, task: Task, problem: SparseProblem, start: Evaluation, in_stages: bool
    ) -> Generator[State, None, tuple[Evaluation, bool]]:
        """The point that it ends at, and whether that solves the problem."""
        if (solver := self._solver(task, problem, start)) is None:
            return start, False
        highs = None
        if in_stages and _takes_stages(problem):
            highs = np.array([starting_lam(problem, start)])
        plan = _plan(task, solver, highs, np.array([problem.penalty.lam]))
        solver.load(plan, keeps_log=False)
        x, intercept = start.x, start.intercept
        for count in solver.follow(plan, task.allowance, _NO_LIMIT):
            x, intercept = solver.point
            yield State(lambda x=x: x, intercept, iterations=count, route="newton")  # type: ignore[misc]
        return problem.evaluate(x, intercept), bool(plan.is_solved[0])

    def path(
        self, task: Task, lams: np.ndarray, limits: RowLimits, max_nonzeros: float
    ) -> Iterator[Answers]:
        """It stops before the first λ that it cannot solve, or after one with more nonzeros."""
        problem, highs = task.problem, None
        if (solver := self._solver(task, problem, task.start)) is None:
            return
        if _takes_stages(problem):
            first = 0.0 if task.given_start else starting_lam(problem, task.start)
            highs = np.concatenate([[first], lams[:-1]])
        (m, n), gram = problem.operator.shape, None
        if self.data.is_gram and problem.operator.entries == m * n:
            gram = self.data.columns
        for some in _parts(problem, len(lams)):
            plan = _plan(task, solver, None if highs is None else highs[some], lams[some])
            plan.max_nonzeros = float(max_nonzeros + problem.data.outputs)  # with the intercepts
            solver.load(plan, limits.keeps_iterates)
            xs, intercepts, rounds, iterates, *_ = _answers(task, solver, plan, limits)
            if count := np.count_nonzero(plan.is_solved):
                yield Answers(xs[:count], intercepts[:count], rounds[:count], iterates, gram)
            if count < len(rounds):
                return

    def targets(self, task: Task, rows: TargetRows, limits: RowLimits) -> Iterator[Answers]:
        """Of least squares without groups, from zero. One that fails is handed back unfinished."""
        problem, solver = task.problem, self._solver(task, task.problem, task.start)
        assert solver is not None
        for some in map(rows.rows, _parts(problem, len(rows.lams))):
            highs = starting_lams(problem, some) if _takes_stages(problem) else None
            plan = _plan(task, solver, highs, some.lams)
            found = self._each_from_zero(task, solver, plan, some, limits)
            if task.search is Search.STARTS:
                plan = _plan(task, solver, None, some.lams)
                plan.start_each_from_l1()
                from_l1 = self._each_from_zero(task, solver, plan, some, limits)
                found = multistart.lower_of(problem, some, found, from_l1)
            yield found

    def _each_from_zero(
        self, task: Task, solver: HostSolver, plan: Plan, rows: TargetRows, limits: RowLimits
    ) -> Answers:
        if self.data.is_gram:
            residuals = on_host(rows.gradients)
        else:
            residuals = -task.problem.design.weighted(on_host(rows.targets))
        scales = to_numpy(rows.gradient_scales)
        solver.load(plan, limits.keeps_iterates, np.ascontiguousarray(residuals), scales)
        return _answers(task, solver, plan, limits)


def _takes_stages(problem: SparseProblem) -> bool:
    """They steer a nonconvex problem and Newton's steps. The lasso has no use for them."""
    return problem.penalty.is_concave or problem.penalty.has_groups or not problem.data.quadratic


def _plan(task: Task, solver: HostSolver, highs: np.ndarray | None, lams: np.ndarray) -> Plan:
    return Plan(solver.penalty, highs, lams, tuning.SAFETY * task.kkt_tol, with_convex_stage=True)


def _parts(problem: SparseProblem, count: int) -> Iterator[slice]:
    height = max(1, tuning.PLAN_ENTRIES // problem.operator.shape[1])
    return (slice(top, top + height) for top in range(0, count, height))


def _answers(task: Task, solver: HostSolver, plan: Plan, limits: RowLimits) -> Answers:
    logs, iterates = [], None
    for _ in solver.follow(plan, lambda: task.allowance() and _NO_LIMIT, limits.max_iter):
        logs.append(plan.log[: plan.logged].copy())
    if limits.keeps_iterates and logs:
        iterates = solver.split(np.concatenate(logs))
    return Answers(*solver.split(plan.xs), plan.rounds, iterates)
