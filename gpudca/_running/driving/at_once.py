"""Many rows of a table, solved by one call of a route and checked by matrix products."""

import dataclasses
import itertools
import math
import threading
from collections.abc import Callable, Iterator

import numpy as np

from ..._arrays import Array, ops, to_numpy
from ..._operators.base import precise
from ..._problem import gradient_scale
from ..._solvers.auto import lockstep
from ..._solvers.base import Answers, RowLimits, TargetRows, Task
from ..job import Job, Table
from ..outcome.check import Points, certify
from ..outcome.fits import Fits
from ..outcome.result import History
from ..setup.building import Targets

#: On the host, targets are solved and checked so many at a time, or as many as have this many
#: coefficients and stay in cache.
_FEWEST_TARGETS, _ENTRIES = 32, 2**17

SolveTargets = Callable[[Task, TargetRows, RowLimits], Iterator[Answers]]


def is_allowed(job: Job) -> bool:
    """A callback must see each iterate as it is made."""
    return job.options.callback is None and job.options.max_iter > 0


def _task(job: Job, table: Table) -> tuple[Task, RowLimits]:
    max_iter = job.options.max_iter
    task = job.task(table, lambda: 0 if job.clock.halt() else max_iter)
    return task, RowLimits(max_iter, job.options.history)


def on_host(job: Job, table: Table, max_nonzeros: float) -> Iterator[Fits]:
    """By the host solver. A single solve is left out, as it may try several starts.

    A path stops after a fit with more than `max_nonzeros`.
    """
    assert job.solver.host is not None
    if table.kind == "batch":
        yield from batch(job, table, job.solver.host.targets)
    elif table.kind == "path" and is_allowed(job):
        (task, limits), done = _task(job, table), 0
        x, intercepts = to_numpy(table.start.x), job.problem.data.intercepts_at(table.start)
        for answers in job.solver.host.path(task, table.lams, limits, max_nonzeros):
            points = Points(answers.xs, answers.intercepts, table.lams[done:][: len(answers.xs)])
            fits = _checked(job, points, answers)
            if answers.iterates:
                starts = np.vstack([x, points.xs[:-1]])
                shifts = np.vstack([intercepts, points.intercepts[:-1]])
                fits = _with_histories(
                    job, fits, answers, points._replace(xs=starts, intercepts=shifts)
                )
            yield fits
            x, intercepts, done = answers.xs[-1], answers.intercepts[-1], done + len(fits)


def in_lockstep(job: Job, table: Table) -> Iterator[Fits]:
    """The strengths of a convex path are rows with one target, and all begin at its start."""
    if table.kind == "batch":
        yield from batch(job, table, lockstep.solve)
        return
    xp, count = ops.namespace(table.start.x), len(table.lams)
    targets, starts = (xp.stack([v] * count) for v in (job.problem.data.target, table.start.x))
    order = np.random.default_rng(0).permutation(count)  # each thread gets some of the slow ones
    rows = TargetRows(table.lams[order], targets, None, starts)
    (fits,) = _shared_out(job, table, lockstep.solve, rows)
    yield fits.rows(np.argsort(order))


def batch(job: Job, table: Table, solve: SolveTargets) -> Iterator[Fits]:
    """All of its targets."""
    problem = job.problem
    inputs = dataclasses.replace(job.inputs, b=table.B, offset=table.offsets)
    targets, callers = Targets.of(inputs, job.zero.x), None
    if problem.data.quadratic:
        own = Targets.of(inputs, job.check.problem.operator.model) if job.is_coarser else targets
        callers = to_numpy(own.values)
        if inputs.fit_intercept:
            targets, _ = targets.centred(problem.data.total_weight, job.ranks)
    starts = None if table.x0s is None else problem.penalty.feasible(problem.tidy(table.x0s))
    own_lam = problem.penalty.lam
    lams = np.array([own_lam if lam is None else lam for lam in table.lams.tolist()])
    rows = TargetRows(lams, targets.values, targets.offsets, starts)
    return _shared_out(job, table, solve, rows, callers)


def _shared_out(
    job: Job, table: Table, solve: SolveTargets, rows: TargetRows, callers: Array = None
) -> Iterator[Fits]:
    """Over threads, on the CPU. `callers` has each row's own target, as its check takes it."""
    (task, limits), count, (m, n) = _task(job, table), len(table.lams), job.problem.operator.shape
    height = count if job.place.is_cuda else max(_FEWEST_TARGETS, _ENTRIES // (m + n))

    def solve_some(top: int, bottom: int) -> Iterator[Fits]:
        some, done = _with_gradients(job, rows.rows(slice(top, bottom))), 0
        scales = to_numpy(some.gradient_scales)
        for answers in solve(task, some, limits):
            own = slice(done, done := done + len(answers.xs))
            points = Points(answers.xs, answers.intercepts, some.lams[own], None, scales[own])
            if not job.problem.data.quadratic:  # the driver must search for each intercept
                yield _unchecked(job, points, answers)
                continue
            if callers is not None:
                points = points._replace(targets=callers[top:bottom][own])
            fits = _checked(job, points, answers)
            if answers.iterates:
                zeros = points._replace(xs=0 * points.xs, intercepts=0 * points.intercepts)
                fits = _with_histories(job, fits, answers, zeros)
            yield fits

    def run(start: int, stop: int) -> list[Fits]:
        tops = itertools.takewhile(lambda _: not has_ended.is_set(), range(start, stop, height))
        return [fits for top in tops for fits in solve_some(top, min(top + height, stop))]

    has_ended = threading.Event()
    try:
        found = job.kernels.in_parallel(run, count, count * m * n)
    finally:
        has_ended.set()  # after Ctrl-C, the other threads would go on with their parts
    yield Fits.joined([fits for part in found for fits in part])


def _with_gradients(job: Job, rows: TargetRows) -> TargetRows:
    problem, xp, shape = job.problem, ops.namespace(rows.targets), rows.targets.shape
    residuals = rows.data_term(problem.data).residual(ops.full(math.prod(shape), 0, rows.targets))
    gradients = precise(problem.operator).rmatmat(xp.reshape(residuals, shape))
    scales = 1 + 0 * gradients[:, :1]
    if not rows.lams.all() or problem.penalty.weights is not None:
        scales = gradient_scale(problem.squares, gradients)
    return rows._replace(gradients=gradients, gradient_scales=scales)


def as_returned(job: Job, xs: np.ndarray) -> np.ndarray:
    """Rounded to the working precision, and then in the widest, as a check takes them."""
    xs = xs.astype(job.dtype, copy=False)
    return xs.astype(np.result_type(xs, np.float64), copy=False)


def _unchecked(job: Job, points: Points, answers: Answers) -> Fits:
    xs = job.home.put(points.xs.astype(job.dtype, copy=False).reshape(-1, *job.shape))
    return Fits.unchecked(xs, points.lams, answers.iterations, job.labels)


def _checked(job: Job, points: Points, answers: Answers) -> Fits:
    """One that leaves a free coefficient unused does not pass, nor does one that is worth a
    search. The driver goes on with those.
    """
    fits, tol = _unchecked(job, points, answers), job.options.tol
    is_refused = answers.is_unsure
    points = points._replace(xs=as_returned(job, points.xs))
    measures = job.check.rows(points, None if job.is_coarser else answers.gram, tol)
    if job.problem.penalty.free_count:
        penalty, rows = (
            job.problem.penalty.like(points.xs),
            zip(points.lams, points.xs, strict=True),
        )
        is_refused = is_refused | np.array(
            [penalty.at(lam).unused_free_count(x) > 0 for lam, x in rows]
        )
    return certify(fits, measures, np.where(is_refused, -math.inf, tol))


def _with_histories(job: Job, fits: Fits, answers: Answers, starts: Points) -> Fits:
    """The iterates of one call have no times of their own, so they share its time evenly."""
    assert answers.iterates is not None
    counts, now, (xs, intercepts) = answers.iterations, job.clock.seconds, answers.iterates
    firsts = np.cumsum(counts) - counts
    xs = np.insert(xs[: counts.sum()], firsts, starts.xs, axis=0)
    intercepts = np.insert(intercepts[: counts.sum()], firsts, starts.intercepts, axis=0)
    points = starts.rows(np.repeat(np.arange(len(counts)), counts + 1))
    points = points._replace(xs=as_returned(job, xs), intercepts=intercepts)
    measures = job.check._replace(separation_test=None).rows(points)
    seconds = np.linspace(job.clock.last_lap, now, len(xs)) - job.clock.watching
    columns = np.array([measures.objectives, measures.stationarities, seconds])
    each = np.split(columns, np.cumsum(counts + 1)[:-1], axis=1)
    return fits.changed(histories=np.array([History(*own) for own in each]))
