"""The design matrix A in its working place, with its row weights and all that is cached on them.

Nothing here depends on a target or a penalty, so any number of problems can share one `Design`.
"""

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from .._arrays import Array, Place, like, ops, to_numpy
from .._arrays.lazy import lazy
from .._arrays.tally import Tally
from .._operators import spectral
from .._operators.base import Operator
from .._operators.ranks import Ranks

T = TypeVar("T")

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
    #: What is dear to find, by name. The designs of `for_one_call` share it.
    _found: dict[Hashable, Any] = dataclasses.field(default_factory=dict, init=False)

    def for_one_call(self, operator: Operator | None = None) -> "Design":
        """With a tally of its own, and maybe with another form of the same operator."""
        other = dataclasses.replace(self, operator=operator or self.operator)
        vars(other)["_found"] = self._found
        return other

    def _once(self, key: Hashable, find: Callable[[], T]) -> T:
        """Two threads may both find it, and then take the same one."""
        found: T = self._found[key] if key in self._found else self._found.setdefault(key, find())
        return found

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
        if method not in self._found:
            given = (self.operator, self.weights, self.ranks, method, _EIGENVALUE_TOL)
            for estimate in spectral.eigenvalue_estimates(*given, seed=0):
                self.tally.add(2)
                if must_stop():
                    return estimate
            self._found[method] = estimate
        return float(self._found[method])

    def correlated_share(self, scores: Array, count: int, least: float) -> float:
        """Of the `count` columns with the largest scores, the share that is like another of them.

        Two are alike if their squared correlation exceeds `least`.
        """
        index = self.operator.agreed(ops.largest(scores, count))
        gram = self._gram_of(index)
        squares = abs(gram.diagonal())
        is_alike = abs(gram) ** 2 > least * np.outer(squares, squares)
        partners = is_alike.sum(axis=0)  # each is like itself, unless it is zero
        share = float((partners > 1).sum() / max(int((partners > 0).sum()), 1))
        return self.ranks.combine((), maxima=[share])[0]

    def _gram_of(self, index: Array) -> np.ndarray:
        if "gram" in self._found:
            return self.gram[np.ix_(to_numpy(index), to_numpy(index))]
        columns = self.operator.own_columns.columns(index)
        if columns.has_columns and not ops.is_complex(columns.model):
            return columns.gram(columns, self.weights)
        products = columns.matmat(like(np.eye(index.shape[0]), columns.model))
        return to_numpy(columns.rmatmat(ops.times(products, self.weights)))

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

    @property
    def low_precision(self) -> Operator | None:
        """A in 16 bits, if the kernels have that."""
        return self._once("low_precision", self._compressed)

    def _compressed(self) -> Operator | None:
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

    @property
    def gram(self) -> np.ndarray:
        operator = self.operator
        return self._once(
            "gram", lambda: np.ascontiguousarray(operator.gram(operator, self.weights))
        )

    @property
    def weighted_columns(self) -> np.ndarray | None:
        """`weighted`, so that weighted least squares becomes plain. None if a copy is dear."""
        return self._once("weighted_columns", self._weighted_columns)

    def _weighted_columns(self) -> np.ndarray | None:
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
        return self._once(("host_columns", with_ones), lambda: self._host_columns(with_ones))

    def _host_columns(self, with_ones: bool) -> np.ndarray | None:
        assert self.matrix is not None
        if (given := self.matrix.host_columns()) is None or not with_ones:
            return None if given is None else np.ascontiguousarray(given)
        columns = np.ones((len(given) + 1, given.shape[1]))
        columns[:-1] = given
        return columns
