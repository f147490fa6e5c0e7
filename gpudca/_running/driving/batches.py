"""Solves many targets on one matrix, as the rows of a table where the method can."""

import dataclasses
import itertools
import math
import threading

import numpy as np

from ..._arrays import checks, ops
from ..._arrays.ops import Array
from ..._arrays.place import like, to_numpy
from ..._operators.precise import precise
from ..._problem.problem import gradient_scale
from ..._problem.working_set import SparseProblem
from ..._solvers import Auto
from ..._solvers.auto.batch import flat
from ..._solvers.base import Table, Task
from ..arguments.inputs import Inputs
from ..outcome.check import Points
from ..outcome.fits import Fits
from ..session import Session
from ..setup.kernel_choice import MANY
from ..setup.targets import Targets
from . import tables
from .progress import Progress

#: On the host, targets are solved and checked so many at a time, or as many as have this many
#: coefficients and stay in cache.
_FEWEST_TARGETS, _ENTRIES = 32, 2**17


def offset_of(offsets: Array | None, target: int) -> Array | None:
    """They have a column for each target, or one for all."""
    return None if offsets is None else offsets[:, target % offsets.shape[1]][:, None]


def solve_targets(
    session: Session, B: Array, offsets: Array | None, x0: Array | None, lams: np.ndarray | None
) -> Fits:
    """With `lams`, each has a strength of its own, of which the session has the largest."""
    inputs, count = dataclasses.replace(session.inputs, b=B, offset=offsets), B.shape[1]
    targets = Targets.of(inputs, session.zero.x)
    starts = None if x0 is None else checks.finite("x0", like(x0, session.zero.x))

    def retarget(j: int) -> None:
        session.retarget(B[:, j], offset_of(offsets, j))

    with Progress(session.options.progress, "targets", count, " targets") as progress:
        if _fits_a_table(session, count) and (
            found := _together(session, inputs, targets, starts, lams)
        ):
            fits, is_done = found
            progress.advance(count=int(is_done.sum()))
            return tables.completed(session, tables.timed(session, fits), is_done, retarget)
        parts = []
        for j in range(count):
            retarget(j)
            given = None if starts is None else session.given_start(starts[j, :])
            lam = None if lams is None else float(lams[j])
            fit = session.solve(given or session.zero, given is not None, lam, progress=False)
            parts.append(tables.timed(session, fit))
            progress.advance()
    return Fits.joined(parts)


def _fits_a_table(session: Session, count: int) -> bool:
    problem = session.problem
    if not isinstance(problem, SparseProblem) or problem.penalty.has_groups:
        return False
    if not (problem.data.quadratic or (session.place.is_cuda and count >= MANY)):
        return False
    has_products = problem.operator.has_columns and not session.inputs.is_complex
    return has_products and isinstance(session.options.method, Auto)


def _together(
    session: Session,
    inputs: Inputs,
    targets: Targets,
    starts: Array | None,
    lams: np.ndarray | None,
) -> tuple[Fits, np.ndarray] | None:
    """The fits and which of them are done; None if the method has no answers."""
    problem, count = session.problem, targets.values.shape[0]
    assert isinstance(problem, SparseProblem)
    reference = session.check.problem
    own = targets if reference is problem else Targets.of(inputs, reference.operator.model)
    callers = to_numpy(own.values) if problem.data.quadratic else None
    if problem.data.quadratic and inputs.fit_intercept:
        targets, _ = targets.centred(problem.data.total_weight, session.ranks)
    starts = None if starts is None else problem.penalty.feasible(problem.tidy(starts))
    table = tables.table_for(session, np.full(count, problem.penalty.lam) if lams is None else lams)
    table = table._replace(targets=targets.values, offsets=targets.offsets, starts=starts)
    task, (m, n) = session.task(session.zero, False), problem.operator.shape
    height = count if session.place.is_cuda else max(_FEWEST_TARGETS, _ENTRIES // (m + n))

    def run(start: int, stop: int) -> list[tuple[Fits, np.ndarray]]:
        found = []
        for top in range(start, stop, height):
            if not has_ended.is_set():
                found += _solve(session, task, table, callers, slice(top, min(top + height, stop)))
        return found

    has_ended = threading.Event()
    try:
        found = list(itertools.chain(*session.kernels.in_parallel(run, count, count * m * n)))
    finally:
        has_ended.set()  # after Ctrl-C, the other threads would go on with their parts
    if not found:
        return None
    fits, is_done = zip(*found, strict=True)
    return Fits.joined(fits), np.concatenate(is_done)


def _solve(
    session: Session, task: Task, table: Table, callers: np.ndarray | None, rows: slice
) -> list[tuple[Fits, np.ndarray]]:
    """`callers` are the targets of least squares, as they are checked."""
    table, found, top = _with_gradients(task, table.rows(rows)), [], 0
    scales = to_numpy(table.gradient_scales)
    for answers in tables.answers_to(session, task, table):
        own = slice(top, top + len(answers.xs))
        points = Points(*answers[:2], table.lams[own], None, scales[own])
        points = points if callers is None else points._replace(targets=callers[rows][own])
        starts = [0 * part for part in answers[:2] if answers.iterates]
        fits, is_done = tables.checked(session, points, answers, starts)
        # Another loss needs its own search for each intercept, which the driver does.
        found.append((fits, is_done & (callers is not None)))
        top = own.stop
    return found


def _with_gradients(task: Task, table: Table) -> Table:
    problem, xp, shape = task.problem, ops.namespace(table.targets), table.targets.shape
    assert isinstance(problem, SparseProblem)
    residuals = flat(problem.data, table).residual(ops.full(math.prod(shape), 0, table.targets))
    gradients = precise(problem.operator).rmatmat(xp.reshape(residuals, shape))
    scales = 1 + 0 * gradients[:, :1]
    if not table.lams.all() or problem.penalty.weights is not None:
        scales = gradient_scale(problem.squares, gradients)
    return table._replace(gradients=gradients, gradient_scales=scales)
