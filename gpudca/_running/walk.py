"""Solving at falling strengths, each from the last answer, and checking many answers at once."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from .._arrays import ops
from .._arrays.place import Place, like, to_numpy
from .._arrays.settings import working_on
from .._problem.many_points import measure
from .._problem.points import Evaluation
from .._problem.working_set import SparseProblem
from .._solvers.base import Answers
from .progress import Progress
from .session import Session, Solved

#: One check on the caller's data takes this many points, or as many as have this many entries.
_CHECK_POINTS, _CHECK_ENTRIES = 8, 2**23
_MEASURES = ("objective", "stationarity", "intercept", "n_iter", "seconds")


def walk(session: Session, start: Evaluation, lams: np.ndarray) -> list[Solved]:
    """Each result's `seconds` is its own share of the time."""
    given = session.given_start()
    solved: list[Solved] = []
    with Progress(session.options.progress, "path", len(lams), " λ") as progress:
        if not session.options.is_watched:
            task = session.task(given or start, given is not None)
            for batch in session.options.method._path(task, lams):
                solved += _checked_at_once(session, batch, lams[len(solved) :][: len(batch.xs)])
                progress.advance(count=len(batch.xs))
        if 0 < len(solved) < len(lams):
            start, given = session.problem.evaluate(like(solved[-1].result.x, start.x)), None
        solved += _one_by_one(session, given or start, bool(given), lams[len(solved) :], progress)
    return solved


def _one_by_one(
    session: Session, start: Evaluation, given: bool, lams: np.ndarray, progress: Progress
) -> Iterator[Solved]:
    options, is_coarser = session.options, session.callers_data[0] is not session.problem
    later = is_coarser and options.stop == "stationarity" and not options.is_watched
    batch = max(_CHECK_POINTS, _CHECK_ENTRIES // sum(session.inputs.source.shape))
    for first in range(0, len(lams), batch):
        some, found = lams[first : first + batch].tolist(), []
        for lam in some:
            solved = session.solve(start, given, lam, not later, progress=False)
            found.append(_changed(solved, seconds=session.lap()))
            start, given = session.last, False
            progress.advance()
        yield from _checked(session, found, some) if later else found


def _changed(solved: Solved, **changes: object) -> Solved:
    return solved._replace(result=dataclasses.replace(solved.result, **changes))  # type: ignore[arg-type]


def _checked(session: Session, unchecked: Sequence[Solved], lams: list[float]) -> list[Solved]:
    """Measure solves on the caller's data by two matrix products, and go on where they fail."""
    (reference, centring), measured = session.callers_data, []
    with working_on(session.home):
        xs = [like(one.result.x, reference.operator.model) for one in unchecked]
        points = reference.evaluate_many(ops.namespace(xs[0]).stack(xs), [0.0] * len(xs))
        for one, lam, at in zip(unchecked, lams, points, strict=True):
            problem, intercept = reference.at(lam), centring.intercept(reference, at)
            found = {"objective": problem.objective(at), "stationarity": problem.stationarity(at)}
            measured.append(_changed(one._replace(loss=at.loss), intercept=intercept, **found))
    return [borne_out(session, one, lam) for one, lam in zip(measured, lams, strict=True)]


def _checked_at_once(session: Session, batch: Answers, lams: np.ndarray) -> list[Solved]:
    """The same for what `Method._path` found."""
    (reference, centring), working = session.callers_data, like(batch.xs, session.zero.x)
    assert isinstance(reference, SparseProblem)
    gram = batch.gram if reference is session.problem else None
    with working_on(Place.of(reference.operator.model)):
        losses, objectives, gaps, intercepts = measure(
            reference, working, lams, gram, session.options.tol
        )
        intercepts = centring.intercepts(to_numpy(working), intercepts)
    xs, counts = session.export(working), batch.iterations
    seconds = session.lap() * counts / counts.sum()
    columns = (lams, losses, objectives, gaps, intercepts, counts, seconds)
    solved = []
    for k, (lam, loss, *row) in enumerate(zip(*(v.tolist() for v in columns), strict=True)):
        found = dict(zip(_MEASURES, row, strict=True))
        result = session.result(x=xs[k, :], status="converged", history=None, lam=lam, **found)
        solved.append(borne_out(session, Solved(result, loss, None, False), lam))
    return solved


def borne_out(session: Session, solved: Solved, lam: float) -> Solved:
    """As it is, if its status fits what was measured; else the solve goes on from it."""
    result, options = solved.result, session.options
    if result.converged == (result.stationarity <= options.tol):
        return solved
    start = session.problem.evaluate(like(result.x, session.zero.x))
    more = session.solve(
        start, True, lam, progress=False, max_iter=options.max_iter - result.n_iter
    )
    n_iter, seconds = result.n_iter + more.result.n_iter, result.seconds + session.lap()
    return _changed(more, n_iter=n_iter, seconds=seconds)
