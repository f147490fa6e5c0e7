"""The logistic loss."""

import dataclasses

from .._arrays import ops
from .._arrays.ops import Array
from .base import Loss


@dataclasses.dataclass(frozen=True)
class Logistic(Loss):
    """``ℓ = log(1 + exp(−b z))`` for labels ``b = ±1``; labels 0 and 1 are converted."""

    smoothness = 0.25

    def value(self, z: Array, b: Array) -> Array:
        xp = ops.namespace(z)
        return ops.at_least(-b * z, 0.0) + xp.log1p(xp.exp(-xp.abs(z)))

    def derivative(self, z: Array, b: Array) -> Array:
        return -b / (1 + ops.namespace(z).exp(b * z))  # an overflow gives the right limit, 0

    def curvature(self, z: Array, b: Array) -> Array:
        xp = ops.namespace(z)
        odds = xp.exp(-xp.abs(z))
        return odds / (1 + odds) ** 2

    def _target(self, b: Array) -> Array:
        xp = ops.namespace(b)
        other = -1 if xp.any(b == -1) else 0
        wrong = ops.indices((b != 1) & (b != other))
        if wrong.shape[0]:
            i = int(wrong[0])
            raise ValueError(
                f"The logistic loss needs labels 0 and 1, or -1 and 1, but b[{i}] is "
                f"{float(b[i]):g}; recode them, or use DCClassifier."
            )
        return 2 * ops.cast(b == 1, b.dtype) - 1
