"""A dense matrix on a GPU. Its vectors may live there too, or on the host."""

import copy
import dataclasses
from typing import Any, Self

import numpy as np

from ..._arrays import linalg, memory, ops
from ..._arrays.lazy import lazy
from ..._arrays.ops import Array
from ..._arrays.place import Place, to_numpy
from ..._operators.base import Operator
from ..quantisation import levels
from .launcher import Launcher
from .lines import LOAD_BYTES, Lines, ceil_divide

#: The copies behind a Gram matrix take at most this share of A's entries, or this many.
_GRAM_SHARE, _GRAM_FLOOR = 1 / 16, 2**18


class DeviceDense(Operator):
    """A subset of its columns is a list of places, never a copy."""

    def __init__(self, launch: Launcher, matrix: Array, vectors: Place) -> None:
        by_column, (m, n) = linalg.is_column_major(matrix), matrix.shape
        wide = ops.namespace(matrix).float64
        means, scales = (ops.full(n, value, matrix, wide) for value in (0, 1))
        self.lines = Lines(launch, matrix.T if by_column else matrix, by_column, means, scales)
        self.shape, self.entries = (m, n), m * n
        self.model = vectors.put(np.zeros(0), ops.precision(matrix.dtype))
        #: The columns in use, among the vectors; None for all.
        self.index: Array | None = None
        self._peaks: Array | None = None

    def _changed(self, **attributes: Any) -> Self:
        other = copy.copy(self)
        vars(other).update(attributes)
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
        return self.lines.launch.place

    def with_vectors_on_device(self) -> Self:
        model = ops.empty(
            0, self.lines.data, getattr(self._place.xp, ops.precision(self.model.dtype))
        )
        return self._changed(model=model, **({} if self.index is None else {"index": self.chosen}))

    def _sent(self, v: Array, size: int = 0) -> Array:
        """`v` as a kernel needs it: on the device, contiguous, aligned, and filled up to `size`."""
        if v.shape[0] < size:
            v = ops.namespace(v).concat([v, ops.full(size - v.shape[0], 0, v)])
        v = ops.packed(self._place.put(v))
        return ops.copy(v) if ops.address(v) % LOAD_BYTES else v

    def _delivered(self, v: Array) -> Array:
        return Place.of(self.model).put(v)

    def matvec(self, x: Array) -> Array:
        lines = self.lines
        if lines.by_column:
            return self._delivered(lines.combination(self.chosen, self._sent(x))[: self.shape[0]])
        whole = x if self.index is None else ops.scatter(x, self.index, lines.length)
        return self._delivered(lines.sums(None, self._sent(whole)))

    def rmatvec(self, r: Array) -> Array:
        lines = self.lines
        if lines.by_column:
            return self._delivered(lines.sums(self.chosen, self._sent(r, lines.length)))
        whole = self._delivered(lines.combination(None, self._sent(r)))
        return whole if self.index is None else ops.take(whole, self.index)

    def _for_the_library(self, vectors: Array) -> tuple[Array, Array, Array] | None:
        """The matrix, its means and `vectors` on the device, if the library can multiply them."""
        lines, vectors = self.lines, self._place.put(vectors)
        if lines.data.dtype != vectors.dtype:
            return None
        matrix, means = lines.data.T if lines.by_column else lines.data, lines.means
        if self.chosen is not None:
            matrix, means = linalg.gather_columns(matrix, self.chosen), means[self.chosen]
        return matrix, ops.cast(means, vectors.dtype), vectors

    def matmat(self, xs: Array) -> Array:
        if (found := self._for_the_library(xs)) is None:
            return super().matmat(xs)
        matrix, means, xs = found
        products = xs @ matrix.T
        return self._delivered(products - (xs @ means)[:, None] if self.lines.centred else products)

    def rmatmat(self, rs: Array) -> Array:
        if (found := self._for_the_library(rs)) is None:
            return super().rmatmat(rs)
        matrix, means, rs = found
        products = rs @ matrix
        if self.lines.centred:
            products = products - ops.namespace(rs).sum(rs, axis=1)[:, None] * means
        return self._delivered(products)

    def columns(self, index: Array) -> Self:
        return self._changed(index=index if self.index is None else ops.take(self.index, index))

    def widened(self) -> Self:
        return self._changed(model=ops.widen(self.model))

    def joined(self, other: Operator) -> Self:
        assert isinstance(other, DeviceDense)
        return self._changed(index=ops.namespace(self.index).concat([self.index, other.index]))

    def shifted(self, means: Array) -> Self:
        means = self._place.put(means, "float64")
        means = self.lines.means + means if self.lines.centred else means
        return self._changed(lines=dataclasses.replace(self.lines, means=means, centred=True))

    def square_sums(self, weights: Array | None, means: Array | None) -> Array:
        """It also finds each column's largest entry, which `compressed` needs."""
        assert self.index is None
        lines, (m, n) = (self if means is None else self.shifted(means)).lines, self.shape
        if weights is None:
            weights = ops.full(m, 1, lines.scales)
        weights = self._sent(ops.widen(weights))
        both = (lines.sums if lines.by_column else lines.combination)(None, weights, squares=True)
        both = self._delivered(both)
        self._peaks = both[n:]
        return ops.cast(both[:n], self.model.dtype)

    def gram(self, other: Operator, weights: Array | None) -> np.ndarray:
        assert isinstance(other, DeviceDense)
        lines, m = self.lines, self.shape[0]
        if weights is not None:
            weights = self._sent(ops.widen(weights))
        room = max(_GRAM_SHARE * m * int(lines.scales.shape[0]), _GRAM_FLOOR)
        height, total = max(1, int(room / (self.shape[1] + other.shape[1]))), None
        for top in range(0, m, height):
            rows = range(top, min(top + height, m))
            product = self._copy(rows, None) @ other._copy(rows, weights).T
            total = product if total is None else total + product
        return to_numpy(total)

    def _copy(self, rows: range, weights: Array | None) -> Array:
        out = ops.empty(self.shape[1] * len(rows), self.lines.scales).reshape(-1, len(rows))
        self.lines.copy_columns(self.chosen, rows, weights, out)
        return out

    def compressed(self, means: Array | None, spreads: Array) -> Self | None:
        assert means is None, "`shifted` has taken them"
        assert self._peaks is not None
        (m, n), lines = self.shape, self.lines
        if 3 * self.entries > (memory.free_bytes(self._place) or np.inf):  # half as much to spare
            return None
        steps, gains, noise = levels(self._peaks, ops.cast(spreads, self._peaks.dtype))
        height = ceil_divide(2 * m, LOAD_BYTES) * LOAD_BYTES // 2
        packed = ops.empty(n * height, lines.data, self._place.xp.int16).reshape(n, height)
        rounding = dataclasses.replace(lines, scales=self._sent(gains))
        rounding.copy_columns(None, range(m), None, packed)
        rough = Lines(lines.launch, packed, True, lines.means, self._sent(steps))
        return self._changed(
            lines=rough, model=ops.cast(self.model, ops.single(self.model)), noise=noise
        )
