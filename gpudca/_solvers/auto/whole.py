"""Problems that the host solver takes whole: one solve, a path, or a batch of targets.

Each is a plan, which the host solver follows in compiled code.
"""

from collections.abc import Generator, Iterator

import numpy as np

from ..._arrays.place import to_numpy
from ..._problem.points import Evaluation
from ..._problem.working_set import SparseProblem
from ..base import Answers, State, Table, Task
from ..newton.assembly import HostSolver, on_host, takes_stages
from ..newton.plan import Plan
from . import tuning
from .starts import starting_lam, starting_lams

_NO_LIMIT = 2**62


def _plan(task: Task, solver: HostSolver, highs: np.ndarray | None, lams: np.ndarray) -> Plan:
    return Plan(solver.penalty, highs, lams, tuning.SAFETY * task.kkt_tol, with_convex_stage=True)


def solve(
    task: Task, solver: HostSolver, start: Evaluation, in_stages: bool
) -> Generator[State, None, tuple[Evaluation, bool]]:
    """The point that it ends at, and whether that solves the host solver's problem."""
    problem, highs = solver.problem, None
    if in_stages and takes_stages(problem):
        highs = np.array([starting_lam(problem, start)])
    plan = _plan(task, solver, highs, np.array([problem.penalty.lam]))
    solver.load(plan, keeps_log=False)
    x, intercept = start.x, start.intercept
    for count in solver.follow(plan, task.allowance, _NO_LIMIT):
        x, intercept = solver.point
        yield State(lambda x=x: x, intercept, iterations=count)  # type: ignore[misc]
    return problem.evaluate(x, intercept), bool(plan.is_solved[0])


def _answers(task: Task, solver: HostSolver, plan: Plan, table: Table) -> Answers:
    logs = [plan.log[:0]]
    for _ in solver.follow(plan, lambda: task.allowance() and _NO_LIMIT, table.max_iter):
        logs.append(plan.log[: plan.logged].copy())
    iterates = (
        solver.split(np.concatenate(logs)) if table.keeps_iterates and len(logs) > 1 else None
    )
    return Answers(*solver.split(plan.xs), plan.rounds, iterates)


def parts(problem: SparseProblem, table: Table) -> Iterator[slice]:
    height = max(1, tuning.PLAN_ENTRIES // problem.operator.shape[1])
    return (slice(top, top + height) for top in range(0, len(table.lams), height))


def path(task: Task, solver: HostSolver, table: Table) -> Iterator[Answers]:
    """It stops before the first λ that it cannot solve."""
    problem, data, highs = solver.problem, solver.data, None
    if takes_stages(problem):
        first = 0.0 if task.given_start else starting_lam(problem, task.start)
        highs = np.concatenate([[first], table.lams[:-1]])
    is_dense = problem.operator.entries == problem.operator.shape[0] * problem.operator.shape[1]
    gram = data.columns if data.is_gram and is_dense else None
    for rows in parts(problem, table):
        plan = _plan(task, solver, None if highs is None else highs[rows], table.lams[rows])
        plan.max_nonzeros = float(table.max_nonzeros + problem.data.outputs)  # with intercepts
        solver.load(plan, table.keeps_iterates)
        xs, intercepts, rounds, iterates, _ = _answers(task, solver, plan, table)
        if count := np.count_nonzero(plan.is_solved):
            yield Answers(xs[:count], intercepts[:count], rounds[:count], iterates, gram)
        if count < len(rounds):
            return


def targets(task: Task, solver: HostSolver, table: Table, from_l1: bool) -> Answers:
    """Of least squares without groups, each from zero. One that fails is handed back unfinished."""
    problem, data = solver.problem, solver.data
    highs = starting_lams(problem, table) if takes_stages(problem) and not from_l1 else None
    plan = _plan(task, solver, highs, table.lams)
    if from_l1:
        plan.start_each_from_l1()
    bases = on_host(table.gradients) if data.is_gram else -data.weighted(on_host(table.targets))
    scales = to_numpy(table.gradient_scales)
    solver.load(plan, table.keeps_iterates, np.ascontiguousarray(bases), scales)
    return _answers(task, solver, plan, table)
