"""A problem's data as the host solver reads them, and the rule for which problems it takes."""

import numpy as np

from ..._arrays import to_numpy
from ..._losses.likelihood import Likelihood
from ..._problem import SparseProblem

#: Up to this many entries, a copy of the columns stays in cache. Many targets repay a larger one.
_MOST_ENTRIES, _MOST_ENTRIES_FOR_TARGETS = 2**22, 2**24
#: With this many rows to a column, the Gram matrix of least squares takes the place of the columns.
_TALL = 2
#: So it does if there are at most this many columns for each target, and this many in all.
#: Or if a GPU forms it, from no more than that and no fewer rows.
_COLUMNS_PER_TARGET, _LARGEST_SHARED_GRAM = 32, 2048


class HostData:
    """`columns` are those of A, with one of ones last if it `has_intercepts`; or a Gram matrix.

    Least squares without groups has no `likelihood`. Its weights are in its columns and `target`.
    """

    def __init__(
        self,
        problem: SparseProblem,
        columns: np.ndarray,
        is_gram: bool = False,
        likelihood: Likelihood | None = None,
    ) -> None:
        data = problem.data
        self.columns, self.is_gram, self.likelihood = columns, is_gram, likelihood
        self.has_intercepts = data.fits_intercepts
        if is_gram:
            self.squares = abs(columns.diagonal())
        elif likelihood is None:
            self.squares = np.einsum("ij,ij->i", columns, columns)
            self.target = problem.design.weighted(to_numpy(data.target))
        else:
            self.weights, self.offset = data.host_weights(), data.host_offset()

    @classmethod
    def of(
        cls, problem: SparseProblem, capacity: int, targets: int, beside_a_gpu: bool = False
    ) -> "HostData | None":
        """None if the problem is not for the host solver. `capacity` is its most nonzeros."""
        design, data = problem.design, problem.data
        if design.matrix is None:
            return None
        (m, n), is_plain = design.matrix.shape, data.quadratic and not problem.penalty.has_groups
        is_tall = m >= _TALL * n and n <= capacity
        is_shared = targets > 1 and n <= min(_COLUMNS_PER_TARGET * targets, _LARGEST_SHARED_GRAM)
        is_cheap = beside_a_gpu and n <= min(m, _LARGEST_SHARED_GRAM)
        if is_plain and (is_tall or is_shared or is_cheap):
            return cls(problem, design.gram, is_gram=True)
        if m * n > (_MOST_ENTRIES if targets == 1 else _MOST_ENTRIES_FOR_TARGETS):
            return None
        columns = design.weighted_columns if is_plain else design.host_columns(data.fits_intercepts)
        if columns is None:
            return None
        if is_plain:
            return cls(problem, columns)
        likelihood = data.host_likelihood()
        return cls(problem, columns, likelihood=likelihood) if likelihood.is_traced else None
