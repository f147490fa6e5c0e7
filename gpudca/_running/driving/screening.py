"""Paths on a matrix that is far away: on a disk, in a narrow type, or on a GPU.

Several strengths are solved on the columns that are likely to matter, and one pass then checks them
all on every column. Its gradients choose the next columns. Paths on one matrix, such as the folds
of a search, advance together and share that pass.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..._arrays import like, ops, to_numpy
from ..._operators.stored import Stored
from ..._solvers.base import ON_THE_HOST
from ..job import Job, Table
from ..outcome.check import Measures, Points, certify
from ..outcome.fits import Fits
from ..setup.posing import on_columns
from .at_once import as_returned
from .routes import SCREENING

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


class ScreenedPath:
    """The driver calls `choose`, `subproblem`, `points`, `accepted` and `keep`, in turn."""

    def __init__(self, job: Job, table: Table) -> None:
        assert job.problem.design.matrix is not None
        self.job, self.table, self.matrix = job, table, job.problem.design.matrix
        #: The strengths that are left, and the last answer that has passed, or the start.
        own = job.problem.penalty.lam
        self._lams = np.array([own if lam is None else lam for lam in table.lams])
        self._x, self._is_given = as_returned(job, to_numpy(table.start.x)), table.is_given
        self._gradient = to_numpy(table.start.gradient)
        self._penalty = job.problem.penalty.like(self._x)
        #: The answers so far, each with only the variables that it uses; and which those are.
        self._parts: list[Fits] = []
        self._used: list[np.ndarray] = []
        #: Of the attempts that have failed at the next strength.
        self._failed_support, self._failures, self._spent = self._x != 0, 0, 0

    @property
    def goes_on(self) -> bool:
        has_ended = bool(self._parts) and self.table.ending.is_in(self.job, self._parts[-1])
        return len(self._lams) > 0 and not has_ended

    def choose(self, paths: int) -> bool:
        """The next columns and strengths, for one of so many paths; False if it no longer pays."""
        penalty, n = self._penalty.at(self._lams[0]), self.matrix.shape[1]
        outputs = len(self._x) // n
        dual_norms = penalty.violations(0 * self._x, self._gradient) + penalty.thresholds
        thresholds = penalty.thresholds + 0 * dual_norms
        is_held = (self._x != 0) | self._failed_support | ((thresholds == 0) & (penalty.lam > 0))
        scores = np.nan_to_num(dual_norms / np.where(thresholds, thresholds, 1))
        scores = np.where(is_held, np.inf, scores).reshape(outputs, n).max(axis=0)
        support = int(is_held.reshape(outputs, n).any(axis=0).sum())
        size = support + max(_SPARE // outputs, support // 2, 1) * (1 + self._failures)
        self.columns = np.unique(penalty.completed(ops.largest(scores, size)) % n)
        self._variables = (self.columns + n * np.arange(outputs)[:, None]).ravel()

        left_out = ops.overwrite(self._gradient.copy(), self._variables, 0.0)
        likely = int(np.count_nonzero(_DARING * self._lams >= penalty.first_lam(left_out)))
        self._count = min(max(likely, 1), max(_FEWEST, _ENTRIES // paths // len(self._x)))
        if self.job.clock.halt():
            self._count = len(self._lams)
        if isinstance(self.matrix, Stored):
            return len(self.columns) < n and not self._outgrows_the_gpu(self.matrix, support)
        return len(self.columns) < _MOST_ON_A_GPU * n and support <= _SUPPORT_ON_A_GPU

    def _outgrows_the_gpu(self, matrix: Stored, support: int) -> bool:
        """Its own rounds read 16 bits: of all columns if those fit, and else of a working set."""
        if not matrix.place.is_cuda:
            return False
        if support > _SUPPORT_ON_A_GPU and not matrix.storage.is_on_disk:
            return True
        return not matrix.has_room(len(self.columns), self.job.dtype)

    def subproblem(self) -> tuple[Job, Table]:
        """On the chosen columns. If it is all there is to solve, it may try several starts."""
        part = on_columns(self.job, self.columns, self._variables)
        start = part.evaluate(self._x[self._variables])
        if len(self._lams) == 1 and not self._parts:
            return part, Table.one(start, self._is_given, self._lams[0], self.table.search)
        lams = self._lams[: self._count]
        return part, Table("path", lams, start, self._is_given, self.table.ending)

    def points(self, fits: Fits) -> Points:
        """The answers to the subproblem, for a check on all columns."""
        job, count = self.job, len(fits)
        self._fits, self._xs = fits, np.zeros((count, len(self._x)), job.dtype)
        self._xs[:, self._variables] = fits.xs.reshape(count, -1)
        xs = as_returned(job, self._xs)
        intercepts = job.check.problem.smooth.centred(xs, fits.intercepts.reshape(count, -1))
        return Points(xs, intercepts, self._lams[:count])

    def accepted(self, measures: Measures, gradients: np.ndarray) -> Fits:
        """The answers before the first that a column outside has spoilt.

        The last may be unfinished, if it fails on the caller's own data in its own columns.
        """
        job, xs = self.job, self._xs
        del self._xs
        ends = [ON_THE_HOST if name.endswith(ON_THE_HOST) else "" for name in self._fits.routes]
        names = np.array([SCREENING.name + end for end in ends], object)
        fits = self._fits.changed(xs=job.home.put(xs.reshape(-1, *job.shape)), routes=names)
        fits = certify(fits, measures, job.options.tol)
        fits.n_iters[0] += self._spent
        count = int(min(fits.unfinished, default=len(fits)))
        if count < len(fits) and not self._is_spoilt(xs[count], gradients[count], count):
            count += 1
        next_up = min(count, len(fits) - 1)
        self._gradient, self._failed_support = gradients[next_up].copy(), xs[next_up] != 0
        self._failures = 0 if count else self._failures + 1
        self._spent = 0 if count else int(fits.n_iters[0])
        return fits.rows(slice(count))

    def _is_spoilt(self, x: np.ndarray, gradient: np.ndarray, row: int) -> bool:
        penalty = self._penalty.at(self._lams[row])
        violations = penalty.violations(as_returned(self.job, x), gradient)
        return bool((np.delete(violations, self._variables) > 0).any())

    def keep(self, fits: Fits) -> None:
        """As the answers to the next strengths."""
        if len(fits):
            xs = to_numpy(fits.xs).reshape(len(fits), -1)
            self._x, self._is_given = as_returned(self.job, xs[-1].copy()), False
            self._lams = self._lams[len(fits) :]
            self._used.append(np.flatnonzero(xs.any(axis=0)))
            self._parts.append(fits.changed(xs=xs[:, self._used[-1]]))

    def rest(self) -> Table:
        """The strengths that are left, on all columns."""
        start = self.job.problem.evaluate(like(self._x, self.job.zero.x))
        if self.table.kind == "solve":
            return dataclasses.replace(self.table, start=start)
        return Table("path", self._lams, start, self._is_given, self.table.ending)

    def fits(self) -> Fits:
        """At their full size."""
        fits = Fits.joined([part.changed(xs=part.xs[:, :0]) for part in self._parts])
        xs, top = np.zeros((len(fits), len(self._x)), self.job.dtype), 0
        for part, used in zip(self._parts, self._used, strict=True):
            xs[top : top + len(part), used] = part.xs
            top += len(part)
        return fits.changed(xs=self.job.home.put(xs.reshape(-1, *self.job.shape)))


def keep_columns(paths: Sequence[ScreenedPath]) -> None:
    """One read then fetches the chosen columns of all."""
    paths[0].matrix.keep(np.unique(np.concatenate([path.columns for path in paths])))
