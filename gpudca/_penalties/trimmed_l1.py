"""The trimmed ℓ1 penalty."""

import dataclasses

from .._arrays import Array, checks, ops
from .kinds.thresholded import Coupled, Coupling


@dataclasses.dataclass(frozen=True)
class TrimmedL1(Coupled):
    """``λ`` times the sum of all but the ``k`` largest ``|xⱼ|``.

    With weights, the ``k`` largest ``weightsⱼ·|xⱼ|`` are free. Ties go to the first.

    Parameters
    ----------
    lam : float
        The strength ``λ ≥ 0``.
    k : int
        How many coefficients cost nothing; at least 0.
    {KEYWORDS}
    """

    k: int
    _name = "trimmed-l1"
    _shape_name = "k"
    _coupling = Coupling.RANK

    def _checked_shape(self, value: object) -> int:
        return checks.integer("k", value)

    @staticmethod
    def _gamma_grid(curvature: float, size: float) -> tuple[float, ...]:
        return 10, 3

    def _largest(self, cost: Array) -> Array:
        """One at the k largest costs, zero elsewhere."""
        if cost.ndim == 2:
            return ops.namespace(cost).stack(
                [self._largest(cost[k, :]) for k in range(cost.shape[0])]
            )
        top = self._top(cost, self.k)
        return ops.scatter(ops.full(top.shape[0], 1, cost), top, cost.shape[0])

    def _share(self, u: Array, lam: Array) -> Array:
        return self._largest(lam * u)

    def _prox_of_magnitudes(self, a: Array, lam: Array, step: float) -> Array:
        # Free the entries that thresholding would cost the most.
        cut = ops.at_most(a, step * lam)
        return a - cut * (1 - self._largest(cut * (a - 0.5 * cut)))

    @property
    def _free_count(self) -> int:
        return self.k
