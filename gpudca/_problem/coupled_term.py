"""The data term of several outputs, or of a loss that couples the rows.

The intercepts are always at their best inside it, so the solvers see a loss that has none.
"""

import dataclasses
from typing import ClassVar

import numpy as np

from .._arrays import ops
from .._arrays.ops import Array
from .._arrays.place import like, to_numpy
from .._losses.coupled import Likelihood
from .._operators.base import Operator
from .data_term import DataTerm

#: A curvature below this share of the largest is rounding.
_FLAT = 1e-13


@dataclasses.dataclass(frozen=True)
class Separate(Likelihood):
    """One loss on each of several targets."""

    terms: list[DataTerm]

    def _each(self, name: str, z: np.ndarray) -> np.ndarray:
        pairs = zip(self.terms, z, strict=True)
        return np.array([to_numpy(getattr(one, name)(like(row, one.target))) for one, row in pairs])

    def value(self, z: np.ndarray) -> float:
        return float(self._each("value", z).sum())

    def residual(self, z: np.ndarray) -> np.ndarray:
        return self._each("residual", z)

    def curvature(self, z: np.ndarray) -> np.ndarray:
        return self._each("curvature", z)

    def gram(self, z: np.ndarray, columns: np.ndarray) -> np.ndarray:
        scaled = (columns * np.sqrt(self.curvature(z))).reshape(len(columns), -1)
        return scaled @ scaled.T

    def best_intercepts(self, z: np.ndarray, start: np.ndarray) -> np.ndarray:
        rows = zip(self.terms, z, start.tolist(), strict=True)
        return np.array([one.best_intercept(like(row, one.target), c) for one, row, c in rows])


@dataclasses.dataclass(frozen=True, kw_only=True)
class CoupledTerm(DataTerm):
    """Its vectors hold one output after another. `target` only gives their shape and dtype."""

    likelihood: Likelihood
    fits_intercepts: bool
    #: Where the last search ended, and the next starts. It is written into.
    latest: np.ndarray
    #: What is taken from the residual; see `around`.
    anchor_residual: Array = 0.0

    is_entrywise: ClassVar[bool] = False

    def _rows(self, z: Array) -> np.ndarray:
        z = ops.widen(z) if self.offset is None else ops.widen(z) + self.offset
        return to_numpy(z).astype(np.float64, copy=False).reshape(len(self.latest), -1)

    def intercepts(self, z: Array) -> np.ndarray:
        if self.fits_intercepts:
            found = self.likelihood.best_intercepts(self._rows(z), self.latest)
            self.latest[:] = found if np.isfinite(found).all() else 0.0
        return self.latest.copy()

    def _full(self, z: Array) -> np.ndarray:
        return self._rows(z) + self.intercepts(z)[:, None]

    def around(self, z: Array, residual: Array, model: Array) -> "CoupledTerm":
        anchor = {"offset": self.predictor(ops.widen(z)), "anchor_residual": ops.widen(residual)}
        return dataclasses.replace(self, target=ops.widen(self.target), **anchor)

    def terms(self, z: Array) -> Array:
        return like(np.array([self.likelihood.value(self._full(z))]), ops.widen(z[:1]))

    def residual(self, z: Array) -> Array:
        return like(self.likelihood.residual(self._full(z)).ravel(), z) - self.anchor_residual

    def curvature(self, z: Array) -> Array:
        return like(self.likelihood.curvature(self._full(z)).ravel(), z)

    def divergences(self, new: Array, old: Array, residual: Array) -> Array:
        """By the trapezoid rule, which needs no values and is at least half of the true sum."""
        return 0.5 * (self.residual(new) - residual) * (new - old)

    def hessian(self, columns: Operator, z: Array, damping: float) -> np.ndarray:
        """In the coefficients of `columns`, with a share of the bound on it added."""
        size, outputs = columns.shape[1], len(self.latest)
        directions = columns.dense_columns().reshape(size, outputs, -1)
        if self.fits_intercepts:
            shifts = np.broadcast_to(np.eye(outputs)[:, :, None], (outputs, *directions.shape[1:]))
            directions = np.concatenate([directions, shifts])
        whole = self.likelihood.gram(self._full(z), directions)
        weights = np.ones(z.shape[0]) if self.weights is None else to_numpy(self.weights)
        squares = directions.reshape(len(directions), -1) ** 2 @ weights
        whole += np.diag(damping * self.curvature_bound * squares)
        hessian, cross = whole[:size, :size], whole[:size, size:]
        if not self.fits_intercepts:
            return hessian
        # A common shift of the intercepts may change nothing, so an inverse would be all rounding.
        curvatures, shifts = np.linalg.eigh(whole[size:, size:])
        kept = curvatures > _FLAT * curvatures[-1]
        taken = cross @ shifts[:, kept] / np.sqrt(curvatures[kept])
        return hessian - taken @ taken.T
