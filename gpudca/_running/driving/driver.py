"""The one driver. A solve, a path, a fold and a batch each reach it as a `Table` of problems.

The first route that suits a table solves as many of its rows at once as it can. The other rows are
solved one by one, and so is the rest of any row that then fails its check.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from ..._arrays import to_numpy, working_on
from ..._losses.multinomial import Multinomial
from ..._problem import Evaluation
from ..._solvers.auto.tuning import WORTH_A_SEARCH
from ..._solvers.base import Search
from ..job import Job, Table, offset_of
from ..outcome import check
from ..outcome.fits import Fits
from ..outcome.result import History
from ..setup.posing import with_target
from . import at_once, routes
from .progress import Progress
from .run import Run
from .screening import ScreenedPath, keep_columns

#: Solves on a coarser copy of the data wait for their check until they have this many entries.
_WAITING_ENTRIES, _FEWEST_WAITING = 2**23, 8
#: Along a path, lower minima are sought at strengths that are this factor apart.
_BETWEEN_SEARCHES = 3
#: The label and the unit of a progress bar. A single solve has one of its own, for iterations.
_BARS = {"path": ("path", " λ"), "batch": ("targets", " targets")}


def drive(jobs: Sequence[Job], tables: Sequence[Table]) -> Iterator[Fits]:
    """The fits of each job's table. Several jobs must be on one matrix, as folds are."""
    tables = [table.for_job(job) for job, table in zip(jobs, tables, strict=True)]
    for job, table, fits in zip(jobs, tables, _by_route(jobs, tables), strict=True):
        fits = table.ending.applied(job, fits)
        if table.kind == "path" and table.search is Search.STARTS:
            fits = table.ending.applied(job, _lowered(job, table, fits))
        yield _centred_over_classes(job, fits)


def _by_route(jobs: Sequence[Job], tables: Sequence[Table]) -> Iterator[Fits]:
    chosen = (routes.choose(*pair, may_screen=True) for pair in zip(jobs, tables, strict=True))
    if all(route is routes.SCREENING for route in chosen):
        return map(ScreenedPath.fits, _screen(jobs, tables))
    return map(_solve, jobs, tables)


def _lowered(job: Job, table: Table, path: Fits) -> Fits:
    """Among coherent columns, a path keeps the wrong choices that it has made at a larger λ.

    So some of its strengths are also solved alone, from the last one up. Where that ends lower, a
    path goes from there to the next such strength on either side, and each row keeps its lower fit.
    """
    job, lams = job.with_options(progress=False), table.lams[: len(path)]
    row = last = len(path) - 1
    while row >= 0 and not job.clock.halt():
        above = min(int(np.count_nonzero(lams >= _BETWEEN_SEARCHES * lams[row])), row) - 1
        (alone,) = _by_route([job], [Table.one(table.start, False, path.lams[row], table.search)])
        is_much_lower = alone.objectives[0] < (1 - WORTH_A_SEARCH) * path.objectives[row]
        path, start = path.lower_of(alone, np.array([row])), job.evaluate(alone.xs[0, ...])
        for rows in np.arange(row - 1, above, -1), np.arange(row + 1, last):
            if is_much_lower and len(rows):
                (onward,) = _by_route([job], [Table("path", lams[rows], start, is_given=True)])
                path = path.lower_of(onward, rows)
        row, last = above, row
    return path


def _solve(job: Job, table: Table) -> Fits:
    """The fits of its rows, by any route but screening. It may stop at the table's ending."""
    if table.kind == "solve":
        return Run(job, table).fits()
    parts, (label, unit) = [], _BARS[table.kind]
    with Progress(job.options.progress, label, len(table.lams), unit) as progress:
        for fits in _rows(job.with_options(progress=False), table, progress):
            parts.append(fits)
            if table.ending.is_in(job, fits):
                break
    return Fits.joined(parts)


def _rows(job: Job, table: Table, progress: Progress) -> Iterator[Fits]:
    route, done = routes.choose(job, table), 0
    for fits in route.solve_rows(job, table) if route.solve_rows else ():
        work = np.maximum(fits.n_iters, 1)  # they share the time by their iterations
        names = np.full(len(fits), routes.label(job, route.name), object)
        fits = fits.changed(seconds=job.clock.lap() * work / work.sum(), routes=names)
        fits, done = _finished(job, table, fits), done + len(fits)
        progress.advance(count=len(fits))
        yield fits
    if done == len(table.lams):
        return
    if done:
        start = job.evaluate(fits.xs[-1, ...])
        table = dataclasses.replace(table, lams=table.lams[done:], start=start, is_given=False)
        if routes.choose(job, table) is not route:
            yield from _rows(job, table, progress)
            return

    is_plain = job.options.stop == "stationarity" and not job.options.is_watched
    if table.kind == "path" and job.is_coarser and is_plain and job.ranks.size == 1:
        yield from _checked_together(job, table, progress)
    else:
        yield from (fits for fits, _ in _one_by_one(job, table, progress))


def _job_of(job: Job, table: Table, row: int) -> Job:
    """With that row's target."""
    if table.kind != "batch":
        return job
    return with_target(job, table.B[:, row], offset_of(table.offsets, row))


def _one_by_one(job: Job, table: Table, progress: Progress) -> Iterator[tuple[Fits, Evaluation]]:
    start, is_given, search = table.start, table.is_given, Search.NONE
    for row, lam in enumerate(table.lams.tolist()):
        own = _job_of(job, table, row)
        if table.kind == "batch":
            given = None if table.x0s is None else own.given_start(table.x0s[row, :])
            start, is_given = given or own.zero, given is not None
            search = Search.NONE if is_given else own.search()
        run = Run(own, Table.one(start, is_given, lam, search))
        start, is_given = run.end, False
        progress.advance()
        yield run.fits(), start


def _checked_together(job: Job, table: Table, progress: Progress) -> Iterator[Fits]:
    """Strengths are solved on the working copy, and one pass over the caller's data checks many."""
    on_copy = job.with_check(problem=job.problem, separation_test=None)
    intercepts_at = job.problem.data.intercepts_at
    rows = ((fits, intercepts_at(end)) for fits, end in _one_by_one(on_copy, table, progress))
    room = max(_FEWEST_WAITING, _WAITING_ENTRIES // sum(job.inputs.source.shape))
    while waiting := list(itertools.islice(rows, room)):
        parts, intercepts = zip(*waiting, strict=True)
        fits = Fits.joined(parts)
        xs = at_once.as_returned(job, to_numpy(fits.xs).reshape(len(fits), -1))
        points = check.Points(xs, np.array(intercepts), fits.lams.astype(np.float64))
        yield _finished(job, table, check.certify(fits, job.check.rows(points), job.options.tol))


def _finished(job: Job, table: Table, fits: Fits) -> Fits:
    """Each row that has failed its check goes on alone, for the iterations that it has left."""
    is_searched = table.kind == "batch" and table.search is Search.STARTS
    parts, top, search = [], 0, Search.EXCHANGES if is_searched else Search.NONE
    for row in fits.unfinished.tolist():
        so_far, own = fits.rows(slice(row, row + 1)), _job_of(job, table, row)
        rest = Table.one(own.evaluate(so_far.xs[0, ...]), True, so_far.lams[0], search)
        more = Run(own.with_options(progress=False), rest, spent=int(so_far.n_iters[0])).fits()
        parts += [fits.rows(slice(top, row)), _continued(so_far, more)]
        top = row + 1
    return Fits.joined([*parts, fits.rows(slice(top, len(fits)))]) if parts else fits


def _continued(first: Fits, second: Fits) -> Fits:
    """Two parts of one solve, as one fit."""
    before, history = first.histories[0], second.histories[0]
    if before is not None:
        history = History(
            objective=np.concatenate([before.objective[:-1], history.objective]),
            stationarity=np.concatenate([before.stationarity[:-1], history.stationarity]),
            seconds=np.concatenate([before.seconds[:-1], history.seconds]),
        )
    is_counted = first.n_products[0] is not None and second.n_products[0] is not None
    return second.changed(
        n_products=first.n_products + second.n_products if is_counted else np.array([None]),
        n_iters=first.n_iters + second.n_iters,
        seconds=first.seconds + second.seconds,
        histories=np.array([history]),
        routes=first.routes if first.n_iters[0] >= second.n_iters[0] else second.routes,
    )


def _screen(jobs: Sequence[Job], tables: Sequence[Table]) -> list[ScreenedPath]:
    """The paths advance together, and share each pass over A that checks them."""
    paths = running = [ScreenedPath(*pair) for pair in zip(jobs, tables, strict=True)]
    count = sum(len(table.lams) for table in tables)
    with Progress(jobs[0].options.progress, "path", count, " λ") as progress:
        while running := [path for path in running if path.goes_on and path.choose(len(paths))]:
            keep_columns(running)
            points = [path.points(_solve(*path.subproblem())) for path in running]
            found = check.together([path.job.check for path in running], points)
            for path, (measures, gradients) in zip(running, found, strict=True):
                fits = path.accepted(measures, gradients)
                path.keep(_finished(path.job, path.table, fits))
                progress.advance(count=len(fits))
            del points, found
    for path in paths:
        if path.goes_on:  # screening no longer pays
            path.keep(_solve(path.job, path.rest()))
    return paths


def _centred_over_classes(job: Job, fits: Fits) -> Fits:
    """Nothing fixes the mean of an unpenalised feature's multinomial coefficients: make it zero."""
    problem = job.problem
    if not (problem.is_sparse and isinstance(problem.data.loss, Multinomial)):
        return fits
    penalty, lams = problem.penalty.like(np.zeros(0)), fits.lams.astype(np.float64)[:, None]
    low, high = penalty.box()
    is_free = (penalty.thresholds_at(lams) == 0) & (penalty.ridges_at(lams) == 0)
    if not (is_free := is_free & np.isinf(low) & np.isinf(high)).any():
        return fits
    xs = to_numpy(fits.xs)
    is_free = np.broadcast_to(is_free, (len(xs), xs[0].size)).reshape(xs.shape)
    intercepts = fits.intercepts - fits.intercepts.mean(axis=1, keepdims=True)
    with working_on(job.home):
        centred = job.home.put(xs - is_free * xs.mean(axis=1, keepdims=True))
    return fits.changed(xs=centred, intercepts=intercepts)
