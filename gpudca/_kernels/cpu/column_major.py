"""A column-major matrix, with its passes shared out over threads. A row-major A is held as Aᵀ."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._arrays import Array, to_numpy
from ..._operators.base import Operator
from . import passes
from .threads import in_parallel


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

    def for_sweeps(self, residual: np.ndarray) -> tuple[np.ndarray, float]:
        """The residual as `sweep` takes it, and its unit."""
        aligned = aligned_zeros(len(residual), host(self.model).dtype)
        aligned[:] = residual
        return aligned, 1.0

    @abc.abstractmethod
    def sweep(self, start: int, stop: int, *others: Any) -> None:
        """`passes.column_sweep` on some of its columns, from the argument `residual` to `out`."""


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

    def sweep(self, start: int, stop: int, *others: Any) -> None:
        queue = np.empty(8, np.int64), np.empty(8)
        passes.column_sweep(self.data, self.chosen, start, stop, self.scales, *others, queue)
