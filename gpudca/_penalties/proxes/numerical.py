"""The prox of a concave penalty that has no closed form.

The objective h(u) = ½(u − a)² + p(u) may have several local minima in [0, a]. A scan brackets
the first, the last and the lowest; each is refined, and the best of them, 0 and `a` wins. There is
no branch on a value, so the whole search can be traced into a kernel.
"""

from collections.abc import Callable

from ..._arrays.ops import Array, Namespace

#: Where the scan looks, as shares of `a`: closely near zero, where p bends most, then evenly.
_SCAN = [*(4.0**-k for k in range(8, 2, -1)), *(k / 16 for k in range(1, 17))]
#: Halvings of a bracket. They leave it so short that one secant step is exact to rounding.
_HALVINGS = 24
Function = Callable[[Array], Array]


def _root(derivative: Function, low: Array, high: Array, xp: Namespace) -> Array:
    """Where `derivative` rises through zero; some point of the bracket if it does not."""
    for _ in range(_HALVINGS):
        middle = 0.5 * (low + high)
        falling = derivative(middle) < 0
        low, high = xp.where(falling, middle, low), xp.where(falling, high, middle)
    below, above = derivative(low), derivative(high)
    crosses = (below < 0) & (above >= 0)
    return xp.where(crosses, low + (high - low) * (below / (below - above)), low)


def numerical_prox(term: Function, slope: Function, a: Array, xp: Namespace) -> Array:
    """The minimiser over u ≥ 0 of ½(u − a)² + term(u), for a ≥ 0."""

    def objective(u: Array) -> Array:
        return u * (0.5 * u - a) + term(u)

    def derivative(u: Array) -> Array:
        return u - a + slope(u)

    zero = 0 * a
    first = last = lowest = (zero, zero)
    low, was_falling, least = zero, derivative(zero) < 0, zero
    for share in _SCAN:
        high = share * a
        falling, value = derivative(high) < 0, objective(high)
        brackets = was_falling & ~falling
        cell = (low, high)
        first = _choose(brackets & (first[1] == 0), cell, first, xp)
        last = _choose(brackets, cell, last, xp)
        lowest = _choose(brackets & (value < least), cell, lowest, xp)
        least = xp.where(brackets, xp.minimum(value, least), least)
        low, was_falling = high, falling

    best, least = zero, zero
    for u in [*(_root(derivative, *cell, xp) for cell in (first, lowest, last)), a]:
        value = objective(u)
        best, least = _choose(value < least, (u, value), (best, least), xp)
    return best


def _choose(
    condition: Array, yes: tuple[Array, Array], no: tuple[Array, Array], xp: Namespace
) -> tuple[Array, Array]:
    return xp.where(condition, yes[0], no[0]), xp.where(condition, yes[1], no[1])
