"""Huber's robust loss."""

import dataclasses

from .._arrays import Array, checks, ops
from .base import UnknownScale


@dataclasses.dataclass(frozen=True)
class Huber(UnknownScale):
    """``ℓ = ½ r²`` for ``|r| ≤ delta`` and ``delta (|r| − delta/2)`` beyond, with ``r = z − b``.

    Parameters
    ----------
    delta : float, default 1.35
        Where the loss turns linear, in the units of ``b``. ``loss="huber"`` uses the default.
    """

    delta: float = 1.35
    _name = "huber"
    smoothness = 1.0
    _has_linear_pieces = True

    def __post_init__(self) -> None:
        vars(self).update(checks.with_gradients(vars(self)))
        object.__setattr__(self, "delta", checks.number("delta", self.delta, above=0))

    def value(self, z: Array, b: Array) -> Array:
        slope = self.derivative(z, b)
        return slope * (z - b - 0.5 * slope)

    def derivative(self, z: Array, b: Array) -> Array:
        return ops.at_most(ops.at_least(z - b, -self.delta), self.delta)

    def curvature(self, z: Array, b: Array) -> Array:
        return ops.cast(ops.namespace(z).abs(z - b) <= self.delta, z.dtype)

    def _safe_curvature(self, z: Array, b: Array) -> Array:
        return self.delta / ops.at_least(ops.namespace(z).abs(z - b), self.delta)
