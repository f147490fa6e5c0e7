"""The smoothly clipped absolute deviation."""

import dataclasses
from typing import Any

from .._arrays import ops
from .._arrays.ops import Array
from .thresholded import Separable


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SCAD(Separable):
    """The penalty ``Σ λ|xⱼ|`` up to ``λ``, quadratic up to ``γλ``, and ``(γ+1)λ²/2`` beyond.

    The quadratic piece is ``(2γλ|xⱼ| − xⱼ² − λ²)/2(γ−1)``.

    Parameters
    ----------
    lam : float
        The strength ``λ ≥ 0``.
    gamma : float, default 3.7
        The concavity ``γ > 2``; a larger one is closer to ℓ1.
    weights : array of shape (n,), optional
        Non-negative factors on ``lam``, one per feature. Zero leaves a feature unpenalised.
    positive : bool, default False
        Constrain ``x ≥ 0``.
    """

    gamma: float = 3.7
    _shape_name = "gamma"
    _shape_above = 2.0

    def _each(self, u: Array, lam: Any) -> Array:
        inside = ops.at_most(u, self.gamma * lam)
        return lam * inside - ops.at_least(inside - lam, 0.0) ** 2 / (2 * (self.gamma - 1))

    def _relief(self, u: Array, lam: Any) -> Array:
        return ops.at_most(ops.at_least(u - lam, 0.0) / (self.gamma - 1), lam)

    def _bend(self, u: Array, lam: Any) -> tuple[Array, None]:
        return ops.cast((u > lam) & (u < self.gamma * lam), u.dtype) / (self.gamma - 1), None

    def _shrink(self, a: Array, lam: Any, step: float) -> Array:
        soft = ops.at_least(a - step * lam, 0.0)
        if step < self.gamma - 1:
            middle = lam + (soft - lam) * ((self.gamma - 1) / (self.gamma - 1 - step))
            return ops.at_most(ops.at_least(soft, middle), a)
        return self._better(ops.at_most(soft, lam), ops.at_least(a, self.gamma * lam), a, lam, step)
