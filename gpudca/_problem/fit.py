"""The data term: a loss bound to its target and sample weights."""

import dataclasses
import math

from .._arrays import ops
from .._arrays.ops import Array
from .._losses import Loss, Squared
from .._operators.shards import Shards


@dataclasses.dataclass(frozen=True)
class Fit:
    """Σᵢ wᵢ ℓ(zᵢ, bᵢ) over this process's rows. Callers add the sums up across `shards`."""

    loss: Loss
    target: Array
    weights: Array | None
    total_weight: float
    shards: Shards
    #: Whether the intercept is a variable. Least squares has none: its data are centred instead.
    floating: bool = False
    #: Set by `around`: the predictor and the residual from which changes are measured.
    origin: Array | None = None
    base: Array | None = None

    @property
    def quadratic(self) -> bool:
        return type(self.loss) is Squared

    def around(self, z: Array, residual: Array, model: Array) -> "Fit":
        """The loss of a change from `z`, less its linear part.

        Rounding errors then scale with the change, so products may be rough.
        """
        if not self.quadratic:
            wide = ops.widest(z)
            target, z, residual = (ops.cast(v, wide) for v in (self.target, z, residual))
            return dataclasses.replace(self, target=target, origin=z, base=residual)
        weights = None if self.weights is None else ops.cast(self.weights, ops.real_dtype(model))
        return dataclasses.replace(self, target=ops.full(z.shape[0], 0, model), weights=weights)

    def _terms(self, z: Array) -> Array:
        if self.origin is None:
            return ops.times(self.loss.value(z, self.target), self.weights)
        terms = ops.times(self.loss.value(self.origin + z, self.target), self.weights)
        return terms - self.base * z

    def value(self, z: Array) -> Array:
        return ops.namespace(z).sum(self._terms(z))

    def residual(self, z: Array) -> Array:
        """The gradient with respect to the predictor."""
        if self.origin is None:
            return ops.times(self.loss.derivative(z, self.target), self.weights)
        slope = ops.times(self.loss.derivative(self.origin + z, self.target), self.weights)
        return slope - self.base

    def curvature(self, z: Array) -> Array:
        return ops.times(self.loss.curvature(z, self.target), self.weights)

    def divergence(self, new: Array, old: Array, residual: Array) -> Array:
        """How far the loss at `new` lies above its tangent at `old`, whose residual is given."""
        xp, change = ops.namespace(new), new - old
        if self.quadratic:
            return 0.5 * ops.inner(change, ops.times(change, self.weights))
        high, low, linear = self._terms(new), self._terms(old), residual * change
        # Over a short move the values cancel to noise, and the trapezoid rule is exact instead.
        direct, trapezoid = high - low - linear, 0.5 * (self.residual(new) - residual) * change
        noise = ops.epsilon(new.dtype) ** 0.75 * (xp.abs(high) + xp.abs(low) + xp.abs(linear))
        return xp.sum(xp.where(trapezoid <= noise, trapezoid, direct))

    def best_intercept(self, z: Array, start: float) -> float:
        """The shift of `z` that minimises the loss: Newton's method, kept inside a bracket."""
        if not self.floating:
            return 0.0
        xp, eps = ops.namespace(z), ops.epsilon(z.dtype)
        c, low, high, reach, previous, first = start, -math.inf, math.inf, 1.0, math.inf, 0.0
        for _ in range(200):
            residual = self.residual(z + c)
            sums = [xp.sum(residual), xp.sum(self.curvature(z + c)), xp.sum(xp.abs(residual))]
            slope, bend, size = self.shards.read(sums)
            first = first or size
            # With one class only, or no counts, the best intercept is infinite: stop at rounding.
            if not abs(slope) > 2 * eps * size or size <= eps * first:
                break
            low, high = (low, c) if slope > 0 else (c, high)
            new = c - slope / bend if bend > 0 else math.nan
            if abs(new - c) <= eps * abs(c):
                break
            useful = low < new < high and abs(slope) < 0.3 * previous
            if math.isinf(high - low):
                if not (useful and abs(new - c) <= reach):
                    new, reach = c - math.copysign(reach, slope), 2 * reach
            elif not useful:
                new = 0.5 * (low + high)
                if high - low <= 2 * eps * abs(new) or size * eps**0.75 > abs(slope):
                    break
            c, previous = new, abs(slope)
        return c
