"""The difference of the ℓ1 and ℓ2 norms."""

import dataclasses
import math
from collections.abc import Iterator

from .._arrays import Array, checks, ops, to_numpy
from .kinds.thresholded import Coupled, Coupling, Thresholded
from .l1 import L1

_NEWTON_STEPS = 100


@dataclasses.dataclass(frozen=True)
class L1MinusL2(Coupled):
    """The penalty ``λ(‖x‖₁ − α‖x‖₂)``. With ``α = 1`` it is zero on vectors with one nonzero.

    With weights ``w`` it is ``λ(‖w∘x‖₁ − α‖w∘x‖₂)``.

    Parameters
    ----------
    lam : float
        The strength ``λ ≥ 0``.
    alpha : float, default 1
        The weight ``0 ≤ α ≤ 1`` of the ℓ2 norm; zero gives ℓ1.
    {KEYWORDS}
    """

    alpha: float = 1.0
    _name = "l1-l2"
    _coupling = Coupling.NORM

    def __post_init__(self) -> None:
        super().__post_init__()
        if (alpha := checks.number("alpha", self.alpha)) > 1:
            raise ValueError(f"alpha must lie between 0 and 1, got {alpha!r}; try 0.5.")
        object.__setattr__(self, "alpha", alpha)

    def _parameters(self) -> dict[str, object]:
        return super()._parameters() if self.alpha < 1 else {"lam": self.lam}

    def _concave_slope(self, u: Array, lam: Array, share: Array = None) -> Array:
        return super()._concave_slope(u, lam if self.alpha == 1 else self.alpha * lam, share)

    def _direction(self, u: Array) -> tuple[Array, Array]:
        """w∘u/‖w∘u‖ and ‖w∘u‖, safe from overflow in the squares."""
        xp = ops.namespace(u)
        u = u if self.weights is None else u * self._weights_like(u)
        peak = xp.max(u, axis=-1, keepdims=True)
        u = u / ops.nonzero_or_one(peak)
        length = xp.sqrt(xp.sum(u * u, axis=-1, keepdims=True))
        return u / ops.nonzero_or_one(length), peak * length

    def _share(self, u: Array, lam: Array) -> Array:
        direction, length = self._direction(u)
        if self._across is None:
            return direction
        lengths, rank = self._across(to_numpy(length))
        return direction * (float(lengths[rank, 0]) / (math.hypot(*lengths.ravel()) or 1.0))

    def _prox_of_magnitudes(self, a: Array, lam: Array, step: float) -> Array:
        # The part (1 − α)‖x‖₁ only shifts the magnitudes, and leaves ℓ1−ℓ2 at the strength αλ.
        a, t = a - (1 - self.alpha) * step * lam, self.alpha * step * lam
        return ops.at_least(a - t * (1 - self._prox_direction(a, t)), 0.0)

    def _prox_direction(self, a: Array, t: Array) -> Array:
        """The unit vector s for which the prox is a soft threshold at t(1 − s)."""
        if self.weights is not None:
            return weighted_direction(a, t)
        xp = ops.namespace(a)
        direction, length = self._direction(ops.at_least(a - t, 0.0))
        first_largest = ops.cast(ops.arange(a.shape[0], a) == xp.argmax(a), a.dtype)
        return xp.where(length > 0, direction, first_largest)

    def _for_continuation(self, lam: float) -> Thresholded:
        # Near zero the ℓ2 term commits to one column, often the wrong one of a coherent group.
        plain = L1(lam, positive=self.positive)
        return plain._with(weights=self.weights, _excludes=self._excludes, _groups=self._groups)

    @property
    def _free_count(self) -> int:
        """With α < 1 it is not free, but it costs less than the subgradient at zero shows."""
        return int(self.alpha > 0)


def _outsiders(c: Array, t: Array, eligible: Array) -> Iterator[int]:
    """The eligible entries whose line c + t·s is the highest, and positive, for some s ≤ 1."""
    xp = ops.namespace(c)
    rank = c + t
    eligible = eligible & (rank > 0)
    while xp.any(eligible):
        i = int(xp.argmax(xp.where(eligible, rank, 0 * c - math.inf)))
        yield i
        rank = (c - c[i]) / ops.nonzero_or_one(t[i] - t)  # where each flatter line overtakes
        eligible = eligible & (t < t[i]) & (c + t * rank > 0)


def weighted_direction(a: Array, t: Array) -> Array:
    """For the exact prox with unequal thresholds t, which has no closed form.

    Let c = a − t. Since ‖t∘u‖ is the largest sᵀ(t∘u) over unit vectors s, the prox is
    u = (c + t∘s)₊ for the s that makes ‖u‖ largest. In the variables sⱼ², the terms with cⱼ > 0 are
    concave, so they share one multiplier μ: sⱼ = cⱼtⱼ/(μ − tⱼ²). The other terms are convex, so at
    most one of them is nonzero, and only one whose tⱼ² exceeds μ.
    """
    xp, n, unit = ops.namespace(a), a.shape[0], ops.max_abs(t)
    if unit == 0:
        return 0 * a
    c, t = (a - t) / unit, t / unit
    numerator = ops.at_least(c, 0.0) * t
    inside = numerator > 0
    if not xp.any(inside):
        first = xp.argmax(xp.where(t > 0, a, 0 * a - 1))
        return ops.cast(ops.arange(n, a) == first, a.dtype)

    # μ is measured from the largest tⱼ² inside, so that it keeps its digits near that pole.
    top = float(xp.max(xp.where(inside, t, 0 * t)))
    gap = xp.where(inside, (top - t) * (top + t), 1 + 0 * t)
    small = 4 * ops.epsilon(a.dtype)

    def share(mu: float) -> tuple[Array, float, float]:
        """s inside, ‖s‖², and minus half of its derivative in μ."""
        s = numerator / (mu + gap)
        return s, float(ops.inner(s, s)), float(ops.inner(s, s / (mu + gap)))

    lowest = float(xp.max(numerator - gap))
    for _ in range(_NEWTON_STEPS):  # on 1/‖s‖ = 1, which converges monotonically
        s, size, slope = share(lowest)
        change = size * (math.sqrt(size) - 1) / slope
        if change <= small * lowest:
            break
        lowest += change
    best = s / math.sqrt(size)

    def with_outsider(i: int) -> Array | None:
        room, deficit, part = (float(t[i]) - top) * (float(t[i]) + top), -float(c[i] * t[i]), 1.0
        for _ in range(_NEWTON_STEPS):  # on the convex ‖s‖² + sᵢ² = 1, down from sᵢ = 1
            if part <= 0 or (mu := room - deficit / part) <= lowest:
                return None
            s, size, slope = share(mu)
            if (rise := 2 * part - 2 * slope * deficit / part**2) <= 0:
                return None
            if (change := (size + part**2 - 1) / rise) <= small:
                break
            part -= change
        return s + math.sqrt(max(0.0, 1 - size)) * ops.cast(ops.arange(n, a) == i, a.dtype)

    for i in _outsiders(c, t, ~inside & ((t - top) * (t + top) > lowest)):
        if (other := with_outsider(i)) is not None:
            u, v = (ops.at_least(c + t * side, 0.0) for side in (other, best))
            best = other if float(ops.inner(u - v, u + v)) > 0 else best
    return best
