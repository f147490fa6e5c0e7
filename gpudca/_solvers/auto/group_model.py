"""Minimises a quadratic plus a penalty on groups, in float64 on the host.

A group's length is not piecewise linear, so the active-set method does not apply. Instead, proximal
gradient steps find the groups that are not zero, and Newton steps on those finish.
"""

import dataclasses

import numpy as np

from ..._arrays import ops, symmetric
from ..._penalties.group_regulariser import GroupRegulariser
from ..._problem.problem import worst

_CYCLES = 30
#: The lengths of a Newton step that are tried in turn, and the doublings of a step constant.
_FRACTIONS, _DOUBLINGS = (1.0, 0.5, 0.2, 0.05, 0.01), 40
#: The relative change of length from which p″ is taken. It only steers.
_DIFFERENCE = 1e-5
#: This share of the diagonal is added, as the Hessian may be singular.
_SHIFT = 1e-12
_ROUNDING = 4 * ops.epsilon(np.dtype(np.float64))


@dataclasses.dataclass(frozen=True)
class GroupModel:
    """baseᵀx + ½ xᵀH x + ridge + penalty."""

    penalty: GroupRegulariser
    hessian: np.ndarray
    base: np.ndarray

    def minimise(self, x: np.ndarray, scale: np.ndarray | float, goal: float) -> np.ndarray:
        for _ in range(_CYCLES):
            gradient = self.base + self.hessian @ x
            if worst(self.penalty.violations(x, gradient), scale) <= goal:
                break
            x = self._newton(self._proximal_step(x, gradient))
        return x

    def _proximal_step(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        steps = 1 / ops.nonzero_or_one(self.penalty.pooled(np.abs(self.hessian.diagonal())))
        slope = gradient - self.penalty.subgradient(x)
        for _ in range(_DOUBLINGS):
            new = self.penalty.convex_prox(x - steps * slope, steps)
            if (move := new - x) @ self.hessian @ move <= move @ (move / steps):
                return new
            steps = steps / 2
        return x

    def _newton(self, x: np.ndarray) -> np.ndarray:
        """`x` itself if no step descends."""
        if not len(support := np.flatnonzero(x != 0)):
            return x
        penalty, at = self.penalty.restricted(support), x[support]
        hessian, groups = symmetric.submatrix(self.hessian, support), penalty.groups
        gradient, before = self.base[support] + hessian @ at, penalty.value(at)
        if (direction := _direction(penalty, hessian, at, gradient)) is None:
            return x
        for fraction in _FRACTIONS:
            new = at + fraction * direction
            has_turned = (groups.spread(groups.sums(new * at)) < 0) & (penalty.thresholds > 0)
            move = (new := penalty.feasible(np.where(has_turned, 0.0, new))) - at
            change = move @ (gradient + 0.5 * (hessian @ move)) + (penalty.value(new) - before)
            if change <= _ROUNDING * before:
                return ops.scatter(new, support, len(x))
        return x


def _direction(
    penalty: GroupRegulariser, hessian: np.ndarray, x: np.ndarray, gradient: np.ndarray
) -> np.ndarray | None:
    """A group's term has the curvature p′(u)/u across x, and p″(u) along it."""
    groups, own = penalty.groups, penalty.gradient(x)
    squares = groups.spread(groups.sums(x * x))
    across = groups.spread(groups.sums(own * x)) / squares
    change = penalty.gradient(x * (1 + _DIFFERENCE)) - own
    along = groups.spread(groups.sums(change * x)) / (_DIFFERENCE * squares)
    radial = np.equal.outer(groups.member, groups.member) * np.outer(x / squares, x)
    shifted = symmetric.add_diagonal(hessian, across + _SHIFT * hessian.diagonal())
    for curvature in (along, penalty.ridge):  # near a saddle, leave the concave part out
        full = shifted + (curvature - across)[:, None] * radial
        if (lower := symmetric.cholesky(full)) is not None:
            inverse = symmetric.lower_inverse(lower)
            return -(inverse @ (gradient + own)) @ inverse
    return None
