"""Penalties that are a sum of one function of each |xⱼ|. Two formulas define one."""

import abc
from collections.abc import Callable

import numpy as np

from ..._arrays import Array, Namespace, Place, entrywise
from .thresholded import Thresholded

#: Where the scan looks, as shares of `a`: closely near zero, where p bends most, then evenly.
_SCAN = [*(4.0**-k for k in range(8, 2, -1)), *(k / 16 for k in range(1, 17))]
#: Halvings of a bracket. They leave it so short that one secant step is exact to rounding.
_HALVINGS = 24
Function = Callable[[Array], Array]


class SeparablePenalty(Thresholded):
    """The penalty ``Σ p(|xⱼ|)`` for a concave, rising ``p`` with ``p(0) = 0``.

    Subclass it as a frozen dataclass, and define `term` and `slope`. It then gets all that a
    built-in has, the fused kernels included. The formulas are checked when they are first used.

    Parameters
    ----------
    lam : float
        The strength ``λ ≥ 0``.
    {KEYWORDS}

    Examples
    --------
    >>> @dataclasses.dataclass(frozen=True)
    ... class Geman(gpudca.SeparablePenalty):
    ...     scale: float = 1.0
    ...
    ...     def term(self, u, lam, xp):
    ...         return lam * u / (u + self.scale)
    ...
    ...     def slope(self, u, lam, xp):
    ...         return lam * self.scale / (u + self.scale) ** 2
    """

    @abc.abstractmethod
    def term(self, u: Array, lam: Array, xp: Namespace) -> Array:
        """``p(u)``, entry by entry, for magnitudes ``u ≥ 0``.

        ``lam`` is a number, or has one entry per feature. ``xp`` has ``where``, ``minimum``,
        ``maximum``, ``exp``, ``log``, ``sqrt`` and the like, whether ``u`` is an array or a symbol
        from which a kernel is made; so choose between cases with ``xp.where``, not ``if``.
        """

    @abc.abstractmethod
    def slope(self, u: Array, lam: Array, xp: Namespace) -> Array:
        """``p′(u)``, with the arguments of `term`. ``slope(0)`` is the threshold."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        own = vars(cls)
        if own.keys() & {"term", "slope"} and "_shrink" not in own:
            # A parent's closed form belongs to the parent's formulas.
            setattr(cls, "_shrink", SeparablePenalty._shrink)  # noqa: B010

    def _shrink(self, a: Array, lam: Array, step: Array, xp: Namespace) -> Array:
        """The minimiser over u ≥ 0 of ½(u − a)² + step·p(u). Override it with a closed form."""
        return numerical_prox(
            lambda u: step * self.term(u, lam, xp), lambda u: step * self.slope(u, lam, xp), a, xp
        )

    def _better(
        self, low: Array, high: Array, a: Array, lam: Array, step: Array, xp: Namespace
    ) -> Array:
        """Of two candidates for the prox, the one with the lower objective; ties go to `low`."""
        gain = (high - low) * (a - 0.5 * (high + low))
        cost = step * (self.term(high, lam, xp) - self.term(low, lam, xp))
        return xp.where(gain > cost, high, low)

    # All else follows from the formulas.

    #: Where they must run, if they call one library's own functions. Set on the copy for a solve.
    _library: Place | None = None

    def _apply(
        self, formula: Callable[..., Array], unpenalised: Array, u: Array, lam: Array, *more: Array
    ) -> Array:
        """`formula`, but `unpenalised` where λ = 0: a formula may divide by λ."""
        here = Place.of(u)
        if self._library not in (None, here):
            assert self._library is not None
            there = (
                v if isinstance(v, float) else self._library.put(v) for v in (unpenalised, u, lam)
            )
            return here.put(self._apply(formula, *there, *more))
        if isinstance(lam, float):
            return entrywise.apply(formula, u, lam, *more) if lam else unpenalised + 0 * u
        return entrywise.namespace(u).where(
            lam > 0, entrywise.apply(formula, u, lam, *more), unpenalised
        )

    def _terms(self, u: Array, lam: Array, share: Array = None) -> Array:
        return self._apply(self.term, 0.0, u, lam)

    def _slopes(self, u: Array, lam: Array) -> Array:
        return self._apply(self.slope, 0.0, u, lam)

    def _threshold(self, lam: Array) -> Array:
        if isinstance(lam, float):
            return float(self._slopes(np.zeros(1), lam)[0])
        return self._slopes(0 * lam, lam)

    def _concave_slope(self, u: Array, lam: Array, share: Array = None) -> Array:
        return self._threshold(lam) - self._slopes(u, lam)

    def _prox_of_magnitudes(self, a: Array, lam: Array, step: Array) -> Array:
        return self._apply(self._shrink, a, a, lam, step)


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
    """The minimiser over u ≥ 0 of ½(u − a)² + term(u), for a ≥ 0.

    There may be several local minima in [0, a]. A scan brackets the first, the last and the lowest;
    each is refined, and the best of them, 0 and `a` wins. There is no branch on a value, so the
    whole search can be traced into a kernel.
    """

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
