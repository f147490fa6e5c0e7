"""The operator of a `Storage`. It centres and scales the products, and leaves the entries alone."""

import copy
import functools
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np

from .._arrays import HOST, Array, Place, like, memory, on_host, ops, to_numpy
from .base import Operator
from .centred import Centred
from .dense import Dense
from .storage import Storage

#: Up to this many entries, some columns in float64 are a small copy.
SMALL = 2**20
#: The rows for a Gram matrix are widened this many entries at a time.
_GRAM_BLOCK = 2**18
#: Whole numbers with a larger mean would lose digits if it came off their float32 products.
_LARGEST_IMPLICIT_MEAN = 8


class Stored(Operator):
    """(A − 1·meansᵀ)/scale. Its working sets go to `place`, and are then given to `adopt`."""

    is_far = True

    def __init__(self, storage: Storage, place: Place, dtype: str, scale: Array = None) -> None:
        self.storage, self.place, self.shape = storage, place, storage.shape
        self.entries, self.model = self.shape[0] * self.shape[1], place.put(np.zeros(0), dtype)
        self._dtype, self._means = dtype, np.zeros(self.shape[1])
        self._scale = np.ones(self.shape[1]) if scale is None else scale.astype(np.float64)
        self.is_left_on_host = place.is_cuda and not storage.place.is_cuda
        self.adopt: Callable[[Operator], Operator] = lambda operator: operator

    def changed(self, **attributes: Any) -> Self:
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def _weights(self, weights: Array | None) -> np.ndarray:
        return np.ones(self.shape[0]) if weights is None else on_host(weights)

    def foresee(self, weights: Array | None, targets: Array) -> None:
        self.storage.foresee([(self._weights(weights), on_host(targets))])

    def keep(self, index: np.ndarray) -> None:
        self.storage.keep(index)

    def matmat(self, xs: Array) -> Array:
        own = on_host(xs) / self._scale
        return like(self.storage.times(own) - (own @ self._means)[:, None], self.model)

    @property
    def raw(self) -> object:
        return self.storage

    def raw_rmatmat(self, rs: np.ndarray) -> np.ndarray:
        return self.storage.transposed_times(rs)

    def from_raw(self, products: np.ndarray, rs: np.ndarray) -> np.ndarray:
        return (products - np.outer(rs.sum(axis=1), self._means)) / self._scale

    def rmatmat(self, rs: Array) -> Array:
        return like(self.from_raw(self.raw_rmatmat(on_host(rs)), on_host(rs)), self.model)

    def matvec(self, x: Array) -> Array:
        return self.matmat(x[None, :])[0, :]

    def rmatvec(self, r: Array) -> Array:
        return self.rmatmat(r[None, :])[0, :]

    def widened(self) -> Self:
        return self.changed(model=ops.widen(self.model))

    def shifted(self, means: Array) -> Self:
        return self.changed(_means=self._means + on_host(means) * self._scale)

    def square_sums(self, weights: Array | None, means: Array | None) -> Array:
        centres = (self if means is None else self.shifted(means))._means
        sums = self.storage.square_sums(self._weights(weights), centres)
        return like(sums / self._scale**2, self.model)

    def _subset(self, index: Array) -> Self:
        index = to_numpy(index)
        memory.require(
            self.storage.place, len(index) * self.shape[0] * self._itemsize, "the working set"
        )
        storage = self.storage.columns(index)
        own = {"_means": self._means[index], "_scale": self._scale[index]}
        return self.changed(
            storage=storage, shape=storage.shape, entries=len(index) * self.shape[0], **own
        )

    @property
    def _itemsize(self) -> int:
        return int(self.storage.data.dtype.itemsize)

    def columns(self, index: Array) -> Operator:
        """On the CPU, a narrow type stays narrow."""
        some, is_narrow = self._subset(index), self._itemsize < np.dtype(self._dtype).itemsize
        return some if is_narrow and not self.place.is_cuda else some._in_full(self._dtype)

    def low_precision_columns(self, index: Array) -> Operator:
        storage, index = self.storage, to_numpy(index)
        means, scales = self._means[index], 1 / self._scale[index]
        suits = self.place == HOST and abs(means).max(initial=0) <= _LARGEST_IMPLICIT_MEAN
        if suits and (own := storage.widening.in_place(storage.data, index, scales)):
            return Centred(own, means * scales)
        return self._subset(index)._in_full("float32")

    def _rows(self, span: slice) -> Array:
        place = self.storage.place
        rows = self.storage.rows(span)
        rows -= place.put(self._means)
        if (self._scale != 1).any():
            rows /= place.put(self._scale)
        return rows

    def pieces(self, entries: int) -> Iterator[tuple[slice, slice, Array]]:
        """One pass: the rows, the columns and the entries of each piece, in float64 in `place`."""
        means, scale = self.place.put(self._means), self.place.put(self._scale)
        self.storage.passes += 1
        for rows, columns in self.storage.spans(entries):
            piece = self.place.put(self.storage.read(rows, columns), "float64")
            yield rows, columns, (piece - means[columns]) / scale[columns]

    def _by_runs(self, task: Callable[[list[slice]], Any], width: int) -> list[Any]:
        """The threads share the runs of rows, each of which is so wide."""
        height = max(1, (32 if self.storage.place.is_cuda else 1) * _GRAM_BLOCK // width)
        runs = [slice(top, top + height) for top in range(0, self.shape[0], height)]
        return self.storage.in_parallel(lambda a, b: task(runs[a:b]), len(runs), self.entries)

    def has_room(self, columns: int, dtype: str) -> bool:
        """In `place`, for a copy of so many columns and for the run of rows that fills it."""
        entries = columns * self.shape[0]
        size = (entries + min(entries, _GRAM_BLOCK)) * np.dtype(dtype).itemsize
        return memory.has_room(self.place, size)

    def _in_full(self, dtype: str) -> Operator:
        """A dense copy in `place`. If there is no room for one, it stays as it is."""
        (m, n), place = self.shape, self.place
        if not self.has_room(n, dtype):
            return self
        transposed = ops.empty(m * n, place.put(np.zeros(0), dtype)).reshape(n, m)

        def fill(runs: list[slice]) -> None:
            for rows in runs:
                transposed[:, rows] = place.put(self._rows(rows), dtype).T

        self._by_runs(fill, n)
        return self.adopt(Dense(transposed.T))

    def host_columns(self) -> np.ndarray | None:
        is_small = self.entries <= SMALL
        return to_numpy(self._rows(slice(0, self.shape[0]))).T if is_small else None

    def gram(self, other: Operator, weights: Array | None) -> np.ndarray:
        assert isinstance(other, Stored)
        own = self._weights(weights)
        roots = self.storage.place.put(np.sqrt(own))
        self.storage.passes += 1

        def weighted(matrix: Stored, rows: slice) -> Array:
            found = matrix._rows(rows)
            found *= roots[rows][:, None]
            return found

        def summed(runs: list[slice]) -> np.ndarray:
            total = self.storage.place.put(np.zeros((self.shape[1], other.shape[1])))
            for rows in filter(lambda rows: own[rows].any(), runs):
                left = weighted(self, rows)
                total += left.T @ (left if other is self else weighted(other, rows))
            return to_numpy(total)

        return functools.reduce(np.add, self._by_runs(summed, max(self.shape[1], other.shape[1])))
