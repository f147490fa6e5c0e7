"""Least squares."""

import dataclasses

from .._arrays import Array, ops
from .base import UnknownScale


@dataclasses.dataclass(frozen=True)
class Squared(UnknownScale):
    """``ℓ = ½ |z − b|²``, real or complex."""

    _name = "squared"
    smoothness = 1.0

    def value(self, z: Array, b: Array) -> Array:
        return 0.5 * ops.modulus_squared(z - b)

    def derivative(self, z: Array, b: Array) -> Array:
        return z - b

    def curvature(self, z: Array, b: Array) -> Array:
        return ops.namespace(z).ones_like(ops.real(z))
