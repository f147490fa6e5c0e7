"""The one interface through which solvers see any penalty, with the ridge term folded in."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from ..._arrays import Array, autograd, like, ops, to_numpy
from ..._arrays.lazy import lazy
from ..kinds.base import Penalty, with_lam

#: A prox is tried on vectors of these two sizes in turn, which lie inside any usual bounds.
_SIZES = (1e-6, 1e-7)
#: Its steps are these multiples of the size. They reveal thresholds from 1e-18 to 1e12.
_STEPS = 30.0 ** np.arange(-10, 12)
#: Two readings agree within this share, and the second move is this share of the size at least.
_AGREEMENT, _LEAST_MOVE = 0.05, 1e-4
#: Where the entries differ, as under weights, nearly all must be judged strictly enough.
_QUANTILE = 0.1


def _threshold_of(prox: Callable[[Array, float], Array], x: Array) -> float:
    """(v − prox(v, t))/t is a subgradient. Near a kink at zero, it depends on neither |v| nor t.

    That of a constraint or of a smooth term does, and tells nothing; the answer is then zero.
    """
    rng, n = np.random.default_rng(0), x.shape[0]
    pattern, found, last = rng.choice([-1, 1], n) * rng.uniform(1, 2, n), np.zeros(n), np.zeros(n)
    for turn, factor in enumerate(_STEPS):
        size = _SIZES[turn % 2]
        v = like(size * pattern, x)
        moves = abs(to_numpy(v - prox(ops.copy(v), float(factor * size)))) / size
        is_read = (abs(moves / factor - last) < _AGREEMENT * last) & (moves > _LEAST_MOVE)
        found, last = np.where(is_read & (found == 0), moves / factor, found), moves / factor
        if found.all():
            break
    return float(np.quantile(found[found > 0], _QUANTILE)) if found.any() else 0.0


class Regulariser:
    """P(x) + (ridge/2)‖x‖², for a penalty of which only the three public methods are known.

    The ridge term is taken in the prox, and so is no part of a Lipschitz constant.
    """

    #: How many coefficients may leave zero at no cost.
    free_count = 0

    def __init__(self, penalty: Penalty, ridge: float, x: Array = None) -> None:
        """`x` is a vector of the solve."""
        self.penalty, self.ridge, self._x = penalty, ridge, x

    def at(self, lam: float) -> Self:
        """The same at another strength."""
        return type(self)(with_lam(self.penalty, lam), self.ridge, self._x)

    def like(self, model: Array) -> Self:
        """The same for vectors of another dtype or device."""
        return self

    @lazy
    def thresholds(self) -> Array:
        """The size of a subgradient of P1: a number, or one per feature. Zero if it is unknown."""
        own = float(getattr(self.penalty, "threshold", 0.0))
        return own or _threshold_of(self._convex_prox, self._x)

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
