"""The log penalty."""

import dataclasses

from .._arrays import Array, Namespace
from .kinds.separable import SeparablePenalty


@dataclasses.dataclass(frozen=True)
class LogSum(SeparablePenalty):
    """The penalty ``λ Σ log(1 + |xⱼ|/ε)``, with threshold ``λ/ε``.

    Parameters
    ----------
    lam : float
        The strength ``λ ≥ 0``.
    eps : float, default 0.5
        The scale ``ε > 0``; a smaller one is closer to counting nonzeros.
    {KEYWORDS}
    """

    eps: float = 0.5
    _name = "log"
    _shape_name = "eps"

    @staticmethod
    def _gamma_grid(curvature: float, size: float) -> tuple[float, ...]:
        return 0.1 * size, size

    def term(self, u: Array, lam: Array, xp: Namespace) -> Array:
        return lam * xp.log1p(u / self.eps)

    def slope(self, u: Array, lam: Array, xp: Namespace) -> Array:
        return lam / (u + self.eps)

    def _shrink(self, a: Array, lam: Array, step: Array, xp: Namespace) -> Array:
        # The larger root of (u − a)(u + ε) + step·λ = 0, in the form that does not cancel.
        t, eps = step * lam, self.eps
        outer = xp.sqrt(xp.maximum((a + eps) ** 2 - 4 * t, 0.0)) + xp.abs(a - eps)
        u = xp.where(a >= eps, 0.5 * outer, 2 * (a * eps - t) / outer)
        return self._better(0 * a, xp.maximum(u, 0.0), a, lam, step, xp)
