"""The transformed ℓ1 penalty."""

import dataclasses
from typing import Any

from .._arrays import ops
from .._arrays.ops import Array
from .thresholded import Separable


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TransformedL1(Separable):
    """The penalty ``λ Σ (a+1)|xⱼ|/(a + |xⱼ|)``, with threshold ``λ(a+1)/a``.

    Parameters
    ----------
    lam : float
        The strength ``λ ≥ 0``.
    a : float, default 1
        The scale ``a > 0``; a larger one is closer to ℓ1.
    weights : array of shape (n,), optional
        Non-negative factors on ``lam``, one per feature. Zero leaves a feature unpenalised.
    positive : bool, default False
        Constrain ``x ≥ 0``.
    """

    a: float = 1.0
    _shape_name = "a"

    @property
    def _slope(self) -> float:
        return (self.a + 1) / self.a

    def _each(self, u: Array, lam: Any) -> Array:
        return lam * (self.a + 1) * (u / (self.a + u))

    def _relief(self, u: Array, lam: Any) -> Array:
        share = u / (self.a + u)
        return lam * self._slope * share * (2 - share)

    def _bend(self, u: Array, lam: Any) -> tuple[Array, None]:
        return 2 * lam * (self.a + 1) * self.a / (self.a + u) ** 3, None

    def _shrink(self, a: Array, lam: Any, step: float) -> Array:
        # The largest root of the cubic (a − u)(self.a + u)² = c, by the trigonometric formula.
        xp, span = ops.namespace(a), self.a + a
        ratio = 6.75 * (step * lam / span) * (self.a / span) * ((self.a + 1) / span)
        angle = xp.asin(xp.sqrt(ops.at_most(ratio, 1.0)))
        u = a - 4 / 3 * span * xp.sin(angle / 3) ** 2
        return self._better(0 * a, ops.at_least(u, 0.0), a, lam, step)
