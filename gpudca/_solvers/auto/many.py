"""A table of targets on one matrix: by the host solver, or else on a GPU all advanced together."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from ..._arrays import ops
from ..._arrays.place import Place, like, to_numpy
from ..._operators.precise import precise
from ..._problem.working_set import SparseProblem
from ..base import Answers, Table, Task
from . import batch, coherent, whole


def answers(task: Task, problem: SparseProblem, table: Table) -> Iterator[Answers]:
    is_on_gpu = task.kernels.is_on_gpu or Place.of(table.targets).is_cuda
    has_two_starts = table.starts is None and coherent.is_coherent(problem, task.start)
    if is_on_gpu and not table.keeps_iterates:
        found = batch.advance_together(task, table)
        yield _lower(problem, table, found, _from_l1(task, table)) if has_two_starts else found
    elif not is_on_gpu and table.starts is None:
        if not (solver := task.workspace.solver(problem, task.start)):
            return
        for part in map(table.rows, whole.parts(problem, table)):
            found = whole.targets(task, solver, part, from_l1=False)
            if has_two_starts:
                found = _lower(problem, part, found, whole.targets(task, solver, part, True))
            yield found


def _from_l1(task: Task, table: Table) -> Answers:
    assert isinstance(task.problem, SparseProblem)
    convex = task.problem.with_penalty(task.problem.penalty.as_l1())
    own = table._replace(lams=table.lams / (task.problem.penalty.lam or 1.0) * convex.penalty.lam)
    first = batch.advance_together(dataclasses.replace(task, problem=convex), own)
    return batch.advance_together(task, table._replace(starts=like(first.xs, table.targets)))


def _objectives(problem: SparseProblem, table: Table, xs: np.ndarray) -> np.ndarray:
    xp, zs = ops.namespace(table.targets), precise(problem.operator).matmat(like(xs, table.targets))
    terms = batch.flat(problem.data, table).terms(xp.reshape(zs, (-1,)))
    losses = to_numpy(xp.sum(xp.reshape(ops.widen(terms), zs.shape), axis=1))
    return losses + problem.penalty.like(xs).measure_rows(table.lams, xs, 0 * xs)[0]


def _lower(problem: SparseProblem, table: Table, first: Answers, second: Answers) -> Answers:
    """Row by row."""
    is_second = _objectives(problem, table, second.xs) < _objectives(problem, table, first.xs)
    rows = np.arange(len(is_second)) + len(is_second) * is_second
    xs, intercepts, counts = (
        np.concatenate(pair) for pair in zip(first[:3], second[:3], strict=True)
    )
    iterates = None
    if first.iterates and second.iterates:
        ends = np.cumsum(counts)
        steps = np.concatenate([np.arange(ends[row] - counts[row], ends[row]) for row in rows])
        points, shifts = map(np.concatenate, zip(first.iterates, second.iterates, strict=True))
        iterates = points[steps], shifts[steps]
    return Answers(xs[rows], intercepts[rows], counts[rows], iterates)
