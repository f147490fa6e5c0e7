"""Penalties that waive a share of the ℓ1 norm, where that share depends on all of x."""

import abc

from ..._arrays.ops import Array
from .thresholded import Thresholded


class Coupled(Thresholded):
    """P = Σ λⱼ uⱼ (1 − shareⱼ), and |ξⱼ| = λⱼ shareⱼ."""

    @abc.abstractmethod
    def _share(self, u: Array, lam: Array) -> Array:
        """Between 0 and 1, for each feature."""

    def _terms(self, u: Array, lam: Array, share: Array = None) -> Array:
        return (lam - self._concave_slope(u, lam, share)) * u

    def _threshold(self, lam: Array) -> Array:
        return lam

    def _concave_slope(self, u: Array, lam: Array, share: Array = None) -> Array:
        return lam * (self._share(u, lam) if share is None else share)
