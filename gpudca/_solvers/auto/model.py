"""A quadratic model of the loss plus the true penalty, on a small working set.

First-order sweeps find the support, and Newton steps on it finish what correlated columns would
make them crawl through. All of it is float64 on the host, and none of it touches A.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..._arrays import ops, symmetric
from ..._losses import Squared
from ..._operators.dense import Dense
from ..._penalties.sparse_regulariser import SparseRegulariser
from ..._problem.data_term import DataTerm
from ..._problem.points import Evaluation
from ..._problem.problem import worst
from ..._problem.working_set import SparseProblem
from ..pdcae import Iteration
from . import tuning
from .collinear import add_collinear_column
from .first_order import SETTINGS

T = TypeVar("T")
_EPSILON = ops.epsilon(np.dtype(np.float64))
#: A Newton step costs about this many interpreted iterations, and one per so many features.
_ITERATIONS, _FEATURES_PER_ITERATION = 2, 20
#: The shares of a step that are tried when the Hessian includes the concave part.
_FRACTIONS = (1.0, 0.5, 0.25)


@dataclasses.dataclass(frozen=True)
class Model:
    """gᵀd + ½ dᵀH d + ridge + penalty, where d = x − origin."""

    penalty: SparseRegulariser
    #: What each feature's violation is divided by.
    scale: np.ndarray | float
    hessian: np.ndarray
    origin: np.ndarray
    origin_gradient: np.ndarray

    def minimise(self, goal: float, is_exact: bool) -> np.ndarray:
        """`is_exact` says that the model is the loss itself, so that it holds far away too."""
        x, gradient, size = self.origin, self.origin_gradient, len(self.origin)
        small = size <= tuning.SMALL
        aim = min(goal, tuning.POLISHED) if small else goal
        for _ in range(max(2, min(tuning.MODEL_CYCLES, int(tuning.MODEL_WORK / size**3)))):
            previous = x
            x, gradient = self.sweep(x, gradient, aim)
            if (gap := self._gap(x, gradient)) > aim:
                x = self._newton(x, gradient)
                gradient = self._gradient(x)
                gap = self._gap(x, gradient)
            if gap <= goal:
                if not (small and is_exact):
                    break
                if (
                    better := add_collinear_column(self.penalty, self.hessian, x, gradient)
                ) is None:
                    break
                x, gradient = better, self._gradient(better)
            if np.abs(x - previous).max() <= 4 * _EPSILON * np.abs(x).max():
                break
        return x

    def sweep(self, x: np.ndarray, gradient: np.ndarray, goal: float) -> tuple[np.ndarray, ...]:
        """First-order steps for about the price of a Newton step: the new x and its gradient.

        With H = RᵀR the model is least squares in R, so pDCAe can take them.
        """
        if self._root is None:
            return x, gradient
        size, zero, columns = len(x), 0 * x, Dense(self._root.T)
        data, squares = DataTerm(Squared(), zero, None, size), np.maximum(self._diagonal, 0.0)
        whole = SparseProblem(columns, data, self.penalty, squares, self.scale, self.scale)
        problem = whole.restricted(np.arange(size), columns)
        anchored = problem.around(Evaluation(x, zero, 0.0, 0.0, zero, gradient))
        iteration = Iteration(anchored, SETTINGS, anchored.start, 1.0, local=True)
        for _ in range(_ITERATIONS + size // _FEATURES_PER_ITERATION):
            if not iteration.advance(1, goal) or iteration.sums.gap <= goal:
                break
        return iteration.now.x, self._gradient(iteration.now.x)

    def _gradient(self, x: np.ndarray) -> np.ndarray:
        return self.origin_gradient + self.hessian @ (x - self.origin)

    def _gap(self, x: np.ndarray, gradient: np.ndarray) -> float:
        return worst(self.penalty.violations(x, gradient), self.scale)

    @property
    def _diagonal(self) -> np.ndarray:
        return self.hessian.diagonal()

    @functools.cached_property
    def _root(self) -> np.ndarray | None:
        return _factor_semidefinite(symmetric.cholesky, self.hessian)

    def _newton(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """A Newton step on the support, with the signs held; `x` itself if none descends."""
        support = np.flatnonzero(x)
        if not len(support):
            return x
        penalty, at = self.penalty.restricted(support), x[support]
        hessian, gradient = symmetric.submatrix(self.hessian, support), gradient[support]
        slope = gradient + penalty.gradient(at)
        bounded = (penalty.thresholds + 0 * at > 0) | penalty.positive
        before = penalty.value(at)

        def descend(
            solve: symmetric.Solver | None, fractions: tuple[float, ...]
        ) -> np.ndarray | None:
            if solve is None:
                return None
            end = _walk(solve, at, slope, bounded)
            for fraction in fractions:
                new = end if fraction == 1 else at + fraction * (end - at)
                d = new - at
                change = d @ (gradient + 0.5 * (hessian @ d)) + (penalty.value(new) - before)
                if change <= 4 * _EPSILON * before:
                    return ops.scatter(new, support, len(x))
            return None

        concavity, rank_one = penalty.concave_hessian(at)
        found = None
        if (concavity > 0).any():
            full = symmetric.add_diagonal(hessian, penalty.ridge - concavity)
            if rank_one is not None:
                full += np.outer(rank_one, rank_one)
            found = descend(symmetric.positive_definite_solver(full), _FRACTIONS)
        if found is None:
            # Near a saddle, leave out the concave part: the model then lies above the objective.
            convex = symmetric.add_diagonal(hessian, penalty.ridge) if penalty.ridge else hessian
            found = descend(
                _factor_semidefinite(symmetric.positive_definite_solver, convex), (1.0,)
            )
        return x if found is None else found


def _factor_semidefinite(factor: Callable[[np.ndarray], T | None], matrix: np.ndarray) -> T | None:
    """`factor` of a semidefinite matrix, with the least shift that lets it succeed."""
    shift, diagonal = _EPSILON**0.75, ops.nonzero_or_one(matrix.diagonal())
    while shift < 1e3:
        if (found := factor(symmetric.add_diagonal(matrix, shift * diagonal))) is not None:
            return found
        shift *= 100
    return None


def _walk(
    solve: symmetric.Solver, x: np.ndarray, slope: np.ndarray, bounded: np.ndarray
) -> np.ndarray:
    """Head for the minimum of a quadratic; hold each coordinate that reaches zero, and go on."""
    direction, signs = -solve(slope), np.sign(x)
    held = np.zeros((0, len(x)))  # corrects the inverse for the fixed coordinates
    for _ in range(tuning.MOST_DROPS):
        crossing = bounded & (signs * (x + direction) < 0)
        if not crossing.any():
            return x + direction
        reach = np.where(crossing, -x / direction, np.inf)
        j = int(reach.argmin())
        x, direction = x + reach[j] * direction, (1 - reach[j]) * direction
        x[bounded & (signs * x < 0)] = 0
        x[j] = signs[j] = 0
        column = solve(np.eye(1, len(x), j)[0]) - held[:, j] @ held
        if not column[j] > 0:
            break
        direction = np.abs(signs) * (direction - column * (direction[j] / column[j]))
        held = np.vstack([held, column / np.sqrt(column[j])])
    return x
