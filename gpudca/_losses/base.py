"""The interface of a loss."""

import abc
import sys
from typing import ClassVar

import numpy as np

from .._arrays import Array, autograd, ops

#: The search for a loss's minimum covers |z| up to sinh of this, about 1e17, down to rounding.
_FARTHEST, _HALVINGS = 40.0, 56


class Loss(abc.ABC):
    """A smooth convex loss ``f(x) = Σᵢ wᵢ ℓ(zᵢ, bᵢ)`` of the predictor ``z = A x + intercept``.

    Subclass it and define `value` and `derivative`. All methods work entry by entry on vectors of
    shape ``(m,)``, in the array library and on the device of the solve.

    Attributes
    ----------
    smoothness : float or None
        An upper bound on ``ℓ''``. With None, the default, step sizes come from backtracking.
    """

    smoothness: float | None = None
    #: What a built-in is called; and what it can be fitted for, with its usual task first.
    _name: ClassVar[str]
    _tasks: ClassVar[tuple[str, ...]] = ("regression", "classification")
    #: Whether its curvature is exactly zero on whole intervals.
    _has_linear_pieces: ClassVar[bool] = False

    @abc.abstractmethod
    def value(self, z: Array, b: Array) -> Array:
        """``ℓ(zᵢ, bᵢ)`` for each row."""

    @abc.abstractmethod
    def derivative(self, z: Array, b: Array) -> Array:
        """``∂ℓ/∂z`` for each row."""

    def curvature(self, z: Array, b: Array) -> Array:
        """``∂²ℓ/∂z²`` for each row; by default from differences of `derivative`."""
        xp = ops.namespace(z)
        return self._curvature_by_differences(z, b, xp.mean(xp.abs(b)))

    def _curvature_by_differences(self, z: Array, b: Array, typical_size: Array) -> Array:
        h = ops.epsilon(z.dtype) ** (1 / 3) * ops.nonzero_or_one(abs(z) + typical_size)
        above, below = (autograd.call(self.derivative, at, b) for at in (z + h, z - h))
        return ops.at_least((above - below) / (2 * h), 0.0)

    def _target(self, b: Array) -> Array:
        """Check the finite vector `b`, and return it in the form that the methods take."""
        return b

    def _safe_curvature(self, z: Array, b: Array) -> Array | None:
        """That of a parabola which lies above the loss and touches it at z, if one is known."""
        return None

    def _least(self, b: np.ndarray) -> np.ndarray:
        """Each row's lowest loss over all predictors: the term that no model can change."""
        low, high = np.full_like(b, -_FARTHEST), np.full_like(b, _FARTHEST)
        for _ in range(_HALVINGS):  # of asinh(z), which covers all sizes alike
            middle = 0.5 * (low + high)
            slope = self.derivative(np.sinh(middle), b)
            rising = np.where(np.isnan(slope) | (slope == 0), middle > 0, slope > 0)
            low, high = np.where(rising, low, middle), np.where(rising, middle, high)
        least = self.value(np.sinh(high), b)
        return np.where(np.isfinite(least), least, 0.0)

    def _deviance(self, totals: np.ndarray, observations: float) -> np.ndarray:
        """−2 log-likelihood up to a constant, given each summed loss."""
        return 2 * totals

    def _mean(self, z: Array) -> Array:
        """The prediction that a predictor stands for."""
        return z


class UnknownScale(Loss):
    """A loss on residuals, whose likelihood has a noise level that is fitted too."""

    def _least(self, b: np.ndarray) -> np.ndarray:
        return 0 * b

    def _deviance(self, totals: np.ndarray, observations: float) -> np.ndarray:
        return observations * np.log(np.maximum(2 * totals / observations, sys.float_info.min))
