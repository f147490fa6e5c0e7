"""A problem's data as the host solver reads them, and the rule for which problems it takes."""

import numpy as np

from ..._arrays import ops
from ..._arrays.place import to_numpy
from ..._losses.likelihood import Likelihood
from ..._problem.working_set import SparseProblem

#: Up to this many entries, a copy of the columns stays in cache. Many targets repay a larger one.
_MOST_ENTRIES, _MOST_ENTRIES_FOR_TARGETS = 2**22, 2**24
#: With this many rows to a column, the Gram matrix of least squares takes the place of the columns.
_TALL = 2
#: So it does if there are at most this many columns for each target, and this many in all.
#: Or if a GPU forms it, from no more than that and no fewer rows.
_COLUMNS_PER_TARGET, _LARGEST_SHARED_GRAM = 32, 2048


class HostData:
    """`columns` are the columns, with one of ones last if it `has_intercepts`; or a Gram matrix.

    Least squares without groups has no `likelihood`. Its weights are in its columns and `target`.
    """

    def __init__(
        self,
        problem: SparseProblem,
        columns: np.ndarray,
        is_gram: bool,
        likelihood: Likelihood | None,
    ) -> None:
        data = problem.data
        self.is_gram, self.likelihood = is_gram, likelihood
        self.has_intercepts = data.fits_intercepts
        if not is_gram:
            self.weights, self.offset = data.host_weights(), data.host_offset()
        if not is_gram and likelihood is None:
            #: The rows that have any weight, and its root.
            self._rows = slice(None) if self.weights.all() else np.flatnonzero(self.weights)
            self._roots = np.sqrt(self.weights[self._rows])
            self.target = self.weighted(to_numpy(data.target))
            columns = columns if data.weights is None else self.weighted(columns)
        if self.has_intercepts:
            columns = np.vstack([columns, np.ones(columns.shape[1])])
        self.columns = np.ascontiguousarray(columns)
        if likelihood is None:
            squares = columns.diagonal() if is_gram else np.einsum("ij,ij->i", columns, columns)
            self.squares = abs(squares)

    def weighted(self, vectors: np.ndarray) -> np.ndarray:
        """For least squares: vectors along the last axis, as its columns have them."""
        if isinstance(self._rows, slice):
            return np.multiply(vectors, self._roots, order="C")
        found = np.ascontiguousarray(vectors.T[self._rows].T, np.float64)
        return np.multiply(found, self._roots, out=found)

    @classmethod
    def of(
        cls, problem: SparseProblem, capacity: int, targets: int, beside_a_gpu: bool = False
    ) -> "HostData | None":
        """None if the problem is not for the host solver. `capacity` is its most nonzeros."""
        operator, data = problem.operator, problem.data
        if not operator.has_columns or data.ranks.size > 1:
            return None
        if ops.is_complex(operator.model) or (matrix := operator.of_one_output) is None:
            return None
        (m, n), is_plain = matrix.shape, data.quadratic and not problem.penalty.has_groups
        is_tall = m >= _TALL * n and n <= capacity
        is_shared = targets > 1 and n <= min(_COLUMNS_PER_TARGET * targets, _LARGEST_SHARED_GRAM)
        is_cheap = beside_a_gpu and n <= min(m, _LARGEST_SHARED_GRAM)
        if is_plain and (is_tall or is_shared or is_cheap):
            return cls(problem, operator.gram(operator, data.weights), True, None)
        if m * n > (_MOST_ENTRIES if targets == 1 else _MOST_ENTRIES_FOR_TARGETS):
            return None
        if (columns := matrix.host_columns()) is None:
            return None
        if is_plain:
            return cls(problem, columns, False, None)
        likelihood = data.host_likelihood()
        return cls(problem, columns, False, likelihood) if likelihood.is_traced else None
