"""The transformed ℓ1 penalty."""

import dataclasses

from .._arrays import Array, Namespace
from .kinds.separable import SeparablePenalty


@dataclasses.dataclass(frozen=True)
class TransformedL1(SeparablePenalty):
    """The penalty ``λ Σ (a+1)|xⱼ|/(a + |xⱼ|)``, with threshold ``λ(a+1)/a``.

    Parameters
    ----------
    lam : float
        The strength ``λ ≥ 0``.
    a : float, default 1
        The scale ``a > 0``; a larger one is closer to ℓ1.
    {KEYWORDS}
    """

    a: float = 1.0
    _name = "transformed-l1"
    _shape_name = "a"

    @staticmethod
    def _gamma_grid(curvature: float, size: float) -> tuple[float, ...]:
        return 0.2 * size, 2 * size

    def term(self, u: Array, lam: Array, xp: Namespace) -> Array:
        return lam * (self.a + 1) * (u / (self.a + u))

    def slope(self, u: Array, lam: Array, xp: Namespace) -> Array:
        return lam * ((self.a + 1) / self.a) * (self.a / (self.a + u)) ** 2

    def _shrink(self, a: Array, lam: Array, step: Array, xp: Namespace) -> Array:
        # The largest root of the cubic (a − u)(self.a + u)² = c, by the trigonometric formula.
        span = self.a + a
        ratio = 6.75 * (step * lam / span) * (self.a / span) * ((self.a + 1) / span)
        angle = xp.asin(xp.sqrt(xp.minimum(ratio, 1.0)))
        u = a - 4 / 3 * span * xp.sin(angle / 3) ** 2
        return self._better(0 * a, xp.maximum(u, 0.0), a, lam, step, xp)
