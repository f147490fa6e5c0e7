"""The exact prox of ℓ1−ℓ2 with unequal weights, which has no closed form.

With thresholds t and magnitudes a, let c = a − t. Since ‖t∘u‖ is the largest sᵀ(t∘u) over unit
vectors s, the prox is u = (c + t∘s)₊ for the s that makes ‖u‖ largest. In the variables sⱼ², the
terms with cⱼ > 0 are concave, so they share one multiplier μ: sⱼ = cⱼtⱼ/(μ − tⱼ²). The other terms
are convex, so at most one of them is nonzero, and only one whose tⱼ² exceeds μ.
"""

import math
from collections.abc import Iterator

from ..._arrays import ops
from ..._arrays.ops import Array

_NEWTON_STEPS = 100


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
