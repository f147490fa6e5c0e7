"""The capped ℓ1 penalty."""

import dataclasses

from .._arrays import Array, Namespace
from .kinds.separable import SeparablePenalty


@dataclasses.dataclass(frozen=True)
class CappedL1(SeparablePenalty):
    """The penalty ``λ Σ min(|xⱼ|, cap)``.

    Parameters
    ----------
    lam : float
        The strength ``λ ≥ 0``.
    cap : float, default 1
        The size beyond which a coefficient costs no more; greater than 0.
    {KEYWORDS}
    """

    cap: float = 1.0
    _name = "capped-l1"
    _shape_name = "cap"

    @staticmethod
    def _gamma_grid(curvature: float, size: float) -> tuple[float, ...]:
        return 0.1 * size, 0.4 * size

    def term(self, u: Array, lam: Array, xp: Namespace) -> Array:
        return lam * xp.minimum(u, self.cap)

    def slope(self, u: Array, lam: Array, xp: Namespace) -> Array:
        return xp.where(u > self.cap, 0.0, lam)

    def _shrink(self, a: Array, lam: Array, step: Array, xp: Namespace) -> Array:
        soft = xp.minimum(xp.maximum(a - step * lam, 0.0), self.cap)
        return self._better(soft, xp.maximum(a, self.cap), a, lam, step, xp)
