"""The design matrix A in its working place, with its row weights and all that is cached on them.

Nothing here depends on a target or a penalty, so any number of problems can share one `Design`.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .._arrays import Array, Place, like, ops, to_numpy
from .._arrays.lazy import lazy
from .._arrays.tally import Tally
from .._operators import spectral
from .._operators.base import Operator
from .._operators.ranks import Ranks

#: The estimate of λ_max stops once a step gains less than this, relatively.
_EIGENVALUE_TOL = 1e-4
#: Rows of a Gram matrix are formed for a quarter of A's entries at a time, or for this many.
_ROW_ENTRIES = 2**17


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """With several outputs, the operator and all vectors hold one output after another."""

    operator: Operator
    weights: Array | None
    total_weight: float
    #: Each column's weighted sum of squares, after centring; zero for a column with no effect.
    squares: Array
    ranks: Ranks
    #: What centring took from the columns of one output, in the widest precision.
    means: Array | None = None
    #: For an operator that is linear only over the reals: the part of those that goes with x̄.
    conjugate_means: Array | None = None

    def restricted(self, index: Array, columns: Operator) -> "Design":
        """To the features `index`, whose columns are given."""
        squares = ops.take(self.squares, index)
        return Design(columns, self.weights, self.total_weight, squares, self.ranks)

    @lazy
    def tally(self) -> Tally:
        """Of the products that a method on all columns has taken."""
        return Tally()

    # Sizes and norms. Each number is the same on every process.

    @lazy
    def size(self) -> tuple[float, float, float]:
        """The rows; and the columns and stored entries of the process that has the most."""
        rows, entries = self.operator.total_size()
        columns, entries = self.ranks.combine((), maxima=[self.operator.shape[1], entries])
        return rows, columns, entries

    def width(self, index: Array) -> int:
        """The number of columns in a subset, on the process that has the most of them."""
        return int(self.ranks.combine((), maxima=[index.shape[0]])[0])

    def on_any_process(self, is_true: bool) -> bool:
        return bool(self.ranks.bound(float(is_true)))

    def counts(self, masks: Sequence[Array]) -> list[int]:
        """Of the features in each mask, among this process's."""
        own = ops.read([ops.namespace(mask).count_nonzero(mask) for mask in masks])
        return [int(count) for count in self.operator.agreed(np.array(own))]

    @lazy
    def rounding(self) -> float:
        """The machine epsilon of its products."""
        return self.ranks.combine((), maxima=[ops.epsilon(self.operator.model.dtype)])[0]

    @lazy
    def lengths(self) -> Array:
        return self.squares**0.5

    @lazy
    def mean_square(self) -> float:
        return self.ranks.combine((), ops.read([ops.namespace(self.squares).mean(self.squares)]))[0]

    @lazy
    def length_range(self) -> tuple[float, float]:
        """The least and the greatest length of a column that has any."""
        squares = ops.nonzero_or_one(self.squares)
        xp = ops.namespace(squares)
        own = ops.read([-xp.min(squares), xp.max(squares)])
        least, greatest = self.ranks.combine((), maxima=own)
        return math.sqrt(-least), math.sqrt(greatest)

    @lazy
    def has_idle_columns(self) -> bool:
        return ops.count(self.squares == 0) > 0

    def largest_eigenvalue(self, method: str, must_stop: Callable[[], object]) -> float:
        """Of Aᴴ diag(w) A, from below. An estimate that was cut short is not kept."""
        if method not in self._eigenvalues:
            given = (self.operator, self.weights, self.ranks, method, _EIGENVALUE_TOL)
            for estimate in spectral.eigenvalue_estimates(*given, seed=0):
                self.tally.add(2)
                if must_stop():
                    return estimate
            self._eigenvalues[method] = estimate
        return self._eigenvalues[method]

    @lazy
    def _eigenvalues(self) -> dict[str, float]:
        return {}

    def correlated_share(self, scores: Array, count: int, least: float) -> float:
        """Of the `count` columns with the largest scores, the share that is like another of them.

        Two are alike if their squared correlation exceeds `least`.
        """
        index = self.operator.agreed(ops.largest(scores, count))
        columns = self.operator.own_columns.columns(index)
        if columns.has_columns and not ops.is_complex(columns.model):
            gram = columns.gram(columns, self.weights)
        else:
            products = columns.matmat(like(np.eye(index.shape[0]), columns.model))
            gram = to_numpy(columns.rmatmat(ops.times(products, self.weights)))
        squares = abs(gram.diagonal())
        is_alike = abs(gram) ** 2 > least * np.outer(squares, squares)
        partners = is_alike.sum(axis=0)  # each is like itself, unless it is zero
        share = float((partners > 1).sum() / max(int((partners > 0).sum()), 1))
        return self.ranks.combine((), maxima=[share])[0]

    def products_with(self, index: np.ndarray) -> Iterator[np.ndarray]:
        """The rows `index` of Aᵀ diag(w) A, a few at a time, in float64 on the host."""
        operator, put = self.operator, Place.of(self.squares).put
        wide, weights = operator.widened(), None if self.weights is None else to_numpy(self.weights)
        height = max(1, max(_ROW_ENTRIES, operator.entries // 4) // sum(operator.shape))
        for top in range(0, len(index), height):
            columns = operator.columns(put(index[top : top + height])).widened().dense_columns()
            yield to_numpy(wide.rmatmat(like(ops.times(columns, weights), wide.model)))

    def correlations(self, index: np.ndarray) -> Iterator[np.ndarray]:
        """The same for columns of unit length."""
        lengths, top = ops.nonzero_or_one(to_numpy(self.squares).astype(np.float64)) ** 0.5, 0
        for rows in self.products_with(index):
            yield rows / lengths / lengths[index[top : (top := top + len(rows))], None]

    # Other forms of the matrix.

    @lazy
    def low_precision(self) -> Operator | None:
        """A in 16 bits, if the kernels have that."""
        return self.operator.compressed(None, (self.squares / self.total_weight) ** 0.5)

    @property
    def has_gram(self) -> bool:
        """Whether the Gram matrix of any subset of the columns can be formed."""
        operator = self.operator
        is_whole = operator.has_columns and operator.own_columns is operator
        return is_whole and not ops.is_complex(operator.model)

    @property
    def matrix(self) -> Operator | None:
        """The real matrix that all outputs share, if its columns can be read in this process."""
        return self.operator.of_one_output if self.has_gram and self.ranks.size == 1 else None

    # The rest need a `matrix`. They are in float64 on the host, with a column in each row.

    @lazy
    def gram(self) -> np.ndarray:
        return np.ascontiguousarray(self.operator.gram(self.operator, self.weights))

    @lazy
    def weighted_columns(self) -> np.ndarray | None:
        """`weighted`, so that weighted least squares becomes plain. None if a copy is dear."""
        assert self.matrix is not None
        if (columns := self.matrix.host_columns()) is None:
            return None
        return np.ascontiguousarray(columns if self.weights is None else self.weighted(columns))

    def weighted(self, vectors: np.ndarray) -> np.ndarray:
        """Vectors along the last axis, times √w, and without the rows of zero weight."""
        if self.weights is None:
            return np.ascontiguousarray(vectors, np.float64)
        weights = to_numpy(self.weights).astype(np.float64, copy=False)
        if weights.all():
            return np.multiply(vectors, np.sqrt(weights), order="C")
        rows = np.flatnonzero(weights)
        found = np.ascontiguousarray(vectors.T[rows].T, np.float64)
        return np.multiply(found, np.sqrt(weights[rows]), out=found)

    def host_columns(self, with_ones: bool) -> np.ndarray | None:
        """Without the weights, and maybe with a last column of ones. None if a copy is dear."""
        assert self.matrix is not None
        if with_ones not in self._host_columns:
            columns = self.matrix.host_columns()
            if columns is not None and with_ones:
                columns, given = np.ones((len(columns) + 1, columns.shape[1])), columns
                columns[:-1] = given
            self._host_columns[with_ones] = (
                None if columns is None else np.ascontiguousarray(columns)
            )
        return self._host_columns[with_ones]

    @lazy
    def _host_columns(self) -> dict[bool, np.ndarray | None]:
        return {}
