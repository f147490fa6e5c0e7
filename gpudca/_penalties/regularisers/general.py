"""The one interface through which solvers see any penalty, with the ridge term folded in."""

import copy
from typing import Any, Self

from ..._arrays import Array, autograd, ops
from ..kinds.base import Penalty, with_lam


class Regulariser:
    """P(x) + (ridge/2)‖x‖², for a penalty of which only the three public methods are known.

    The ridge term is taken in the prox, and so is no part of a Lipschitz constant.
    """

    #: How many coefficients may leave zero at no cost.
    free_count = 0

    def __init__(self, penalty: Penalty, ridge: float) -> None:
        self.penalty, self.ridge = penalty, ridge

    def at(self, lam: float) -> Self:
        """The same at another strength."""
        other = copy.copy(self)
        other.penalty = with_lam(self.penalty, lam)
        return other

    def like(self, model: Array) -> Self:
        """The same for vectors of another dtype or device."""
        return self

    @property
    def thresholds(self) -> Array:
        """The size of a subgradient of P1: a number, or one per feature. Zero if it is unknown."""
        return float(getattr(self.penalty, "threshold", 0.0))

    @property
    def has_ridge(self) -> bool:
        return self.ridge > 0

    @property
    def ridges(self) -> Array:
        """The ridge term's curvature: a number, or one per feature."""
        return self.ridge

    def value(self, x: Array) -> Array:
        value = self._value(x)
        return value + 0.5 * ops.inner(self.ridges * x, x) if self.has_ridge else value

    def subgradient(self, x: Array) -> Array:
        """ξ ∈ ∂P2(x)."""
        return autograd.call(self.penalty.concave_subgradient, x)

    def convex_prox(self, v: Array, step: Array) -> Array:
        """The prox of P1 and the ridge term."""
        return self._convex_prox(*self._without_ridge(v, step))

    def prox(self, v: Array, step: float) -> Array:
        """The prox of the whole."""
        return self._prox(*self._without_ridge(v, step))

    def violations(self, x: Array, gradient: Array, curvature: float) -> Array:
        """Each feature's distance from stationarity: the gradient mapping at step 1/curvature."""
        v = x - (gradient + self.ridges * x - self.subgradient(x)) / curvature
        return curvature * ops.namespace(x).abs(x - self._convex_prox(v, 1 / curvature))

    def pooled(self, squares: Array) -> Array:
        """The columns' sums of squares, made equal wherever the prox needs one step for several."""
        return squares

    def feasible(self, x: Array) -> Array:
        """A copy of `x` that meets the constraints, as far as they are known."""
        return ops.copy(x)

    def _without_ridge(self, v: Array, step: Array) -> tuple[Array, Array]:
        if not self.has_ridge:
            return v, step
        damping = 1 + step * self.ridges
        return v / damping, step / damping

    def _value(self, x: Array) -> Array:
        return float(autograd.call(self.penalty.value, x))

    def _convex_prox(self, v: Array, step: Array) -> Array:
        return autograd.call(self.penalty.convex_prox, v, step)

    def _prox(self, v: Array, step: float) -> Array:
        penalty: Any = self.penalty
        return autograd.call(penalty.prox, v, step)
