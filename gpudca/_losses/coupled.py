"""Losses in which one predictor's term depends on the others. They work in float64 on the host."""

import abc

import numpy as np

from .._arrays.ops import Array
from .base import Loss
from .likelihood import Likelihood


class CoupledLoss(Loss):
    """Its target is a matrix, with a row for each row of A."""

    @abc.abstractmethod
    def bound(self, b: np.ndarray, weights: np.ndarray) -> Likelihood: ...

    @abc.abstractmethod
    def outputs(self, b: Array) -> int: ...

    def value(self, z: Array, b: Array) -> Array:
        return self.bound(b, np.ones(len(b))).value(z)

    def derivative(self, z: Array, b: Array) -> Array:
        return self.bound(b, np.ones(len(b))).residual(z)
