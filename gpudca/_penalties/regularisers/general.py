"""The one interface through which solvers see any penalty, with the ridge term folded in."""

import math
import numbers
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from ..._arrays import Array, autograd, like, ops, to_numpy
from ..._arrays.lazy import lazy
from ..kinds.base import Penalty, missing_methods, with_lam

#: A prox is tried on vectors of these two sizes in turn, which lie inside any usual bounds.
_SIZES = (1e-6, 1e-7)
#: Its steps are these multiples of the size. They reveal thresholds from 1e-18 to 1e12.
_STEPS = 30.0 ** np.arange(-10, 12)
#: Two readings agree within this share, and the second move is this share of the size at least.
_AGREEMENT, _LEAST_MOVE = 0.05, 1e-4
#: Where the entries differ, as under weights, nearly all must be judged strictly enough.
_QUANTILE = 0.1
#: The first strength is sought within this factor of the present one, to this relative width.
_REACH, _WIDTH = 1e12, 1e-3
#: A prox has reached its limit once it is within so many roundings of the whole way there.
_ROUNDINGS = 16
#: A fixed point of a nonconvex prox is one for every shorter step too. The check takes a step
#: that is this much shorter than the typical one, and so shorter than GIST's last.
_SHORTER_STEP = 100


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


def _least_that_holds(prox_at: Callable[[float], Array], guess: float) -> float:
    """The least strength beyond which a prox no longer changes; zero if it never does."""
    low, high = guess / _REACH, guess * _REACH
    limit = prox_at(high)
    if not (way := ops.max_abs(prox_at(low) - limit)):
        return 0.0
    near = _ROUNDINGS * ops.epsilon(limit.dtype) * way
    while high > low * (1 + _WIDTH):
        middle = math.sqrt(low * high)
        holds = ops.max_abs(prox_at(middle) - limit) <= near
        low, high = (low, middle) if holds else (middle, high)
    return high


class Regulariser:
    """P(x) + (ridge/2)‖x‖², for a penalty of which only the public methods are known.

    The ridge term is taken in the prox, and so is no part of a Lipschitz constant.
    """

    #: How many coefficients may leave zero at no cost.
    free_count = 0
    #: False if P2 is known to be zero.
    is_concave = True
    #: λ shrinks by about this from one stage to the next: few, yet each starts near its answer.
    stage_ratio = 0.25

    def __init__(
        self, penalty: Penalty, ridge: float, x: Array = None, shape: tuple[int, ...] = ()
    ) -> None:
        """`x` is a vector of the solve. The penalty gets it in this `shape`, if there is one."""
        self.penalty, self.ridge, self._x, self._shape = penalty, ridge, x, shape

    @property
    def _has_lam(self) -> bool:
        return isinstance(getattr(self.penalty, "lam", None), numbers.Real)

    @property
    def lam(self) -> float:
        penalty: Any = self.penalty
        return float(penalty.lam) if self._has_lam else 1.0

    @property
    def has_parts(self) -> bool:
        """Whether P1 and P2 are known."""
        return not missing_methods(self.penalty)

    @property
    def has_prox(self) -> bool:
        return hasattr(self.penalty, "prox")

    def suits_gist(self, is_preferred: bool) -> bool:
        """Whether the default method is GIST, given whether f would prefer that to pDCAe."""
        return self.has_prox and (is_preferred or not self.has_parts)

    def at(self, lam: float) -> Self:
        """The same at another strength."""
        return type(self)(with_lam(self.penalty, lam), self.ridge, self._x, self._shape)

    def for_continuation(self, lam: float) -> "Regulariser":
        """For an early stage, at a larger λ. An unknown P2 might lead it astray."""
        if self.has_parts:
            return _ConvexPart(self, lam / self.lam)
        return self.at(lam) if self._has_lam else self

    def first_lam(self, gradient: Array, curvature: float = 1.0) -> float:
        """The smallest λ at which the penalty holds zero against `gradient`."""
        if not (self._has_lam or self.has_parts):
            return 0.0
        at, step = self.at if self._has_lam else self.for_continuation, 1 / curvature
        return _least_that_holds(
            lambda lam: at(lam)._known_prox(-step * gradient, step), self.lam or 1.0
        )

    def like(self, model: Array) -> Self:
        """The same for vectors of another dtype or device."""
        return self

    @lazy
    def thresholds(self) -> Array:
        """The size of a subgradient of P1: a number, or one per feature. Zero if it is unknown."""
        own = float(getattr(self.penalty, "threshold", 0.0))
        return own or _threshold_of(self._known_prox, self._x)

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
        return self._call("concave_subgradient", x)

    def convex_prox(self, v: Array, step: Array) -> Array:
        """The prox of P1 and the ridge term."""
        return self._convex_prox(*self._without_ridge(v, step))

    def prox(self, v: Array, step: float) -> Array:
        """The prox of the whole."""
        return self._prox(*self._without_ridge(v, step))

    def violations(self, x: Array, gradient: Array, curvature: float) -> Array:
        """Each feature's distance from stationarity: the gradient mapping at step 1/curvature."""
        gradient = gradient + self.ridges * x
        if self._value(x) == math.inf:
            return abs(x) + math.inf
        if self.has_parts:
            gradient = gradient - self.subgradient(x)
        else:
            curvature *= _SHORTER_STEP
        if not self.thresholds:  # a constraint would cut a step that is longer than x itself
            size = ops.max_abs(x)
            curvature = max(curvature, ops.max_abs(gradient) / size if size else _REACH * curvature)
        return curvature * abs(x - self._known_prox(x - gradient / curvature, 1 / curvature))

    def dual_norm(self, gradient: Array) -> Array:
        """The norm in which `violations` measures one."""
        return ops.namespace(gradient).max(abs(gradient))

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

    def _known_prox(self, v: Array, step: float) -> Array:
        """That of P1; or of P, if it has no parts."""
        return self._convex_prox(v, step) if self.has_parts else self._prox(v, step)

    def _value(self, x: Array) -> Array:
        return float(autograd.call(self.penalty.value, self.shaped(x)))

    def _convex_prox(self, v: Array, step: Array) -> Array:
        return self._call("convex_prox", v, step)

    def _prox(self, v: Array, step: float) -> Array:
        return self._call("prox", v, step)

    def shaped(self, x: Array) -> Array:
        return ops.namespace(x).reshape(x, self._shape) if self._shape else x

    def _call(self, method: str, x: Array, *others: Any) -> Array:
        found = autograd.call(getattr(self.penalty, method), self.shaped(x), *others)
        return ops.namespace(x).reshape(found, x.shape) if self._shape else found


class _ConvexPart(Regulariser):
    """A multiple of another's P1. Its value is unknown, so only pDCAe can take it."""

    is_concave = has_prox = False

    def __init__(self, whole: Regulariser, factor: float) -> None:
        super().__init__(whole.penalty, whole.ridge, whole._x, whole._shape)
        self._whole, self._factor = whole, factor

    @lazy
    def thresholds(self) -> Array:
        return self._factor * self._whole.thresholds

    def subgradient(self, x: Array) -> Array:
        return 0 * x

    def _convex_prox(self, v: Array, step: Array) -> Array:
        return self._whole._convex_prox(v, self._factor * step)
