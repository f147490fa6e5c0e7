"""One matrix applied to several outputs: x and A x hold one output's vector after another."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import Array, Place, ops, to_numpy
from .base import Operator

#: The few products of a round do not repay a copy of more than this share of the columns.
_COPIED_SHARE = 0.3


class Repeated(Operator):
    def __init__(self, base: Operator, outputs: int, places: np.ndarray | None = None) -> None:
        """`places` are the columns in use, of the `outputs` times as many as `base` has."""
        self.base, self.outputs, self.model = base, outputs, base.model
        self.has_columns, self._whole = base.has_columns, outputs * base.shape[1]
        self._places = np.arange(self._whole) if places is None else places
        is_all = np.array_equal(self._places, np.arange(self._whole))
        self._index = None if is_all else Place.of(base.model).put(places)
        self.shape = (outputs * base.shape[0], len(self._places))
        self.entries, self.is_far = outputs * base.entries, base.is_far and is_all
        self.is_left_on_host = base.is_left_on_host

    def total_size(self) -> tuple[float, float]:
        return self.base.shape[0], self.entries

    @property
    def of_one_output(self) -> Operator | None:
        return self.base if self._index is None else None

    def _each(self, product: Callable[[Array], Array], vectors: Array) -> Array:
        xp, count = ops.namespace(vectors), vectors.shape[0]
        return xp.reshape(product(xp.reshape(vectors, (count * self.outputs, -1))), (count, -1))

    def matvec(self, x: Array) -> Array:
        whole = x if self._index is None else ops.scatter(x, self._index, self._whole)
        return self._each(self.base.matmat, whole[None, :])[0, :]

    def rmatvec(self, r: Array) -> Array:
        whole = self._each(self.base.rmatmat, r[None, :])[0, :]
        return whole if self._index is None else ops.take(whole, self._index)

    def matmat(self, xs: Array) -> Array:
        return self._each(self.base.matmat, xs) if self._index is None else super().matmat(xs)

    def rmatmat(self, rs: Array) -> Array:
        return self._each(self.base.rmatmat, rs) if self._index is None else super().rmatmat(rs)

    @property
    def raw(self) -> object:
        return self.base.raw if self._index is None else self

    def raw_rmatmat(self, rs: np.ndarray) -> np.ndarray:
        if self._index is not None:
            return super().raw_rmatmat(rs)
        return self.base.raw_rmatmat(rs.reshape(-1, self.base.shape[0])).reshape(len(rs), -1)

    def from_raw(self, products: np.ndarray, rs: np.ndarray) -> np.ndarray:
        if self._index is not None:
            return products
        each = products.reshape(-1, self.base.shape[1]), rs.reshape(-1, self.base.shape[0])
        return self.base.from_raw(*each).reshape(len(rs), -1)

    def on(self, base: Operator) -> "Repeated":
        """With another form of the same matrix."""
        return Repeated(base, self.outputs, self._places)

    def widened(self) -> Operator:
        return self.on(self.base.widened())

    def _subset(self, index: Array) -> tuple[Array, np.ndarray]:
        """The columns of `base` that these need, and their places on those."""
        outputs, columns = np.divmod(self._places[to_numpy(index)], self.base.shape[1])
        needed, columns = np.unique(columns, return_inverse=True)
        return Place.of(index).put(needed), outputs * len(needed) + columns

    def columns(self, index: Array) -> Operator:
        needed, places = self._subset(index)
        return Repeated(self.base.columns(needed), self.outputs, places)

    def low_precision_columns(self, index: Array) -> Operator:
        needed, places = self._subset(index)
        if ops.is_single(self.model) and needed.shape[0] > _COPIED_SHARE * self.base.shape[1]:
            return Repeated(self.base, self.outputs, self._places[to_numpy(index)])
        return Repeated(self.base.low_precision_columns(needed), self.outputs, places)

    def dense_columns(self) -> np.ndarray:
        outputs, columns = np.divmod(self._places, self.base.shape[1])
        found = np.zeros((len(columns), self.outputs, self.base.shape[0]))
        found[np.arange(len(columns)), outputs] = self.base.dense_columns()[columns]
        return found.reshape(len(columns), -1)

    def sparse_columns(self) -> Any:
        import scipy.sparse

        if (own := self.base.sparse_columns()) is None:
            return None
        outputs, columns = np.divmod(self._places, self.base.shape[1])
        own = own[columns]
        places = own.indices + np.repeat(outputs * self.base.shape[0], np.diff(own.indptr))
        return scipy.sparse.csr_array((own.data, places, own.indptr), self.shape[::-1])

    def gram(self, other: Operator, weights: Array | None) -> np.ndarray:
        """`weights` must be the same for each output."""
        assert isinstance(other, Repeated)
        mine, theirs = (np.divmod(side._places, side.base.shape[1]) for side in (self, other))
        gram = self.base.gram(
            other.base, None if weights is None else weights[: self.base.shape[0]]
        )
        return gram[np.ix_(mine[1], theirs[1])] * np.equal.outer(mine[0], theirs[0])
