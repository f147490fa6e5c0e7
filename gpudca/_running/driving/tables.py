"""Solves a table of problems: the strengths of a path, or the targets of a batch.

The method answers as many rows as it can at once, and those are checked at once. A row that it
leaves out, or whose check fails, goes through the driver.
"""

import dataclasses
import time
from collections.abc import Callable, Iterator

import numpy as np

from ..._arrays.place import to_numpy
from ..._penalties.regularisers.sparse import SparseRegulariser
from ..._problem.points import Evaluation
from ..._solvers.base import Answers, Table, Task
from ..outcome.check import Points
from ..outcome.fits import Fits
from ..outcome.result import History
from ..session import Session
from .ending import NO_ENDING, Ending
from .progress import Progress

#: Solves on a coarser copy of the data wait for their check until they have this many entries.
_WAITING_ENTRIES, _FEWEST_WAITING = 2**23, 8


def table_for(session: Session, lams: np.ndarray) -> Table:
    return Table(lams, session.options.max_iter, session.options.history)


def solve_strengths(
    session: Session,
    start: Evaluation,
    is_given: bool,
    lams: np.ndarray,
    ending: Ending = NO_ENDING,
) -> Fits:
    """Each from the answer before it. A fit's `seconds` is its own share of the time.

    It may leave out the strengths after the `ending`.
    """
    table = table_for(session, lams)._replace(max_nonzeros=ending.max_nonzeros)
    parts, done = [], 0
    with Progress(session.options.progress, "path", len(lams), " λ") as progress:
        task = session.task(start, is_given)
        before = to_numpy(task.start.x), session.problem.data.intercepts_at(task.start)
        for answers in answers_to(session, task, table):
            points = Points(*answers[:2], lams[done : done + len(answers.xs)])
            pairs = zip(before, answers[:2], strict=True)
            starts = [np.vstack([first, rest[:-1]]) for first, rest in pairs if answers.iterates]
            fits, is_done = checked(session, points, answers, starts)
            parts.append(completed(session, timed(session, fits), is_done))
            before, done = (answers.xs[-1], answers.intercepts[-1]), done + len(fits)
            progress.advance(count=len(fits))
            if ending.is_in(session, parts[-1]):
                return Fits.joined(parts)
        if 0 < done < len(lams):
            start, is_given = session.evaluate(parts[-1].xs[-1, ...]), False
        for fits in _one_by_one(session, start, is_given, lams[done:], progress):
            parts.append(fits)
            if ending.is_in(session, fits):
                break
    return Fits.joined(parts)


def answers_to(session: Session, task: Task, table: Table) -> Iterator[Answers]:
    """A callback must see each iterate as it is made."""
    return iter(()) if session.options.callback else session.options.method._answers(task, table)


def _one_by_one(
    session: Session, start: Evaluation, given: bool, lams: np.ndarray, progress: Progress
) -> Iterator[Fits]:
    options, is_coarser = session.options, session.check.problem is not session.problem
    checks_later = is_coarser and options.stop == "stationarity" and not options.is_watched
    checks_later &= session.ranks.size == 1
    room = max(_FEWEST_WAITING, _WAITING_ENTRIES // sum(session.inputs.source.shape))
    height = room if checks_later else 1
    for top in range(0, len(lams), height):
        some, found, guesses = lams[top : top + height], [], []
        for lam in some.tolist():
            fit = session.solve(start, given, lam, not checks_later, progress=False)
            found.append(timed(session, fit))
            start, given = session.last, False
            guesses += [session.problem.data.intercepts_at(start)] if checks_later else []
            progress.advance()
        fits = Fits.joined(found)
        if checks_later:
            xs = widened(to_numpy(fits.xs).reshape(len(fits), -1))
            measures = session.check.rows(Points(xs, np.array(guesses), some))
            fits = fits.changed(**session.columns_of(measures))
            is_done = fits.converged == session.check.passes(fits.stationarities)
            fits = completed(session, fits, is_done)
        yield fits


def widened(xs: np.ndarray) -> np.ndarray:
    return xs.astype(np.result_type(xs, np.float64), copy=False)


def checked(
    session: Session, points: Points, answers: Answers, starts: list[np.ndarray]
) -> tuple[Fits, np.ndarray]:
    """The fits, and which of them pass. A history needs the x and intercepts of their starts."""
    check, count = session.check, len(points.xs)
    working = points.xs.astype(session.dtype, copy=False)
    points = points._replace(xs=widened(working))
    measures = check.rows(points, answers.gram if check.problem is session.problem else None)
    is_done, penalty = check.passes(measures.stationarities), session.problem.penalty
    if isinstance(penalty, SparseRegulariser) and penalty.free_count:
        penalties = (penalty.like(points.xs).at(lam) for lam in points.lams)
        is_done &= [
            not one.unused_free_count(x) for one, x in zip(penalties, points.xs, strict=True)
        ]
    nothing = np.full(count, None)
    fits = Fits(
        xs=session.home.put(working.reshape(count, *session.shape)),
        lams=points.lams,
        n_iters=answers.iterations,
        seconds=np.zeros(count),
        statuses=np.where(is_done, "converged", nothing),
        causes=nothing,
        histories=_histories(session, points, answers, starts) if answers.iterates else nothing,
        labels=session.labels,
        **session.columns_of(measures),
    )
    return fits, is_done


def _histories(
    session: Session, points: Points, answers: Answers, starts: list[np.ndarray]
) -> np.ndarray:
    """The iterates of one call have no times of their own, so they share its time evenly."""
    assert answers.iterates is not None
    counts, now = answers.iterations, time.perf_counter() - session.started
    firsts = np.cumsum(counts) - counts
    xs, intercepts = (
        np.insert(iterates[: counts.sum()], firsts, start, axis=0)
        for iterates, start in zip(answers.iterates, starts, strict=True)
    )
    owners = points.rows(np.repeat(np.arange(len(counts)), counts + 1))
    xs = widened(xs.astype(session.dtype, copy=False))
    measures = dataclasses.replace(session.check, separations=None).rows(
        owners._replace(xs=xs, intercepts=intercepts)
    )
    seconds = np.linspace(session.last_lap - session.started, now, len(xs))
    columns = np.array([measures.objectives, measures.stationarities, seconds])
    ends = np.cumsum(counts + 1).tolist()
    spans = zip([0, *ends], ends, strict=False)
    return np.array([History(*columns[:, start:stop]) for start, stop in spans])


def timed(session: Session, fits: Fits) -> Fits:
    """They share the time since the last lap, by their iterations."""
    work = np.maximum(fits.n_iters, 1)
    return fits.changed(seconds=session.lap() * work / work.sum())


def completed(
    session: Session, fits: Fits, is_done: np.ndarray, prepare: Callable[[int], None] | None = None
) -> Fits:
    """The driver goes on from each row that is not done, after `prepare` for that row."""
    parts, top = [], 0
    for row in np.flatnonzero(~is_done).tolist():
        if prepare:
            prepare(row)
        so_far = fits.rows(slice(row, row + 1))
        start = session.evaluate(so_far.xs[0, ...])
        left = max(session.options.max_iter - int(so_far.n_iters[0]), 0)
        more = session.solve(start, True, so_far.lams[0], progress=False, max_iter=left)
        totals = {
            "n_iters": so_far.n_iters + more.n_iters,
            "seconds": so_far.seconds + session.lap(),
        }
        if session.options.history:
            totals["histories"] = np.array([_continued(so_far.histories[0], more.histories[0])])
        parts += [fits.rows(slice(top, row)), more.changed(**totals)]
        top = row + 1
    return Fits.joined([*parts, fits.rows(slice(top, len(fits)))]) if parts else fits


def _continued(first: History | None, second: History) -> History:
    if first is None:
        return second
    pairs = zip(vars(first).values(), vars(second).values(), strict=True)
    return History(*(np.concatenate([before[:-1], after]) for before, after in pairs))
