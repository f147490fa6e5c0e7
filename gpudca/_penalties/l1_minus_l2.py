"""The difference of the ℓ1 and ℓ2 norms."""

import dataclasses
import math

from .._arrays import ops
from .._arrays.ops import Array
from .._arrays.place import to_numpy
from .kinds.coupled import Coupled
from .kinds.thresholded import Coupling, Thresholded
from .l1 import L1
from .proxes.weighted_l1_l2 import weighted_direction


@dataclasses.dataclass(frozen=True)
class L1MinusL2(Coupled):
    """The penalty ``λ(‖x‖₁ − ‖x‖₂)``, which is zero on vectors with one nonzero.

    With weights ``w`` it is ``λ(‖w∘x‖₁ − ‖w∘x‖₂)``.

    Parameters
    ----------
    lam : float
        The strength ``λ ≥ 0``.
    {KEYWORDS}
    """

    _name = "l1-l2"
    _coupling = Coupling.NORM

    def _direction(self, u: Array) -> tuple[Array, Array]:
        """w∘u/‖w∘u‖ and ‖w∘u‖, safe from overflow in the squares."""
        xp = ops.namespace(u)
        u = u if self.weights is None else u * self._weights_like(u)
        peak = xp.max(u, axis=-1, keepdims=True)
        u = u / ops.nonzero_or_one(peak)
        length = xp.sqrt(xp.sum(u * u, axis=-1, keepdims=True))
        return u / ops.nonzero_or_one(length), peak * length

    def _share(self, u: Array, lam: Array) -> Array:
        direction, length = self._direction(u)
        if self._across is None:
            return direction
        lengths, rank = self._across(to_numpy(length))
        return direction * (float(lengths[rank, 0]) / (math.hypot(*lengths.ravel()) or 1.0))

    def _prox_of_magnitudes(self, a: Array, lam: Array, step: float) -> Array:
        t = step * lam
        return ops.at_least(a - t * (1 - self._prox_direction(a, t)), 0.0)

    def _prox_direction(self, a: Array, t: Array) -> Array:
        """The unit vector s for which the prox is a soft threshold at t(1 − s)."""
        if self.weights is not None:
            return weighted_direction(a, t)
        xp = ops.namespace(a)
        direction, length = self._direction(ops.at_least(a - t, 0.0))
        first_largest = ops.cast(ops.arange(a.shape[0], a) == xp.argmax(a), a.dtype)
        return xp.where(length > 0, direction, first_largest)

    def _for_continuation(self, lam: float) -> Thresholded:
        # Near zero the ℓ2 term commits to one column, often the wrong one of a coherent group.
        plain = L1(lam, positive=self.positive)
        return plain._with(weights=self.weights, _excludes=self._excludes, _groups=self._groups)

    @property
    def _free_count(self) -> int:
        return 1
