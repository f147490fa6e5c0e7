"""The Poisson loss."""

import dataclasses

from .._arrays import Array, checks, ops
from .base import Loss


def _ceiling(z: Array) -> float:
    """Beyond this predictor, exp continues as its tangent, so that sums stay finite."""
    return 40.0 if ops.is_single(z) else 300.0


@dataclasses.dataclass(frozen=True)
class Poisson(Loss):
    """``ℓ = exp(z) − b z`` for counts ``b ≥ 0``. Its gradient has no global Lipschitz constant."""

    _name = "poisson"
    _tasks = ("regression",)

    def value(self, z: Array, b: Array) -> Array:
        return self._mean(z) * (1 + ops.at_least(z - _ceiling(z), 0.0)) - b * z

    def derivative(self, z: Array, b: Array) -> Array:
        return self._mean(z) - b

    def curvature(self, z: Array, b: Array) -> Array:
        return self._mean(z)

    def _target(self, b: Array) -> Array:
        return checks.nonnegative("b", b, "the Poisson loss needs counts, so use another loss")

    def _mean(self, z: Array) -> Array:
        return ops.namespace(z).exp(ops.at_most(z, _ceiling(z)))
