"""Paths on a matrix that is far away: on a disk, in a narrow type, or on a GPU.

Several strengths are solved on the columns that are likely to matter, and one pass then checks them
all on every column. Its gradients choose the next columns. Paths on one matrix, such as the folds
of a search, advance together and share that pass.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..._arrays import ops
from ..._arrays.place import like, to_numpy
from ..._operators.base import Operator
from ..._operators.stored import Stored
from ..._problem.points import Evaluation
from ..._problem.working_set import SparseProblem
from ..._solvers import Auto
from ..._solvers.auto.tuning import LONG_PATH
from ..outcome import check
from ..outcome.fits import Fits
from ..session import Session
from . import tables
from .driver import halted
from .ending import NO_ENDING, Ending, centred_over_classes
from .progress import Progress

#: Beside the support, it takes this many columns, or half as many again; and more after a failure.
_SPARE = 400
#: A strength is tried if the strongest column that is left out would enter at this multiple of it.
#: The gradients of most zeros fall along a path, so more than that one often passes.
_DARING = 1.3
#: The points of one pass have at most this many entries, or are at most so many on each path.
_ENTRIES, _FEWEST = 2**20, 4
#: A GPU's own rounds take over beyond this share of the columns, and a copy of more saves nothing.
_MOST_ON_A_GPU = 0.25
#: So they do beyond this support, where a solve that is thrown away costs more than many passes.
_SUPPORT_ON_A_GPU = 150


def _matrix(session: Session) -> Operator:
    return session.problem.operator.of_one_output or session.problem.operator


def pays(session: Session, strengths: int) -> bool:
    problem, options = session.problem, session.options
    if not (isinstance(problem, SparseProblem) and isinstance(options.method, Auto)):
        return False
    if options.is_watched or not problem.operator.is_far or session.is_taken_whole:
        return False
    return isinstance(_matrix(session), Stored) or strengths >= LONG_PATH


class _Path:
    """`x` is the last answer that has passed, or the start."""

    def __init__(
        self, session: Session, start: Evaluation, is_given: bool, lams: np.ndarray
    ) -> None:
        assert isinstance(session.problem, SparseProblem)
        self.session, self.is_given, self.lams = session, is_given, lams
        self.x, self._gradient = tables.widened(to_numpy(start.x)), to_numpy(start.gradient)
        self._penalty, self._columns = (
            session.problem.penalty.like(self.x),
            _matrix(session).shape[1],
        )
        #: The answers so far, each with only the variables that it uses; and which those are.
        self.parts: list[Fits] = []
        self._used: list[np.ndarray] = []
        self._failed_support, self._failures, self._spent = self.x != 0, 0, 0

    def keep(self, fits: Fits) -> None:
        xs = to_numpy(fits.xs).reshape(len(fits), -1)
        self.x = tables.widened(xs[-1].copy())
        self._used.append(np.flatnonzero(xs.any(axis=0)))
        self.parts.append(fits.changed(xs=xs[:, self._used[-1]]))

    def joined(self) -> Fits:
        fits = Fits.joined([part.changed(xs=part.xs[:, :0]) for part in self.parts])
        xs, top = np.zeros((len(fits), len(self.x)), self.session.dtype), 0
        for part, used in zip(self.parts, self._used, strict=True):
            xs[top : top + len(part), used] = part.xs
            top += len(part)
        return fits.changed(xs=self.session.home.put(xs.reshape(-1, *self.session.shape)))

    def _by_column(self, v: np.ndarray) -> np.ndarray:
        return np.asarray(v.reshape(-1, self._columns).max(axis=0))

    def choose(self, entries: int) -> bool:
        """The next columns and strengths; False if screening no longer pays."""
        penalty, outputs = self._penalty.at(self.lams[0]), len(self.x) // self._columns
        excess = penalty.violations(0 * self.x, self._gradient) + penalty.thresholds
        thresholds = penalty.thresholds + 0 * excess
        is_held = (self.x != 0) | self._failed_support | ((thresholds == 0) & (penalty.lam > 0))
        dual_norms = np.where(
            is_held, np.inf, np.nan_to_num(excess / np.where(thresholds, thresholds, 1))
        )
        support = int(self._by_column(is_held).sum())
        size = support + max(_SPARE // outputs, support // 2, 1) * (1 + self._failures)
        chosen = penalty.completed(ops.largest(self._by_column(dual_norms), size))
        self.chosen = np.unique(chosen % self._columns)
        self.variables = (self.chosen + self._columns * np.arange(outputs)[:, None]).ravel()
        left_out = ops.overwrite(self._gradient.copy(), self.variables, 0.0)
        likely = np.count_nonzero(_DARING * self.lams >= penalty.first_lam(left_out))
        self.count = min(max(int(likely), 1), max(_FEWEST, entries // len(self.x)))
        if halted(self.session.ranks, self.session.options, self.session.started):
            self.count = len(self.lams)
        if isinstance(_matrix(self.session), Stored):
            return len(self.chosen) < self._columns
        return len(self.chosen) < _MOST_ON_A_GPU * self._columns and support <= _SUPPORT_ON_A_GPU

    def solve(self, ending: Ending) -> check.Points:
        part = self.session.narrowed(self.chosen, self.variables)
        start, lams = part.evaluate(self.x[self.variables]), self.lams[: self.count]
        if len(self.lams) == 1 and not self.parts:  # a single solve may try several starts
            self._fits = part.solve(start, self.is_given, lams[0])
        else:
            self._fits = tables.solve_strengths(part, start, self.is_given, lams, ending)
        self.count, lams = len(self._fits), lams[: len(self._fits)]
        self._xs = np.zeros((self.count, len(self.x)), self.session.dtype)
        self._xs[:, self.variables] = self._fits.xs.reshape(self.count, -1)
        xs, intercepts = tables.widened(self._xs), self._fits.intercepts.reshape(self.count, -1)
        return check.Points(xs, self.session.check.centring.centred(xs, intercepts), lams)

    def accept(self, measures: check.Measures, gradients: np.ndarray) -> int:
        """Those up to the first that a column outside has spoilt. Returns how many."""
        session, fits = self.session, self._fits
        outside = ops.overwrite(np.ones(len(self.x), bool), self.variables, False)
        passes = session.check.passes(measures.stationarities)
        count = int(np.argmax(np.r_[~passes & fits.converged, True]))
        xs = session.home.put(self._xs.reshape(-1, *session.shape))
        whole = fits.changed(xs=xs, **session.columns_of(measures))
        whole.n_iters[0] += self._spent
        if count < len(fits) and not self._is_spoilt(
            self._xs[count], gradients[count], count, outside
        ):
            # It fails on the caller's own data, in its own columns. The driver knows what to do.
            count, is_done = count + 1, np.arange(count + 1) < count
            self.keep(tables.completed(session, whole.rows(slice(count)), is_done))
        elif count:
            self.keep(whole.rows(slice(count)))
        if count:
            self.lams, self.is_given = self.lams[count:], False
        next_up = min(count, len(fits) - 1)
        self._gradient, self._failed_support = gradients[next_up].copy(), self._xs[next_up] != 0
        self._failures = 0 if count else self._failures + 1
        self._spent = 0 if count else int(whole.n_iters[0])
        del self._xs
        return count

    def _is_spoilt(
        self, x: np.ndarray, gradient: np.ndarray, row: int, outside: np.ndarray
    ) -> bool:
        violations = self._penalty.at(self.lams[row]).violations(tables.widened(x), gradient)
        return bool((violations[outside] > 0).any())


def solve_paths(
    sessions: Sequence[Session],
    starts: Sequence[Evaluation],
    lams: np.ndarray,
    ending: Ending = NO_ENDING,
) -> Iterator[Fits]:
    """Along falling `lams`, each from the caller's own start or else from the one in `starts`.

    Screened paths take their full size only as they are asked for.
    """
    given = [session.given_start() for session in sessions]
    firsts = [(own or start, own is not None) for own, start in zip(given, starts, strict=True)]
    if all(pays(session, len(lams)) for session in sessions):
        each = map(_Path.joined, _screened(sessions, firsts, lams, ending))
    else:
        pairs = zip(sessions, firsts, strict=True)
        each = (tables.solve_strengths(one, *first, lams, ending) for one, first in pairs)  # type: ignore[assignment]
    for session, fits in zip(sessions, each, strict=True):
        yield centred_over_classes(session, ending.applied(session, fits))


def _screened(
    sessions: Sequence[Session],
    firsts: Sequence[tuple[Evaluation, bool]],
    lams: np.ndarray,
    ending: Ending,
) -> list[_Path]:
    def goes_on(path: _Path) -> bool:
        has_ended = any(ending.is_in(path.session, part) for part in path.parts[-1:])
        return len(path.lams) > 0 and not has_ended

    share = _ENTRIES // len(sessions)
    paths = running = [
        _Path(one, *first, lams) for one, first in zip(sessions, firsts, strict=True)
    ]
    with Progress(sessions[0].options.progress, "path", len(paths) * len(lams), " λ") as progress:
        while running := [path for path in running if goes_on(path) and path.choose(share)]:
            _matrix(sessions[0]).keep(np.unique(np.concatenate([path.chosen for path in running])))
            points = [path.solve(ending) for path in running]
            found = check.together([path.session.check for path in running], points)
            for path, measured in zip(running, found, strict=True):
                progress.advance(count=path.accept(*measured))
            del points, found
    for path in filter(goes_on, paths):
        start = path.session.problem.evaluate(like(path.x, path.session.zero.x))
        rest = (path.is_given, path.lams, ending)
        path.keep(tables.solve_strengths(path.session, start, *rest))
    return paths
