"""The trimmed ℓ1 penalty."""

import dataclasses
from typing import Any

from .._arrays import checks, ops
from .._arrays.ops import Array
from .thresholded import Thresholded


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TrimmedL1(Thresholded):
    """``λ`` times the sum of all but the ``k`` largest ``|xⱼ|``.

    With weights, the ``k`` largest ``weightsⱼ·|xⱼ|`` are free. Ties go to the first.

    Parameters
    ----------
    lam : float
        The strength ``λ ≥ 0``.
    k : int
        How many coefficients cost nothing; at least 0.
    weights : array of shape (n,), optional
        Non-negative factors on ``lam``, one per feature. Zero leaves a feature unpenalised.
    positive : bool, default False
        Constrain ``x ≥ 0``.
    """

    k: int
    _shape_name = "k"

    def _checked_shape(self, value: Any) -> int:
        return checks.integer("k", value)

    def _free(self, cost: Array) -> Array:
        """One at the k largest costs, zero elsewhere."""
        top = ops.largest(cost, self.k)
        return ops.scatter(ops.full(top.shape[0], 1, cost), top, cost.shape[0])

    def _total(self, u: Array, lam: Any) -> Array:
        return ops.inner(lam * u, 1 - self._free(lam * u))

    def _relief(self, u: Array, lam: Any) -> Array:
        return lam * self._free(lam * u)

    def _shrink(self, a: Array, lam: Any, step: float) -> Array:
        # Free the entries that thresholding would cost the most.
        cut = ops.at_most(a, step * lam)
        return a - cut * (1 - self._free(cut * (a - 0.5 * cut)))

    def _free_slots(self, x: Array) -> int:
        return max(0, self.k - ops.count(self._lam(x) * x != 0))
