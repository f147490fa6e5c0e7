"""A column-major matrix, with its passes shared out over threads. A row-major A is held as Aᵀ."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterator

import numpy as np

from ..._arrays import Array, to_numpy
from ..._operators.base import Operator
from ..._operators.dense import Dense
from . import passes
from .sweeps import DenseColumns, SweptColumns
from .threads import in_parallel

#: A row-major matrix of up to this many entries is copied, so that a step can sweep its columns.
_COPIED = 2**19
#: OpenBLAS packs the operands of a product with more multiply-adds than this, which for a few
#: vectors takes longer than the product. A slab is sized for at least so many, to stay in cache.
_SLAB_WORK, _FEWEST_VECTORS = 10**6, 8
#: With fewer columns, the vectors would outweigh them.
_NARROWEST_SLAB = 64


def host(x: Array) -> np.ndarray:
    """A contiguous, aligned NumPy array, as the kernels need."""
    x = x if isinstance(x, np.ndarray) else to_numpy(x)
    return x if x.flags.c_contiguous and x.flags.aligned else np.array(x, order="C")


def aligned_zeros(size: int, dtype: np.dtype) -> np.ndarray:
    """Zeros that start on a cache line: a vector that straddles two costs double."""
    spare = np.zeros(size + 64, dtype)
    first = -spare.__array_interface__["data"][0] % 64 // spare.itemsize
    return spare[first : first + size]


def summed(
    task: Callable[[int, int, np.ndarray], None],
    count: int,
    entries: int,
    size: int,
    dtype: np.dtype,
) -> np.ndarray:
    """Run `task(start, stop, out)` in threads, each with its own `out`, and add those up."""

    def run(start: int, stop: int) -> np.ndarray:
        out = aligned_zeros(size, dtype)
        task(start, stop, out)
        return out

    return functools.reduce(np.add, in_parallel(run, count, entries))


class Sweeping(Operator):
    """An operator that has the one-pass step, if it is stored by column."""

    by_column = True

    @abc.abstractmethod
    def for_sweeps(self) -> "SweptColumns":
        """Its columns, as the step reads them."""


def can_sweep(operator: Operator) -> bool:
    """Whether it is stored by column, or a copy is cheap."""
    is_small = isinstance(operator, Dense) and 0 < operator.entries <= _COPIED
    return is_small or (isinstance(operator, Sweeping) and operator.by_column)


def swept_columns(operator: Operator) -> SweptColumns:
    if isinstance(operator, Sweeping) and operator.by_column:
        return operator.for_sweeps()
    assert isinstance(operator, Dense)
    n = operator.shape[1]
    return DenseColumns(host(to_numpy(operator.matrix).T), np.arange(n), np.ones(n))


@dataclasses.dataclass(frozen=True)
class ColumnMajor:
    """The `chosen` columns, each times a scale. `data[j]` is column j."""

    data: np.ndarray
    chosen: np.ndarray
    scales: np.ndarray
    length: int  #: the columns may be padded
    dtype: np.dtype  #: of the products

    @property
    def entries(self) -> int:
        return len(self.chosen) * self.length

    def some(self, index: np.ndarray) -> "ColumnMajor":
        return dataclasses.replace(self, chosen=self.chosen[index], scales=self.scales[index])

    def dots(self, v: np.ndarray) -> np.ndarray:
        out = np.empty(len(self.chosen), self.dtype)
        in_parallel(
            lambda a, b: passes.dots(self.data, self.chosen, a, b, v, out), len(out), self.entries
        )
        return np.multiply(out, self.scales, out=out, casting="same_kind")

    def combine(self, factors: np.ndarray) -> np.ndarray:
        """The columns with a zero factor are not read."""
        used = np.flatnonzero(factors != 0)
        chosen, factors = self.chosen[used], factors[used] * self.scales[used]
        return summed(
            lambda a, b, out: passes.combine(self.data, chosen, a, b, factors, out),
            *(len(used), len(used) * self.length, self.length, self.dtype),
        )

    # The same for a few vectors, in rows, by BLAS. All columns must be chosen, and none scaled.

    def _slabs(self, start: int, stop: int, vectors: int) -> Iterator[tuple[slice, np.ndarray]]:
        width = max(_NARROWEST_SLAB, _SLAB_WORK // (max(vectors, _FEWEST_VECTORS) * self.length))
        for left in range(start, stop, width):
            own = slice(left, min(left + width, stop))
            yield own, self.data[own].astype(self.dtype, copy=False)

    def many_dots(self, vectors: np.ndarray) -> np.ndarray:
        out, by_entry = np.empty((len(self.data), len(vectors)), self.dtype), host(vectors.T)

        def run(start: int, stop: int) -> None:
            for own, slab in self._slabs(start, stop, len(vectors)):
                np.matmul(slab, by_entry, out=out[own])

        in_parallel(run, len(self.data), self.entries)
        return host(out.T)

    def many_combinations(self, factors: np.ndarray) -> np.ndarray:
        def run(start: int, stop: int, out: np.ndarray) -> None:
            for own, slab in self._slabs(start, stop, len(factors)):
                out += (factors[:, own] @ slab).ravel()

        size = len(factors) * self.length
        return summed(run, len(self.data), self.entries, size, self.dtype).reshape(len(factors), -1)
