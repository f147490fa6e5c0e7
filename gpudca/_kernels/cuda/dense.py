"""A dense matrix on a GPU. Its vectors may live there too, or on the host."""

import copy
import dataclasses
from typing import Any, Self

import numpy as np

from ..._arrays import Array, Place, linalg, memory, ops, to_numpy
from ..._arrays.lazy import lazy
from ..._operators.base import Operator
from ..._operators.centred import Centred
from ..._operators.dense import Dense
from ..quantisation import levels
from .column_major import LOAD_BYTES, DeviceColumnMajor, ceil_divide
from .launcher import Launcher

#: The copies behind a Gram matrix take at most this share of A's entries, or this many.
_GRAM_SHARE, _GRAM_FLOOR = 1 / 16, 2**18
#: Up to this share of a row-major matrix's columns, picking them out reads less than all.
_PACKED_SHARE = 1 / 4


class DeviceDense(Operator):
    """A subset of its columns is a list of places."""

    is_far = True

    def __init__(
        self, launch: Launcher, matrix: Array, vectors: Place, on_host: Array = None
    ) -> None:
        by_column, (m, n) = linalg.is_column_major(matrix), matrix.shape
        both = launch.place.put(np.repeat([0.0, 1.0], n))
        means, scales, self.on_host, self._matrix = both[:n], both[n:], on_host, matrix
        self.stored = DeviceColumnMajor(
            launch, matrix.T if by_column else matrix, by_column, means, scales
        )
        self.shape, self.entries = (m, n), m * n
        self.model = vectors.put(np.zeros(0), ops.precision(matrix.dtype))
        #: The columns in use, among the vectors; None for all.
        self.index: Array | None = None
        self._peaks: Array | None = None

    def _changed(self, **attributes: Any) -> Self:
        other = copy.copy(self)
        vars(other).update(attributes)
        for name in ("_library", "_read"):
            vars(other).pop(name, None)
        if "index" in attributes:
            vars(other).pop("chosen", None)
            other.shape = (self.shape[0], int(attributes["index"].shape[0]))
            other.entries = other.shape[0] * other.shape[1]
        return other

    @lazy
    def chosen(self) -> Array | None:
        """`index` on the device."""
        return None if self.index is None else ops.packed(self._place.put(self.index, "int64"))

    @property
    def _place(self) -> Place:
        return self.stored.launch.place

    def with_vectors_on_device(self) -> Self:
        model = self.stored.launch.empty(0, ops.precision(self.model.dtype))
        return self._changed(model=model, **({} if self.index is None else {"index": self.chosen}))

    def _sent(self, v: Array, size: int = 0) -> Array:
        """`v` as a kernel needs it: on the device, contiguous, aligned, and filled up to `size`."""
        if v.shape[0] < size:
            v = ops.namespace(v).concat([v, ops.full(size - v.shape[0], 0, v)])
        v = ops.packed(self._place.put(v))
        return ops.copy(v) if ops.address(v) % LOAD_BYTES else v

    def _delivered(self, v: Array) -> Array:
        return Place.of(self.model).put(v)

    @lazy
    def _read(self) -> tuple[DeviceColumnMajor, Array | None]:
        """The columns of its products, and which. Few columns of a row-major matrix are packed."""
        stored, (m, k) = self.stored, self.shape
        if stored.by_column or self.index is None or k > _PACKED_SHARE * stored.length:
            return stored, self.chosen
        packed = ops.empty(k * m, stored.data).reshape(k, m)
        stored.copy_columns(self.chosen, range(m), None, packed)
        return DeviceColumnMajor(stored.launch, packed, True, stored.means, stored.scales), None

    def matvec(self, x: Array) -> Array:
        stored, chosen = self._read
        if stored.by_column:
            return self._delivered(stored.combination(chosen, self._sent(x))[: self.shape[0]])
        whole = x if self.index is None else ops.scatter(x, self.index, stored.length)
        return self._delivered(stored.sums(None, self._sent(whole)))

    def rmatvec(self, r: Array) -> Array:
        stored, chosen = self._read
        if stored.by_column:
            return self._delivered(stored.sums(chosen, self._sent(r, stored.length)))
        whole = self._delivered(stored.combination(None, self._sent(r)))
        return whole if self.index is None else ops.take(whole, self.index)

    @lazy
    def _library(self) -> Operator:
        """The same matrix with the array library's products. A subset is copied, once."""
        stored = self.stored
        operator: Operator = Dense(stored.data.T if stored.by_column else stored.data)
        operator = Centred(operator, stored.means) if stored.centred else operator
        operator = operator if self.chosen is None else operator.columns(self.chosen)
        return operator if ops.is_single(self.model) else operator.widened()

    @property
    def raw(self) -> object:
        return self._matrix if self.index is None else self

    def raw_rmatmat(self, rs: np.ndarray) -> np.ndarray:
        if self.index is not None:
            return super().raw_rmatmat(rs)
        return to_numpy(Dense(self._matrix).widened().rmatmat(self._place.put(rs, "float64")))

    def from_raw(self, products: np.ndarray, rs: np.ndarray) -> np.ndarray:
        if self.index is not None or not self.stored.centred:
            return products
        return products - np.outer(rs.sum(axis=1), to_numpy(self.stored.means))

    def matmat(self, xs: Array) -> Array:
        if isinstance(xs, np.ndarray) and not ops.is_single(self._matrix):
            used = np.flatnonzero(xs.any(axis=0))  # the others need not go up, nor be read
            if 0 < len(used) <= _PACKED_SHARE * self.shape[1]:
                return self.columns(used).matmat(xs[:, used])
        return self._delivered(self._library.matmat(self._place.put(xs)))

    def rmatmat(self, rs: Array) -> Array:
        return self._delivered(self._library.rmatmat(self._place.put(rs)))

    def host_columns(self) -> np.ndarray:
        """From the caller's own array, if that is on the host."""
        stored, index = self.stored, slice(None) if self.index is None else to_numpy(self.index)
        if self.on_host is not None:
            columns = self.on_host.T[index]
        elif self.index is None:
            columns = to_numpy(stored.data if stored.by_column else stored.data.T)
        else:
            return to_numpy(self._copy(range(self.shape[0]), None))
        if stored.centred:
            return np.subtract(columns, to_numpy(stored.means)[index, None], order="C")
        return columns.astype(np.float64, copy=False)

    def columns(self, index: Array) -> Self:
        return self._changed(index=index if self.index is None else ops.take(self.index, index))

    def standalone(self, index: Array, weights: Array | None) -> "DeviceDense":
        """A copy by column, which can be swept and has a 16-bit copy of its own."""
        some, (m, _) = self.columns(index), self.shape
        packed = ops.empty(some.entries, self.stored.data).reshape(-1, m)
        self.stored.copy_columns(some.chosen, range(m), None, packed)
        other = DeviceDense(self.stored.launch, packed.T, Place.of(self.model))
        other.square_sums(weights, None)
        return other

    def widened(self) -> Self:
        return self._changed(model=ops.widen(self.model))

    def joined(self, other: Operator) -> Self | None:
        if not isinstance(other, DeviceDense) or other._matrix is not self._matrix:
            return None
        return self._changed(index=ops.namespace(self.index).concat([self.index, other.index]))

    def shifted(self, means: Array) -> Self:
        means = self._place.put(ops.widen(means))
        means = self.stored.means + means if self.stored.centred else means
        return self._changed(stored=dataclasses.replace(self.stored, means=means, centred=True))

    def square_sums(self, weights: Array | None, means: Array | None) -> Array:
        """It also finds each column's largest entry, which `compressed` needs."""
        assert self.index is None
        stored, (m, n) = (self if means is None else self.shifted(means)).stored, self.shape
        if weights is None:
            weights = np.ones(m)
        weights = self._sent(ops.widen(weights))
        both = (stored.sums if stored.by_column else stored.combination)(
            None, weights, squares=True
        )
        both = self._delivered(both)
        self._peaks = both[n:]
        return ops.cast(both[:n], self.model.dtype)

    def gram(self, other: Operator, weights: Array | None) -> np.ndarray:
        assert isinstance(other, DeviceDense)
        stored, m = self.stored, self.shape[0]
        if weights is not None:
            weights = self._sent(ops.widen(weights))
        room = max(_GRAM_SHARE * m * int(stored.scales.shape[0]), _GRAM_FLOOR)
        height, total = max(1, int(room / (self.shape[1] + other.shape[1]))), None
        for top in range(0, m, height):
            rows = range(top, min(top + height, m))
            product = self._copy(rows, None) @ other._copy(rows, weights).T
            total = product if total is None else total + product
        return to_numpy(total)

    def _copy(self, rows: range, weights: Array | None) -> Array:
        out = ops.empty(self.shape[1] * len(rows), self.stored.scales).reshape(-1, len(rows))
        self.stored.copy_columns(self.chosen, rows, weights, out)
        return out

    def compressed(self, means: Array | None, spreads: Array) -> "DeviceDense | None":
        assert means is None, "`shifted` has taken them"
        if self._peaks is None or self.index is not None:
            return None
        if not memory.has_room(self._place, 2 * self.entries):
            return None
        steps, gains, noise = levels(self._peaks, ops.cast(spreads, self._peaks.dtype))
        packed = empty_levels(self.stored.launch, *self.shape)
        rounding = dataclasses.replace(self.stored, scales=self._sent(gains))
        rounding.copy_columns(None, range(self.shape[0]), None, packed)
        return quantised(self.stored.launch, packed, steps, noise, self)


def empty_levels(launch: Launcher, m: int, n: int) -> Array:
    """For a matrix in 16 bits: a column in each row, filled up to a whole number of loads."""
    height = ceil_divide(2 * m, LOAD_BYTES) * LOAD_BYTES // 2
    return launch.empty(n * height, "int16").reshape(n, height)


def quantised(
    launch: Launcher, packed: Array, steps: Array, noise: float, exact: Operator
) -> DeviceDense:
    """The 16-bit copy of `exact`, whose columns are the rows of `packed` times their `steps`."""
    copy = DeviceDense(launch, packed.T, Place.of(exact.model))
    return copy._changed(
        stored=dataclasses.replace(copy.stored, scales=copy._sent(steps)),
        model=ops.cast(exact.model, ops.single(exact.model)),
        shape=exact.shape,
        entries=exact.entries,
        noise=noise,
    )
