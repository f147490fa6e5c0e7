"""A quadratic loss whose residual is base + Σ xⱼ·columns[j], in its two forms.

The ridge term is no part of either. `refresh` sets the x that the other methods speak of.
"""

import math

import numpy as np

from ..._arrays import Array, Record, blas
from .features import Features

#: Picking an entry out of a column costs as much as reading this many in order.
_PICKING = 6


class Gram(Record):
    """The columns are those of the Hessian, so the residual is the gradient.

    `base` has a row for each of several outputs that share the Hessian. The first `size` features
    are in use.
    """

    has_columns = False

    def __init__(self, hessian: np.ndarray, width: int = 1) -> None:
        self.columns, self.size, self.order = hessian, len(hessian), np.arange(len(hessian))
        self.base, self.gradient = np.zeros((width, self.size)), np.empty(self.size)

    def times(self, out: Array, v: Array) -> None:
        blas.products(out, self.columns, self.order[: self.size], v)

    def start_over(self, base: Array) -> None:
        self.base[0] = base

    def refresh(self, support: Array, x: Array) -> None:
        self.gradient[: self.size] = self.base[0, : self.size]
        blas.add(self.gradient[: self.size], self.columns, support, x)

    def gradients(self, out: Array, index: Array) -> None:
        out[:] = self.gradient[index]

    def gradients_at(self, out: Array, index: Array, support: Array, x: Array) -> None:
        """`refresh` and `gradients`, where only these few are wanted."""
        if _PICKING * len(index) >= self.size:
            self.refresh(support, x)
            self.gradients(out, index)
        else:
            blas.picked_sums(out, self.columns, support, x, index)
            out += self.base[0, index]

    def scan(self, features: Features, share: float) -> None:
        """Make `gradient` exact wherever it may reach this share of the threshold."""

    def curvatures(self, out: Array, index: Array, j: int) -> None:
        """The Hessian's entries between feature j and some others."""
        out[:] = self.columns[j, index]


class LeastSquares(Record):
    """The columns are the columns of a matrix, and gradientⱼ = columns[j]·residual."""

    has_columns = True

    def __init__(self, columns: np.ndarray) -> None:
        self.columns, (self.size, rows) = columns, columns.shape
        self.base = np.zeros((1, rows))
        #: `_seen` is the residual of the last scan.
        self.residual, self._seen, self.spare = np.zeros((3, rows))
        #: Each gradient as it was last read, and how far it can have moved since.
        self.gradient, self._slack, self._found = np.zeros((3, self.size))
        self._slack[:], self._stale = math.inf, np.empty(self.size, np.int64)

    def start_over(self, base: Array) -> None:
        self.base[0] = base
        self._slack[:] = math.inf

    def refresh(self, support: Array, x: Array) -> None:
        self.residual[:] = self.base[0]
        blas.add(self.residual, self.columns, support, x)

    def gradients(self, out: Array, index: Array) -> None:
        blas.dots(out, self.columns, index, self.residual)

    def gradients_at(self, out: Array, index: Array, support: Array, x: Array) -> None:
        self.refresh(support, x)
        self.gradients(out, index)

    def scan(self, features: Features, share: float) -> None:
        change, slack = self.residual - self._seen, self._slack
        slack += math.sqrt(change @ change) * features.lengths
        self._seen[:] = self.residual
        is_stale = (slack > 0) & (abs(self.gradient) + slack >= share * features.thresholds)
        count = np.count_nonzero(is_stale)
        stale, found = self._stale[:count], self._found[:count]
        stale[:] = np.flatnonzero(is_stale)
        self.gradients(found, stale)
        self.gradient[stale] = found
        slack[stale] = 0.0

    def curvatures(self, out: Array, index: Array, j: int) -> None:
        blas.dots(out, self.columns, index, self.columns[j])
