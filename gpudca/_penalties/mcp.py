"""The minimax concave penalty."""

import dataclasses
from typing import Any

from .._arrays import ops
from .._arrays.ops import Array
from .thresholded import Separable


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MCP(Separable):
    """The penalty ``Σ λ|xⱼ| − xⱼ²/2γ`` up to ``|xⱼ| = γλ``, and ``γλ²/2`` beyond.

    Parameters
    ----------
    lam : float
        The strength ``λ ≥ 0``.
    gamma : float, default 3
        The concavity ``γ > 0``; a larger one is closer to ℓ1.
    weights : array of shape (n,), optional
        Non-negative factors on ``lam``, one per feature. Zero leaves a feature unpenalised.
    positive : bool, default False
        Constrain ``x ≥ 0``.
    """

    gamma: float = 3.0
    _shape_name = "gamma"

    def _each(self, u: Array, lam: Any) -> Array:
        inside = ops.at_most(u, self.gamma * lam)
        return inside * (lam - inside / (2 * self.gamma))

    def _relief(self, u: Array, lam: Any) -> Array:
        return ops.at_most(u / self.gamma, lam)

    def _bend(self, u: Array, lam: Any) -> tuple[Array, None]:
        return ops.cast(u < self.gamma * lam, u.dtype) / self.gamma, None

    def _shrink(self, a: Array, lam: Any, step: float) -> Array:
        if step < self.gamma:
            stretch = self.gamma / (self.gamma - step)
            return ops.at_most(stretch * ops.at_least(a - step * lam, 0.0), a)
        return self._better(0 * a, ops.at_least(a, self.gamma * lam), a, lam, step)
