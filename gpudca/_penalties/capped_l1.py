"""The capped ℓ1 penalty."""

import dataclasses
from typing import Any

from .._arrays import ops
from .._arrays.ops import Array
from .thresholded import Separable


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CappedL1(Separable):
    """The penalty ``λ Σ min(|xⱼ|, cap)``.

    Parameters
    ----------
    lam : float
        The strength ``λ ≥ 0``.
    cap : float, default 1
        The size beyond which a coefficient costs no more; greater than 0.
    weights : array of shape (n,), optional
        Non-negative factors on ``lam``, one per feature. Zero leaves a feature unpenalised.
    positive : bool, default False
        Constrain ``x ≥ 0``.
    """

    cap: float = 1.0
    _shape_name = "cap"

    def _each(self, u: Array, lam: Any) -> Array:
        return lam * ops.at_most(u, self.cap)

    def _relief(self, u: Array, lam: Any) -> Array:
        return lam * ops.cast(u > self.cap, u.dtype)

    def _shrink(self, a: Array, lam: Any, step: float) -> Array:
        soft = ops.at_most(ops.at_least(a - step * lam, 0.0), self.cap)
        return self._better(soft, ops.at_least(a, self.cap), a, lam, step)
