"""A quadratic model of the loss plus the true penalty, on a small working set.

First-order sweeps find the support, and Newton steps on it finish what correlated columns would
make them crawl through. Nothing here touches A or talks to another process.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable

from ..._arrays import linalg, ops
from ..._arrays.ops import Array
from ..._kernels.portable import Kernels, Point
from ..._losses import Squared
from ..._operators.dense import Dense
from ..._operators.shards import Shards
from ..._problem.fit import Fit
from ..._problem.problem import Evaluation, Problem
from ..pdcae import Momentum, PDCAe, pdcae
from .leap import leap

_CYCLES = 30
_WORK = 3e10  # the cube of the size, summed over the cycles of one call
#: Up to this many features, a gap this small costs next to nothing more.
_SMALL, _POLISHED = 64, 1e-10
_DROPS = 60  # in one Newton step
_SETTINGS = PDCAe(restart_every=None)


@dataclasses.dataclass(frozen=True)
class Model:
    """gᵀd + ½ dᵀH d + ridge + penalty, where d = x − origin."""

    problem: Problem
    hessian: Array
    origin: Array
    origin_gradient: Array

    def minimise(self, goal: float, kernels: Kernels) -> Array:
        problem, x, gradient, size = self.problem, self.origin, self.origin_gradient, self.size
        # About the price of a Newton step; a sweep in the interpreter costs far more.
        sweeps = max(8 + size // 4, 4000 // size) if kernels.descent else 2 + size // 20
        aim = min(goal, _POLISHED) if size <= _SMALL else goal
        for _ in range(max(2, min(_CYCLES, int(_WORK / size**3)))):
            previous = x
            if kernels.descent:
                x, gradient = kernels.descent(problem, self.hessian, x, gradient, aim / 2, sweeps)
            else:
                gradient = self._gradient(x := self._pdcae(x, gradient, aim, sweeps, kernels))
            if (gap := problem.gap(problem.excess(x, gradient))) > aim:
                gradient = self._gradient(x := self._newton(x, gradient))
                gap = problem.gap(problem.excess(x, gradient))
            if gap <= goal:
                may_leap = size <= _SMALL and problem.fit.quadratic
                if not may_leap or (new := leap(problem, self.hessian, x, gradient)) is None:
                    break
                x, gradient = new, self._gradient(new)
            if ops.max_abs(x - previous) <= 4 * ops.epsilon(x.dtype) * ops.max_abs(x):
                break
        return x

    @property
    def size(self) -> int:
        return int(self.origin.shape[0])

    def _gradient(self, x: Array) -> Array:
        return self.origin_gradient + self.hessian @ (x - self.origin)

    @functools.cached_property
    def _diagonal(self) -> Array:
        return ops.namespace(self.origin).linalg.diagonal(self.hessian)

    def _factor(self, factor: Callable[[Array], Array], matrix: Array, diagonal: Array) -> Array:
        """`factor` of a semidefinite matrix, with the least shift that lets it succeed."""
        shift = ops.epsilon(matrix.dtype) ** 0.75
        while shift < 1e3:
            found = factor(linalg.add_diagonal(matrix, shift * ops.nonzero_or_one(diagonal)))
            if found is not None:
                return found
            shift *= 100
        return None

    @functools.cached_property
    def _root(self) -> Array | None:
        return self._factor(linalg.cholesky, self.hessian, self._diagonal)

    def _pdcae(self, x: Array, gradient: Array, goal: float, most: int, kernels: Kernels) -> Array:
        """With H = RᵀR, the model is least squares in R."""
        if self._root is None:
            return x
        zero = 0 * x
        fit = Fit(Squared(), zero, None, float(self.size), Shards())
        squares = ops.at_least(self._diagonal, 0.0)
        sub = dataclasses.replace(
            self.problem, operator=Dense(self._root.T), fit=fit, squares=squares
        )
        steps = kernels.steps(sub.around(Evaluation(x, zero, 0.0, 0.0, zero, gradient)))
        start = Momentum(Point(x, zero), Point(x, zero), 1.0)
        for state, sums in itertools.islice(pdcae(steps, start, _SETTINGS, local=True), most):
            x = state.now.x
            if sums.gap <= goal:
                break
        return x

    def _newton(self, x: Array, gradient: Array) -> Array:
        """A Newton step on the support, with the signs held; `x` itself if none descends."""
        xp, support, ridge = ops.namespace(x), ops.indices(x != 0), self.problem.ridge
        if support.shape[0] == 0:
            return x
        assert self.problem.builtin is not None
        penalty = self.problem.builtin._on(support)
        at, hessian = ops.take(x, support), linalg.submatrix(self.hessian, support)
        signs, smooth = ops.phase(at), ops.take(gradient, support) + ridge * at
        slope = smooth + penalty._gradient(at)
        bounded = (penalty._thresholds(at) + 0 * at > 0) | penalty.positive
        before = penalty._value(at)
        rounding = 4 * ops.epsilon(x.dtype) * float(before)

        def descend(solve: Callable[[Array], Array] | None, fractions: tuple[float, ...]) -> Array:
            if solve is None:
                return None
            end = _walk(solve, at, slope, bounded)
            for fraction in fractions:
                new = end if fraction == 1 else at + fraction * (end - at)
                d = new - at
                change = d @ (smooth + 0.5 * (hessian @ d + ridge * d))
                if float(change + (penalty._value(new) - before)) <= rounding:
                    return ops.scatter(new, support, x.shape[0])
            return None

        bend, rank_one = penalty._bend(xp.abs(at), penalty._lam(at))
        diagonal, found = ops.take(self._diagonal, support) + ridge, None
        if xp.any(bend > 0):
            full = linalg.add_diagonal(hessian, ridge - bend)
            if rank_one is not None:
                full = full + (signs * rank_one)[:, None] * (signs * rank_one)
            found = descend(linalg.positive_definite_solver(full), (1.0, 0.5, 0.25))
        if found is None:
            # Near a saddle, leave out the concave part: the model then lies above the objective.
            convex = linalg.add_diagonal(hessian, ridge) if ridge else hessian
            found = descend(self._factor(linalg.positive_definite_solver, convex, diagonal), (1.0,))
        return x if found is None else found


def _walk(solve: Callable[[Array], Array], x: Array, slope: Array, bounded: Array) -> Array:
    """Head for the minimum of a quadratic; hold each coordinate that reaches zero, and go on."""
    xp, direction, places = ops.namespace(x), -solve(slope), ops.arange(x.shape[0], x)
    signs, held = ops.phase(x), None  # `held` corrects the inverse for the fixed coordinates
    for _ in range(_DROPS):
        crossing = bounded & (signs * (x + direction) < 0)
        if not xp.any(crossing):
            return x + direction
        reach = xp.where(crossing, -x / xp.where(crossing, direction, 1.0), 2.0)
        j = int(xp.argmin(reach))
        x, direction = x + reach[j] * direction, (1 - reach[j]) * direction
        x = xp.where((places == j) | (bounded & (signs * x < 0)), 0.0, x)
        signs = xp.where(places == j, 0.0, signs)
        column = solve(ops.cast(places == j, x.dtype))
        column = column if held is None else column - held[:, j] @ held
        if not (pivot := float(column[j])) > 0:
            break
        direction = xp.abs(signs) * (direction - column * (direction[j] / pivot))
        row = column[None, :] / pivot**0.5
        held = row if held is None else xp.concat([held, row])
    return x
