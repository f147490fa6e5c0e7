"""Launches the kernels of `products.cu`, with enough threads for any shape of matrix."""

import dataclasses
from typing import Any

from ..._arrays import Array, ops
from .launcher import Launcher, blocks_for
from .source import TILE, assemble, instance

LOAD_BYTES = 16
#: Threads for each multiprocessor: enough loads in flight to keep its share of the bus busy.
_RESIDENT_THREADS = 1024
#: A thread loads at least this many packs, so that the parts stay small beside the matrix; and at
#: most this many, so that a sum in float32 stays short.
_FEWEST_LOADS, _MOST_LOADS = 16, 1024
#: From this many parts on, 4 or all 32 lanes of a warp share the sum of an entry.
_MANY_PARTS, _VERY_MANY_PARTS = 16, 1024


def ceil_divide(a: int, b: int) -> int:
    return -(-a // b)


def lanes_per_entry(parts: int) -> int:
    return 1 if parts < _MANY_PARTS else 4 if parts < _VERY_MANY_PARTS else 32


def add_parts(launch: Launcher, parts: Array, length: int, first_maximum: int) -> Array:
    count = parts.shape[0] // length
    if count == 1:
        return parts
    out, groups = ops.empty(length, parts), lanes_per_entry(count)
    arguments = (parts, count, length, groups, first_maximum, out)
    blocks = blocks_for(length * groups)
    launch(assemble("products.cu"), instance("add_parts", out), blocks, *arguments)
    return out


@dataclasses.dataclass(frozen=True)
class DeviceColumnMajor:
    """The memory of a matrix on the device: its columns if `by_column`, else its rows."""

    launch: Launcher
    data: Array  #: C-contiguous, a column in each row
    by_column: bool
    #: For each column, in float64: what is taken from its entries, and then their factor.
    means: Array
    scales: Array
    centred: bool = False

    @property
    def length(self) -> int:
        return int(self.data.shape[1])

    @property
    def width(self) -> int:
        """How many entries one load takes: a whole pack, if every column starts on one."""
        pack = LOAD_BYTES // int(self.data.itemsize)
        return pack if self.length % pack == 0 and ops.address(self.data) % LOAD_BYTES == 0 else 1

    def places(self, chosen: Array | None) -> tuple[Array, bool]:
        """The arguments `chosen` and `indexed` of a kernel."""
        return (self.launch.no_places, False) if chosen is None else (chosen, True)

    def _matrix(self, chosen: Array | None, count: int) -> tuple[Any, ...]:
        columns = (self.means, self.centred, self.scales)
        return self.data, self.length, count, *self.places(chosen), *columns

    def _run(self, kernel: str, v: Array, squares: bool, threads: int, *arguments: Any) -> None:
        name = instance(kernel, self.data, v, self.width, self.by_column, squares)
        self.launch(assemble("products.cu"), name, blocks_for(threads), *arguments)

    def _parts_wanted(self, threads: int) -> int:
        return ceil_divide(self.launch.multiprocessors * _RESIDENT_THREADS, threads)

    def sums(self, chosen: Array | None, v: Array, squares: bool = False) -> Array:
        """Each column's product with `v`. With `squares`, then each column's largest magnitude."""
        count = int((self.data if chosen is None else chosen).shape[0])
        packs = self.length // self.width
        lanes = min(32, 1 << (packs - 1).bit_length())
        loads = max(ceil_divide(packs, lanes * self._parts_wanted(count * lanes)), _FEWEST_LOADS)
        segment_length = loads * lanes * self.width
        segments, size = ceil_divide(self.length, segment_length), count * (1 + squares)
        parts = ops.empty(segments * size, v)
        arguments = (*self._matrix(chosen, count), v, lanes, segment_length, segments, parts)
        self._run("column_sums", v, squares, count * segments * lanes, *arguments)
        return add_parts(self.launch, parts, size, count)

    def combination(self, chosen: Array | None, factors: Array, squares: bool = False) -> Array:
        """The sum of the columns times `factors`. With `squares`, then each row's largest."""
        count, packs = int(factors.shape[0]), self.length // self.width
        share = min(max(ceil_divide(count, self._parts_wanted(packs)), _FEWEST_LOADS), _MOST_LOADS)
        size, shares = self.length * (1 + squares), ceil_divide(count, share)
        parts = ops.empty(shares * size, factors)
        arguments = (*self._matrix(chosen, count), factors, share, parts)
        self._run("column_combination", factors, squares, shares * packs, *arguments)
        return add_parts(self.launch, parts, size, self.length)

    def copy_columns(
        self, chosen: Array | None, rows: range, weights: Array | None, out: Array
    ) -> None:
        """Some rows of the columns, into the rows of `out`, which zeros fill up."""
        count, height = (int(size) for size in out.shape)
        weighting = (self.means if weights is None else weights, weights is not None)
        arguments = (*self._matrix(chosen, count), *weighting, rows.start, rows.stop, height, out)
        name = instance("copy_columns", self.data, out, self.by_column)
        tiles = ceil_divide(count, TILE) * ceil_divide(height, TILE)
        self.launch(assemble("products.cu"), name, tiles, *arguments)
