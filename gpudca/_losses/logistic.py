"""The logistic loss."""

import dataclasses

import numpy as np

from .._arrays import Array, ops
from .base import Loss


@dataclasses.dataclass(frozen=True)
class Logistic(Loss):
    """``ℓ = log(1 + exp(z)) − b z`` for labels or proportions in [0, 1]; −1 is read as 0."""

    _name = "logistic"
    _tasks = ("classification",)
    smoothness = 0.25

    def value(self, z: Array, b: Array) -> Array:
        xp = ops.namespace(z)
        return ops.at_least(z, 0.0) - b * z + xp.log1p(xp.exp(-xp.abs(z)))

    def derivative(self, z: Array, b: Array) -> Array:
        xp = ops.namespace(z)
        odds = xp.exp(-xp.abs(z))
        rarer = odds / (1 + odds)  # it keeps its digits
        return xp.where(z < 0, rarer - b, (1 - b) - rarer)

    def curvature(self, z: Array, b: Array) -> Array:
        xp = ops.namespace(z)
        odds = xp.exp(-xp.abs(z))
        return odds / (1 + odds) ** 2

    def _least(self, b: np.ndarray) -> np.ndarray:
        return super()._least(b) if (b * (1 - b)).any() else 0 * b

    def _target(self, b: Array) -> Array:
        xp = ops.namespace(b)
        signs = ops.count(b == -1) > 0
        wrong = ops.indices(xp.abs(b) != 1 if signs else (b < 0) | (b > 1))
        if wrong.shape[0]:
            i = int(wrong[0])
            raise ValueError(
                "The logistic loss needs labels 0 and 1, or -1 and 1, or proportions from 0 to 1, "
                f"but b[{i}] is {float(b[i]):g}; recode them, or use DCClassifier."
            )
        return ops.at_least(b, 0.0)
