"""The interface that every kind of matrix offers to the solvers."""

import abc

from .._arrays import ops
from .._arrays.ops import Array


class Operator(abc.ABC):
    """An m × n matrix. Products take and return vectors of its own dtype and device.

    `weights` is always a vector of row weights, or None for ones.
    """

    shape: tuple[int, int]
    #: An empty array with the dtype and the device of the products.
    model: Array
    #: How many numbers one product reads.
    entries: int
    #: Whether a product with a few columns is cheaper than one with all.
    has_columns = True
    #: Whether `least_squares` costs no more than one product.
    one_pass = False

    @abc.abstractmethod
    def matvec(self, x: Array) -> Array:
        """A x."""

    @abc.abstractmethod
    def rmatvec(self, r: Array) -> Array:
        """Aᴴ r."""

    # Only the caller's own matrix needs the next three; working copies may leave them out.

    def columns(self, index: Array) -> "Operator":
        """The operator made of some columns."""
        raise NotImplementedError

    def square_sums(self, weights: Array | None, means: Array | None) -> Array:
        """Σᵢ wᵢ |Aᵢⱼ − meanⱼ|² for each column."""
        raise NotImplementedError

    def gram(self, other: "Operator", weights: Array | None) -> Array:
        """Aᵀ diag(w) B for real column subsets of one operator, in the widest precision."""
        raise NotImplementedError

    def in_single_precision(self, index: Array) -> "Operator":
        """`columns`, stored with 32 bits where that makes products faster."""
        return self.columns(index)

    def least_squares(self, x: Array, target: Array, weights: Array | None) -> tuple[Array, Array]:
        """A x and Aᴴ diag(w) (A x − target)."""
        z = self.matvec(x)
        return z, self.rmatvec(ops.times(z - target, weights))
