"""The ℓ1 norm."""

import dataclasses
from typing import Any

from .._arrays import ops
from .._arrays.ops import Array
from .thresholded import Separable


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class L1(Separable):
    """The convex penalty ``λ Σ |xⱼ|`` of the lasso.

    Parameters
    ----------
    lam : float
        The strength ``λ ≥ 0``.
    weights : array of shape (n,), optional
        Non-negative factors on ``lam``, one per feature. Zero leaves a feature unpenalised.
    positive : bool, default False
        Constrain ``x ≥ 0``.
    """

    def _each(self, u: Array, lam: Any) -> Array:
        return lam * u

    def _relief(self, u: Array, lam: Any) -> Array:
        return 0 * u

    def _shrink(self, a: Array, lam: Any, step: float) -> Array:
        return ops.at_least(a - step * lam, 0.0)
