"""The log penalty."""

import dataclasses
from typing import Any

from .._arrays import ops
from .._arrays.ops import Array
from .thresholded import Separable


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LogSum(Separable):
    """The penalty ``λ Σ log(1 + |xⱼ|/ε)``, with threshold ``λ/ε``.

    Parameters
    ----------
    lam : float
        The strength ``λ ≥ 0``.
    eps : float, default 0.5
        The scale ``ε > 0``; a smaller one is closer to counting nonzeros.
    weights : array of shape (n,), optional
        Non-negative factors on ``lam``, one per feature. Zero leaves a feature unpenalised.
    positive : bool, default False
        Constrain ``x ≥ 0``.
    """

    eps: float = 0.5
    _shape_name = "eps"

    @property
    def _slope(self) -> float:
        return 1 / self.eps

    def _each(self, u: Array, lam: Any) -> Array:
        return lam * ops.namespace(u).log1p(u / self.eps)

    def _relief(self, u: Array, lam: Any) -> Array:
        return lam / self.eps * (u / (u + self.eps))

    def _bend(self, u: Array, lam: Any) -> tuple[Array, None]:
        return lam / (u + self.eps) ** 2, None

    def _shrink(self, a: Array, lam: Any, step: float) -> Array:
        # The larger root of (u − a)(u + ε) + step·λ = 0, in the form that does not cancel.
        xp, t, eps = ops.namespace(a), step * lam, self.eps
        root = xp.sqrt(ops.at_least((a + eps) ** 2 - 4 * t, 0.0))
        outer = root + xp.abs(a - eps)
        u = xp.where(a >= eps, 0.5 * outer, 2 * (a * eps - t) / ops.nonzero_or_one(outer))
        return self._better(0 * a, ops.at_least(u, 0.0), a, lam, step)
