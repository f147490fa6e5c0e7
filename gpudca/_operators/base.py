"""The interface that every kind of matrix offers to the solvers."""

import abc
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arrays import Array, like, ops, to_numpy

#: Unit vectors are formed for this many entries at a time.
_UNIT_ENTRIES = 2**20


class Operator(abc.ABC):
    """An m × n matrix. Products take and return vectors like its `model`.

    `weights` is always a vector of row weights, or None for ones.
    """

    shape: tuple[int, int]
    #: An empty array with the dtype and the device of the vectors.
    model: Array
    #: How many numbers one product reads.
    entries: int
    #: Whether a product with a few columns is cheaper than one with all.
    has_columns = True
    #: Whether `least_squares` costs no more than one product.
    one_pass = False
    #: The error of a stored column, relative to its length.
    noise = 0.0
    #: Whether a pass over it, or the trip to it, costs much more than the work on a few columns.
    is_far = False
    #: Whether the host does its products, though the solve is on a GPU.
    is_left_on_host = False

    @abc.abstractmethod
    def matvec(self, x: Array) -> Array:
        """A x."""

    @abc.abstractmethod
    def rmatvec(self, r: Array) -> Array:
        """Aᴴ r."""

    def rmatvec_at(self, index: Array, r: Array) -> Array:
        """Some entries of Aᴴ r, summed in the widest precision."""
        return self.columns(index).widened().rmatvec(ops.widen(r))

    def worst_errors(self, r: Array) -> Array | None:
        """For a low-precision copy: a bound on the error in each entry of Aᴴ r, if it has one."""
        return None

    def matmat(self, xs: Array) -> Array:
        """`matvec` of each row of `xs`, as the rows of the result."""
        return ops.namespace(xs).stack([self.matvec(xs[k, :]) for k in range(xs.shape[0])])

    def rmatmat(self, rs: Array) -> Array:
        """`rmatvec` of each row."""
        return ops.namespace(rs).stack([self.rmatvec(rs[k, :]) for k in range(rs.shape[0])])

    def least_squares(self, x: Array, target: Array, weights: Array | None) -> tuple[Array, Array]:
        """A x and Aᴴ diag(w) (A x − target)."""
        z = self.matvec(x)
        return z, self.rmatvec(ops.times(z - target, weights))

    def rmatvec_and_sum(self, r: Array) -> tuple[Array, Array]:
        """Aᴴ r and Σ r: the gradient with respect to x, and to an intercept."""
        return self.rmatvec(ops.cast(r, self.model.dtype)), ops.namespace(r).sum(r)

    # Only the caller's own matrix needs all of the next three; working copies may leave some out.

    def columns(self, index: Array) -> "Operator":
        """The operator made of some columns."""
        raise NotImplementedError

    def square_sums(self, weights: Array | None, means: Array | None) -> Array:
        """Σᵢ wᵢ |Aᵢⱼ − meanⱼ|² for each column, summed in the widest precision."""
        raise NotImplementedError

    def square_sums_and_rmatvec(
        self, weights: Array | None, r: Array
    ) -> tuple[Array, Array | None]:
        """Aᴴ r too, in the widest precision, if the same pass can find it."""
        return self.square_sums(weights, None), None

    def gram(self, other: "Operator", weights: Array | None) -> np.ndarray:
        """Aᵀ diag(w) B for real column subsets of one operator, in float64 on the host."""
        raise NotImplementedError

    # For one that `is_far`. Several may be views of one matrix, each centred in its own way.

    def foresee(self, weights: Array | None, targets: Array) -> None:  # noqa: B027
        """Set-up is about to ask for products with these weights, and these rows times them."""

    def keep(self, index: np.ndarray) -> None:  # noqa: B027
        """These sorted columns will be asked for, in several subsets."""

    @property
    def raw(self) -> object:
        """It is the same for operators that can share `raw_rmatmat`."""
        return self

    def raw_rmatmat(self, rs: np.ndarray) -> np.ndarray:
        """In float64 on the host. `from_raw` makes `rmatmat` of it."""
        wide = self.widened()
        return to_numpy(wide.rmatmat(like(rs, wide.model)))

    def from_raw(self, products: np.ndarray, rs: np.ndarray) -> np.ndarray:
        return products

    # Other forms of the same matrix.

    @property
    def of_one_output(self) -> "Operator | None":
        """The matrix that it applies to each output, unless they have different columns."""
        return self

    def host_columns(self) -> np.ndarray | None:
        """A column in each row, in float64, if that is cheap. It may share the matrix's memory."""
        return None

    def dense_columns(self) -> np.ndarray:
        """The same for a few columns, whatever it costs."""
        if (columns := self.host_columns()) is not None:
            return columns
        n, found = self.shape[1], np.empty(self.shape[::-1])
        for top in range(0, n, height := max(1, _UNIT_ENTRIES // n)):
            units = like(np.eye(min(height, n - top), n, top), self.model)
            found[top : top + height] = to_numpy(self.matmat(units))
        return found

    def sparse_columns(self) -> Any:
        """A SciPy matrix with a column in each row, before any centring; None if it is dense."""
        return None

    def widened(self) -> "Operator":
        """For vectors of the widest precision, in which it then sums. The entries are shared."""
        return self

    def compressed(self, means: Array | None, spreads: Array) -> "Operator | None":
        """A − 1·meansᵀ in 16 bits, if there are kernels for it. Its columns' rms are `spreads`."""
        return None

    def shifted(self, means: Array) -> "Operator | None":
        """A − 1·meansᵀ, if this operator's own kernels can subtract as they read."""
        return None

    def low_precision_columns(self, index: Array) -> "Operator":
        """`columns`, stored with 32 bits where that makes products faster."""
        return self.columns(index)

    def standalone(self, index: Array, weights: Array | None) -> "Operator":
        """`columns`, as fit for a whole solve as the matrix itself."""
        return self.columns(index)

    def joined(self, other: "Operator") -> "Operator | None":
        """This column subset and another side by side, if that is cheap."""
        return None

    # Rows or columns split over processes. Here, one process has them all.

    @property
    def own_columns(self) -> "Operator":
        """This process's, whose products with x `Ranks.sum_over_columns` completes."""
        return self

    @property
    def local(self) -> "Operator":
        """This process's rows, whose products `total` completes."""
        return self

    def total(self, part: Array) -> Array:
        return part

    def total_size(self) -> tuple[float, float]:
        """The number of rows, and of `entries`."""
        return self.shape[0], self.entries

    def agreed(self, v: Array) -> Array:
        """One value of a vector of features, where processes may have rounded it differently."""
        return v


def rmatmat_together(operators: Sequence[Operator], rows: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Each operator's `rmatmat` of its own rows, with one pass over each matrix that they share."""
    found: dict[int, np.ndarray] = {}
    kinds = [(id(operator.raw), operator.shape) for operator in operators]
    for kind in dict.fromkeys(kinds):
        own = [k for k in range(len(operators)) if kinds[k] == kind]
        products = operators[own[0]].raw_rmatmat(np.concatenate([rows[k] for k in own]))
        ends = np.cumsum([len(rows[k]) for k in own])
        for k, part in zip(own, np.split(products, ends), strict=False):
            found[k] = operators[k].from_raw(part, rows[k])
    return [found[k] for k in range(len(operators))]


class Precise(Operator):
    """A single-precision matrix whose products are summed in double precision, and rounded once.

    Its errors grow neither with the length of a sum, nor with what centring cancels.
    """

    def __init__(self, narrow: Operator, wide: Operator) -> None:
        self._narrow, self._wide = narrow, wide
        self.shape, self.model, self.entries = narrow.shape, narrow.model, narrow.entries
        self.has_columns = narrow.has_columns

    def _widen(self, v: Array) -> Array:
        return ops.cast(v, self._wide.model.dtype)

    def _round(self, v: Array) -> Array:
        return ops.cast(v, self.model.dtype)

    def matvec(self, x: Array) -> Array:
        return self._round(self._wide.matvec(self._widen(x)))

    def rmatvec(self, r: Array) -> Array:
        return self._round(self._wide.rmatvec(self._widen(r)))

    def matmat(self, xs: Array) -> Array:
        return self._round(self._wide.matmat(self._widen(xs)))

    def rmatmat(self, rs: Array) -> Array:
        return self._round(self._wide.rmatmat(self._widen(rs)))

    def least_squares(self, x: Array, target: Array, weights: Array | None) -> tuple[Array, Array]:
        weights = None if weights is None else ops.widen(weights)
        z, gradient = self._wide.least_squares(self._widen(x), self._widen(target), weights)
        return self._round(z), self._round(gradient)

    def rmatvec_and_sum(self, r: Array) -> tuple[Array, Array]:
        gradient, total = self._wide.rmatvec_and_sum(self._widen(r))
        return self._round(gradient), ops.cast(total, r.dtype)

    def columns(self, index: Array) -> Operator:
        return self._narrow.columns(index)

    def agreed(self, v: Array) -> Array:
        return self._narrow.agreed(v)


def precise(operator: Operator) -> Operator:
    if not ops.is_single(operator.model):
        return operator
    wide = operator.widened()
    return operator if wide.model.dtype == operator.model.dtype else Precise(operator, wide)
