"""The minimax concave penalty."""

import dataclasses

from .._arrays import Array, Namespace
from .kinds.separable import SeparablePenalty


@dataclasses.dataclass(frozen=True)
class MCP(SeparablePenalty):
    """The penalty ``Σ λ|xⱼ| − xⱼ²/2γ`` up to ``|xⱼ| = γλ``, and ``γλ²/2`` beyond.

    Parameters
    ----------
    lam : float
        The strength ``λ ≥ 0``.
    gamma : float, default 3
        The concavity ``γ > 0``; a larger one is closer to ℓ1.
    {KEYWORDS}
    """

    gamma: float = 3.0
    _name = "mcp"
    _shape_name = "gamma"

    @staticmethod
    def _gamma_grid(curvature: float, size: float) -> tuple[float, ...]:
        return 3 / curvature, 12 / curvature

    def term(self, u: Array, lam: Array, xp: Namespace) -> Array:
        inside = xp.minimum(u, self.gamma * lam)
        return inside * (lam - inside / (2 * self.gamma))

    def slope(self, u: Array, lam: Array, xp: Namespace) -> Array:
        return xp.maximum(lam - u / self.gamma, 0.0)

    def _shrink(self, a: Array, lam: Array, step: Array, xp: Namespace) -> Array:
        # From a step of γ on, the objective is concave up to γλ, so only its ends can win.
        short = step < self.gamma
        stretch = self.gamma / xp.where(short, self.gamma - step, 1.0)
        firm = xp.minimum(stretch * xp.maximum(a - step * lam, 0.0), a)
        hard = self._better(0 * a, xp.maximum(a, self.gamma * lam), a, lam, step, xp)
        return xp.where(short, firm, hard)
