"""The compiled fused implementation of the pDCAe step."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._arrays.ops import Array
from ..._arrays.place import Place, to_numpy
from ..._operators.centred import uncentred
from ..._penalties.kinds.thresholded import Coupling
from ..._penalties.regularisers.sparse import SparseRegulariser
from ..._problem.points import Point
from ..._problem.working_set import SparseProblem
from ..._solvers.newton.formulas import PenaltyFormulas
from ..._solvers.pdcae import Iteration
from .. import table
from . import features
from .column_major import Sweeping, host, summed


def _wide(v: Array) -> np.ndarray:
    return np.ascontiguousarray(to_numpy(v), np.float64)


def _takes_xi(penalty: SparseRegulariser) -> bool:
    """Whether the kernel cannot find it by itself."""
    return penalty.coupling is Coupling.RANK or penalty.penalty._across is not None


def _xi_buffer(penalty: SparseRegulariser, x: Array) -> np.ndarray:
    if _takes_xi(penalty):
        return _wide(penalty.subgradient(x))
    return np.empty(x.shape[0])


class SweepingIteration(Iteration):
    """For a matrix stored by column: both products and the step, from one read of each column."""

    problem: SparseProblem

    def __init__(self, problem: SparseProblem, *others: Any, **more: Any) -> None:
        super().__init__(problem, *others, **more)
        self._table = np.array([to_numpy(row) for row in table.feature_rows(problem)])
        self._formula = PenaltyFormulas(problem.penalty, problem.operator.shape[1], True)
        self._place, self._dtype = Place.of(problem.squares), host(problem.operator.model).dtype
        operator, means = uncentred(problem.operator.own_columns)
        self._means = None if means is None else host(means)
        assert isinstance(operator, Sweeping)
        self._matrix = operator

    @staticmethod
    def suits(problem: SparseProblem) -> bool:
        """A row-major matrix gets its one pass from `least_squares` instead."""
        operator, _ = uncentred(problem.operator.own_columns)
        return isinstance(operator, Sweeping) and operator.by_column and problem.penalty.is_plain

    def step(
        self, beta: float, L: float, ahead: Point, residual: Array
    ) -> tuple[Point, Sequence[Any], Any]:
        problem, penalty, anchor = self.problem, self.problem.penalty, self._table[table.ANCHOR]
        (m, n), r = problem.operator.shape, host(residual)
        x, xi = _wide(self.now.x), _xi_buffer(penalty, self.now.x)
        extrapolated = x + beta * (x - _wide(self.before.x))
        planned, new, sums = np.empty((n, 3)), np.empty(n), np.empty(5)
        has_xi = _takes_xi(penalty)
        given = (self._formula, self._table, x, extrapolated, xi, has_xi)
        features.plan(*given, L, planned)
        total = float(r.sum()) if problem.data.has_intercept or self._means is not None else 0.0
        if self._means is not None:
            planned[:, 0] += planned[:, 1] * self._means * total
        aligned, unit = self._matrix.for_sweeps(r)
        if unit != 1:
            planned[:, 1] *= unit

        def sweep(start: int, stop: int, out: np.ndarray) -> None:
            self._matrix.sweep(start, stop, aligned, planned, penalty.positive, anchor, new, out)

        z = summed(sweep, n, problem.operator.entries, m, self._dtype)
        if self._means is not None:
            z -= self._means @ (new - anchor)
        z = problem.operator.over_columns(z)
        features.measure(self._table, new, x, extrapolated, L, sums)
        point = Point(
            self._place.put(new.astype(host(self.now.x).dtype, copy=False)),
            self._place.put(z.astype(r.dtype, copy=False)),
        )
        return point, sums.tolist(), total
