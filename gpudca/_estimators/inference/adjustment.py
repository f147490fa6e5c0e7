"""Each column, adjusted for the selected ones and the intercept, in the metric of the Hessian W.

Dense vectors are formed a few at a time, so a sparse matrix never fills in.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..._arrays import Place, like, ops, to_numpy
from ..._operators.base import Operator
from .derivatives import Derivatives

#: Products and columns are formed for this many entries at a time.
_ENTRIES = 2**20
#: A column depends on others if they leave less than this share of its curvature.
DEPENDENT = 1e-10
#: A cluster's residuals are inflated for its leverage, up to this.
_MOST_LEVERAGE = 0.75
#: A sandwich variance is at least this share of the model's own. For a column that few rows have,
#: it rests on their few residuals, which may all be small.
_LEAST_SANDWICH = 0.5


class Clusters(NamedTuple):
    """The independent units of a sandwich estimate. With no `labels`, each row is one."""

    #: Numbers from zero, for each row.
    labels: np.ndarray | None
    #: How many equal and independent rows each stands for.
    counts: np.ndarray

    def rows(self, index: np.ndarray) -> "Clusters":
        return Clusters(None if self.labels is None else self.labels[index], self.counts[index])

    def summing(self, leverages: np.ndarray) -> scipy.sparse.csr_array:
        """From the rows' scores to the units', whose squares add up to their variance."""
        rows = np.arange(len(self.counts))
        labels, counts = (rows, self.counts) if self.labels is None else (self.labels, 1.0)
        left = 1 - np.minimum(np.bincount(labels, leverages / counts), _MOST_LEVERAGE)
        return scipy.sparse.csr_array((1 / np.sqrt(counts * left[labels]), (labels, rows)))


def column_blocks(operator: Operator) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some places, and those columns in the rows of a matrix."""
    (m, n), put = operator.shape, Place.of(operator.model).put
    for index in np.array_split(np.arange(n), min(n, 1 + m * n // _ENTRIES)) if n else ():
        yield index, operator.columns(put(index)).dense_columns()


def _products(operator: Operator, vectors: np.ndarray, is_adjoint: bool) -> np.ndarray:
    product = operator.rmatmat if is_adjoint else operator.matmat
    return to_numpy(product(like(np.ascontiguousarray(vectors), operator.model)))


class Adjustment:
    """It has a basis of the selected columns and the intercept, which is orthonormal in W."""

    def __init__(
        self, operator: Operator, selected: np.ndarray, has_ones: bool, derivatives: Derivatives
    ) -> None:
        self._operator, self._selected, self._has_ones = operator, selected, has_ones
        self._derivatives, size = derivatives, len(selected) + has_ones
        if len(selected):
            self._chosen = operator.columns(Place.of(operator.model).put(selected)).widened()
        blocks, squares = [np.zeros((0, size))], [np.zeros(0)]
        for vectors in self._vectors(np.eye(size)):
            blocks.append(self._dots(derivatives.hessian(vectors)))
            squares.append(vectors**2 @ derivatives.diagonal)
        gram = np.vstack(blocks)
        # The curvature of a column that is constant within each stratum is only rounding.
        is_curved = gram.diagonal() > DEPENDENT * np.concatenate(squares)
        gram *= np.outer(is_curved, is_curved)
        lengths = ops.nonzero_or_one(np.sqrt(abs(gram.diagonal())))
        sizes, axes = np.linalg.eigh(gram / np.outer(lengths, lengths))
        is_kept = sizes > DEPENDENT
        #: Each row has the coefficients of one vector of the basis.
        self._basis = (axes[:, is_kept] / np.sqrt(sizes[is_kept]) / lengths[:, None]).T
        self._is_dependent = (axes[:, ~is_kept] ** 2).sum(axis=1) > DEPENDENT**0.5
        self.rank = len(self._basis)

    def _combined(self, coefs: np.ndarray) -> np.ndarray:
        count, vectors = len(self._selected), np.zeros((len(coefs), self._operator.shape[0]))
        if count:
            vectors += _products(self._chosen, coefs[:, :count], is_adjoint=False)
        return vectors + coefs[:, count:] if self._has_ones else vectors

    def _vectors(self, coefs: np.ndarray) -> Iterator[np.ndarray]:
        height = max(1, _ENTRIES // max(self._operator.shape))
        return (self._combined(coefs[top : top + height]) for top in range(0, len(coefs), height))

    def _dots(self, vectors: np.ndarray) -> np.ndarray:
        """With the selected columns, and then with the ones."""
        dots = [_products(self._chosen, vectors, is_adjoint=True)] if len(self._selected) else []
        return np.hstack([*dots, vectors.sum(axis=1, keepdims=True)[:, : int(self._has_ones)]])

    def _own_curvatures(self) -> np.ndarray:
        """What the others leave of each selected column's."""
        own = 1 / ops.nonzero_or_one((self._basis**2).sum(axis=0))
        return np.where(self._is_dependent, 0.0, own)[: len(self._selected)]

    def curvatures(self, whole: np.ndarray) -> np.ndarray:
        """What is left of each column's `whole` one. It takes a product per selected column."""
        left, wide = whole.copy(), self._operator.widened()
        for vectors in self._vectors(self._basis):
            left -= (_products(wide, self._derivatives.hessian(vectors), True) ** 2).sum(axis=0)
        left[self._selected] = self._own_curvatures()
        return np.where((whole > 0) & (left > DEPENDENT * whole), left, 0.0)

    def moments(self, clusters: Clusters | None, noise: float) -> np.ndarray:
        """For each adjusted column: its curvature, its slope, and that slope's sandwich variance.

        It forms every column in full. Without `clusters`, the variance is left at zero.
        `noise` is the variance of least squares, or 1.
        """
        derivatives, found = self._derivatives, np.zeros((3, self._operator.shape[1]))
        summing = None if clusters is None else clusters.summing(self._leverages())
        inverse, own = self._basis.T @ self._basis, self._own_curvatures()
        for index, columns in column_blocks(self._operator):
            hvs = derivatives.hessian(columns)
            whole, dots = np.vecdot(columns, hvs), self._dots(hvs)
            coefs = dots @ inverse
            adjusted, left = columns - self._combined(coefs), whole - np.vecdot(dots, coefs)
            if len(chosen := np.flatnonzero(np.isin(self._selected, index))):
                places = self._selected[chosen] - index[0]
                adjusted[places] = self._combined(own[chosen, None] * inverse[chosen])
                left[places] = own[chosen]
            found[0, index] = np.where(
                left > DEPENDENT * (columns**2 @ derivatives.diagonal), left, 0.0
            )
            found[1, index] = adjusted @ derivatives.slopes
            if summing is not None:
                found[2, index] = ((summing @ derivatives.scores(adjusted).T) ** 2).sum(axis=0)
        if clusters is not None and derivatives.diagonal.any():
            factor = np.average(derivatives.weights / clusters.counts, weights=derivatives.diagonal)
            found[2] = np.maximum(found[2], _LEAST_SANDWICH * noise * factor * found[0])
        return found

    def _leverages(self) -> np.ndarray:
        squares = sum((vectors**2).sum(axis=0) for vectors in self._vectors(self._basis))
        return np.asarray(self._derivatives.diagonal * squares)
