"""Losses in which one predictor's term depends on the others. They work in float64 on the host."""

import abc

import numpy as np

from .._arrays.ops import Array
from .base import Loss


class Likelihood(abc.ABC):
    """A loss bound to its data. Its predictors `z` have a row for each output."""

    @abc.abstractmethod
    def value(self, z: np.ndarray) -> float: ...

    @abc.abstractmethod
    def residual(self, z: np.ndarray) -> np.ndarray:
        """The gradient."""

    @abc.abstractmethod
    def curvature(self, z: np.ndarray) -> np.ndarray:
        """About the diagonal of the Hessian."""

    @abc.abstractmethod
    def gram(self, z: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The Hessian between directions that are like `z`, one for each first index."""

    def best_intercepts(self, z: np.ndarray, start: np.ndarray) -> np.ndarray:
        """One for each output."""
        return start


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
