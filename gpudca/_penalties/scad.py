"""The smoothly clipped absolute deviation."""

import dataclasses

from .._arrays import Array, Namespace
from .kinds.separable import SeparablePenalty


@dataclasses.dataclass(frozen=True)
class SCAD(SeparablePenalty):
    """The penalty ``Σ λ|xⱼ|`` up to ``λ``, quadratic up to ``γλ``, and ``(γ+1)λ²/2`` beyond.

    The quadratic piece is ``(2γλ|xⱼ| − xⱼ² − λ²)/2(γ−1)``.

    Parameters
    ----------
    lam : float
        The strength ``λ ≥ 0``.
    gamma : float, default 3.7
        The concavity ``γ > 2``; a larger one is closer to ℓ1.
    {KEYWORDS}
    """

    gamma: float = 3.7
    _name = "scad"
    _shape_name = "gamma"
    _shape_above = 2.0

    @staticmethod
    def _gamma_grid(curvature: float, size: float) -> tuple[float, ...]:
        return 2 + 1.7 / curvature, 2 + 12 / curvature

    def term(self, u: Array, lam: Array, xp: Namespace) -> Array:
        inside = xp.minimum(u, self.gamma * lam)
        return lam * inside - xp.maximum(inside - lam, 0.0) ** 2 / (2 * (self.gamma - 1))

    def slope(self, u: Array, lam: Array, xp: Namespace) -> Array:
        return xp.maximum(lam - xp.maximum(u - lam, 0.0) / (self.gamma - 1), 0.0)

    def _shrink(self, a: Array, lam: Array, step: Array, xp: Namespace) -> Array:
        # From a step of γ − 1 on, the objective is concave between λ and γλ.
        short = step < self.gamma - 1
        soft = xp.maximum(a - step * lam, 0.0)
        stretch = (self.gamma - 1) / xp.where(short, self.gamma - 1 - step, 1.0)
        firm = xp.minimum(xp.maximum(soft, lam + (soft - lam) * stretch), a)
        low, high = xp.minimum(soft, lam), xp.maximum(a, self.gamma * lam)
        return xp.where(short, firm, self._better(low, high, a, lam, step, xp))
