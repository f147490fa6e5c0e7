"""The ℓ1 norm."""

import dataclasses

from .._arrays import Array, Namespace
from .kinds.separable import SeparablePenalty


@dataclasses.dataclass(frozen=True)
class L1(SeparablePenalty):
    """The convex penalty ``λ Σ |xⱼ|`` of the lasso.

    Parameters
    ----------
    lam : float
        The strength ``λ ≥ 0``.
    {KEYWORDS}
    """

    _name = "l1"

    def term(self, u: Array, lam: Array, xp: Namespace) -> Array:
        return lam * u

    def slope(self, u: Array, lam: Array, xp: Namespace) -> Array:
        return lam

    def _shrink(self, a: Array, lam: Array, step: Array, xp: Namespace) -> Array:
        return xp.maximum(a - step * lam, 0.0)
