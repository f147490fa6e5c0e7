"""GIST on a small matrix, with its whole loop in one compiled call. It follows `_paper/gist.py`."""

import math
from collections.abc import Iterator

import numpy as np

from ..._arrays import Record, blas, like, tracing
from ..._arrays.formula import Formula, apply
from ..._operators.dense import Dense
from ..._paper.gist import DOUBLINGS, barzilai_borwein, ceiling_of, lowered_unit
from ..._paper.interface import TrialSums
from ..._problem import Point
from ..._solvers.base import State, Task, relative_move
from .. import table
from ..formulas import loss_programs, on_feature
from . import records
from .iteration import next_look
from .step import wide

#: It keeps room for all of its memory from the start.
_LONGEST_MEMORY = 1000
#: The places in `TrialSums`.
_SMOOTH, _CURVATURE, _PENALTY, _MOVE, _SIZE, _KKT = range(6)


class GISTIteration(Record):
    def __init__(self, task: Task, of_rows: tracing.Program, M: int, c: float) -> None:
        problem, start, f = task.problem, task.start, task.problem.smooth
        self._columns = problem.design.host_columns(with_ones=False)
        self._of_features = Formula(None, problem.penalty.trace(on_feature, 4))
        self._of_rows, (m, n) = Formula(None, of_rows), problem.operator.shape
        rows = table.filled([problem.penalty.weights, problem.scale], problem.squares)
        self._lams, self._scales = problem.penalty.lam * wide(rows[0]), wide(rows[1])
        self._offset, _, self._target, self._weights = problem.data.host_rows_around()
        self._all, self._support = np.arange(n), np.arange(n)

        self.x, self._gradient, self._new, self._Ls, self._nonzeros = np.empty((5, n))
        self._z, self._residual, self._new_z, self._new_residual = np.empty((4, m))
        self._feature_terms, self._row_terms = np.empty((4, n)), np.empty((3, m))
        self.x[:], self._z[:] = wide(start.x), wide(start.z) + self._offset
        self._residual[:], self._gradient[:] = wide(start.residual), wide(start.gradient)
        #: The last M values of F, in a ring.
        self._F = np.full(M, -math.inf)
        self._F[0] = problem.objective(start)
        self.L = self._unit = float(f.typical_curvature)
        self._c, self._rounding, self._has_lipschitz = float(c), f.rounding, f.has_lipschitz
        self.t, self.has_ended, self.sums = 0, False, np.zeros(len(TrialSums._fields))

    @classmethod
    def on(cls, task: Task, M: int, c: float) -> "GISTIteration | None":
        """None if the loop needs Python, for a prox that couples the features or the like."""
        problem = task.problem
        if not (isinstance(problem.operator, Dense) and problem.penalty.has_entrywise_prox):
            return None
        if problem.data.has_intercept or M > _LONGEST_MEMORY:
            return None
        if (programs := loss_programs(problem.data)) is None:
            return None
        return cls(task, programs["trial"], M, c)

    def is_compiled(self, may_wait: bool) -> bool:
        return records.run(GISTIteration.run, self, 0, 0.0, 0.0, may_wait=may_wait)

    def states(self, task: Task) -> Iterator[State]:
        """One after each call that does any iterations."""
        while not self.has_ended:
            seen = self.t
            records.run(GISTIteration.run, self, *next_look(task, seen))
            task.problem.design.tally.add(2 * (self.t - seen))
            if self.t > seen:
                x = Point(like(self.x.copy(), task.start.x), None)
                yield State.after_step(x, TrialSums(*self.sums.tolist()), self.t - seen)

    def run(self, until: int, kkt_tol: float, move_tol: float) -> None:
        """Up to iteration `until`, or to the first that meets a tolerance."""
        while self.t < until and not self.has_ended:
            self.has_ended = not self._search()
            if not self.has_ended:
                self._accept()
            if (
                self.sums[_KKT] <= kkt_tol
                or relative_move(self.sums[_MOVE], self.sums[_SIZE]) < move_tol
            ):
                return

    def _search(self) -> bool:
        sums, ceiling = self.sums, ceiling_of(self._F.max(initial=-math.inf), self._rounding)
        for _ in range(DOUBLINGS):
            self._try()
            if sums[_SMOOTH] + sums[_PENALTY] <= ceiling - self._c * self._unit / 2 * sums[_MOVE]:
                return True
            self.L *= 2
        return False

    def _try(self) -> None:
        new, own, rows, sums = self._new, self._feature_terms, self._row_terms, self.sums
        self._Ls[:] = self.L
        given = (self._lams, self.x, self._gradient, self._scales, self._Ls)
        apply(self._of_features, given, (new, own[0], own[1], own[2], own[3]))

        count = np.count_nonzero(new)
        self._support[:count] = np.flatnonzero(new)
        self._nonzeros[:count] = new[self._support[:count]]
        self._new_z[:] = self._offset
        blas.add(self._new_z, self._columns, self._support[:count], self._nonzeros[:count])
        on_rows = (self._new_z, self._z, self._residual, self._target, self._weights, self._z)
        apply(self._of_rows, on_rows, (self._new_residual, rows[0], rows[1], rows[2]))

        sums[_SMOOTH], sums[_CURVATURE], sums[_PENALTY] = rows[0].sum(), rows[1].sum(), own[0].sum()
        sums[_MOVE], sums[_SIZE], sums[_KKT] = own[1].sum(), own[2].sum(), own[3].max(initial=0.0)

    def _accept(self) -> None:
        sums, self.t = self.sums, self.t + 1
        self.x[:] = self._new
        self._z[:] = self._new_z
        self._residual[:] = self._new_residual
        blas.dots(self._gradient, self._columns, self._all, self._residual)
        self._F[self.t % len(self._F)] = sums[_SMOOTH] + sums[_PENALTY]
        self.has_ended = sums[_MOVE] == 0
        if not self._has_lipschitz:
            self._unit = lowered_unit(self._unit, self.L)
        if not self.has_ended:
            self.L = barzilai_borwein(sums[_CURVATURE], sums[_MOVE], self._unit)
