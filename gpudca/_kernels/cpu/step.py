"""pDCAe's step on the CPU: both products and the prox, from one read of each column."""

import numpy as np

from ..._arrays import Array, Place, to_numpy
from ..._operators.centred import uncentred
from ..._penalties.kinds.thresholded import Coupling
from ..._penalties.regularisers.sparse import SparseRegulariser
from ..._problem import Point, SparseProblem
from ..._solvers.newton.features import PenaltyFormulas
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


class SweepStep:
    """A `FusedStep`, for a matrix that is stored by column."""

    def __init__(self, problem: SparseProblem) -> None:
        self._problem = problem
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

    def __call__(self, now: Point, y: Point, u: Point, L: float) -> Point:
        problem, penalty, anchor = self._problem, self._problem.penalty, self._table[table.ANCHOR]
        (m, n), residual = problem.operator.shape, host(problem.smooth.residual(u))
        x, extrapolated, xi = _wide(now.x), _wide(y.x), _xi_buffer(penalty, now.x)
        planned, new, sums = np.empty((n, 3)), np.empty(n), np.empty(5)
        features.plan(
            self._formula, self._table, x, extrapolated, xi, _takes_xi(penalty), L, planned
        )
        if problem.data.has_intercept or self._means is not None:
            u.slope = float(residual.sum())
        if self._means is not None:
            planned[:, 0] += planned[:, 1] * self._means * u.slope
        aligned, unit = self._matrix.for_sweeps(residual)
        if unit != 1:
            planned[:, 1] *= unit

        def sweep(start: int, stop: int, out: np.ndarray) -> None:
            self._matrix.sweep(start, stop, aligned, planned, penalty.positive, anchor, new, out)

        z = summed(sweep, n, problem.operator.entries, m, self._dtype)
        if self._means is not None:
            z -= self._means @ (new - anchor)
        z = self._place.put(problem.operator.over_columns(z).astype(residual.dtype, copy=False))
        features.measure(self._table, new, x, extrapolated, L, sums)
        x_new = self._place.put(new.astype(host(now.x).dtype, copy=False))
        point = problem.smooth.step_to(x_new, y, u, L, product=z)
        point.feature_sums = sums.tolist()
        return point
