"""The middle of a pDCAe trial on the device: from the residual to x⁺, and the parts of A x⁺."""

from typing import Any

from ..._arrays import ops
from ..._arrays.ops import Array
from ..._operators.base import Operator
from ..._operators.centred import uncentred
from .dense import DeviceDense
from .launcher import Launcher
from .lines import LOAD_BYTES, ceil_divide
from .source import SWEEP_THREADS, THREADS, assemble, instance

#: What a thread of `sweep` can hold without spilling: packs of columns, and bytes of the residual.
_PACKS, _RESIDUAL_BYTES = 8, 128
#: More columns at a time than this hide no more latency.
_MOST_COLUMNS = 4
#: With fewer rounds to a block, its part of the product would outweigh its columns.
_FEWEST_ROUNDS = 2
#: It counts columns, though not entries, in 32 bits.
_MOST_FEATURES = 2**30
#: A launch, in seconds; and the bytes that a large GPU reads in a second.
LAUNCH_SECONDS, BANDWIDTH = 5e-6, 1.5e12


class TwoProducts:
    """For any operator: its own two products, with the step and any centring between them."""

    def __init__(self, launch: Launcher, operator: Operator, blocks: int) -> None:
        self.launch, self.blocks = launch, blocks
        operator, self.means = uncentred(operator)
        self.length = operator.shape[0]
        if isinstance(operator, DeviceDense):
            operator = operator.with_vectors_on_device()
        self.operator, self.model, self.part_count = operator, operator.model, 1
        self.offset = ops.full(operator.shape[1], 0, self.model)
        #: The seconds of a trial; the products run even if the iteration has halted.
        self.seconds = 6 * LAUNCH_SECONDS + 2 * operator.entries * self.model.itemsize / BANDWIDTH
        self.idle_seconds = self.seconds

    def __call__(self, buffers: tuple[Any, ...], residual: Array) -> Array:
        gradient = ops.packed(self.operator.rmatvec(residual))
        source, name = assemble("iteration.cu", "sweep.cu"), instance("advance", gradient)
        self.launch(source, name, self.blocks, *buffers, gradient, self.offset)
        return ops.packed(self.operator.matvec(self.offset))


class Sweep:
    """For columns that a block can hold in its registers: one read of each."""

    means = None

    def __init__(self, operator: DeviceDense, packs: int) -> None:
        lines, self.operator = operator.lines, operator
        self.model = operator.with_vectors_on_device().model
        self.length, columns = lines.length, min(_PACKS // packs, _MOST_COLUMNS)
        self.threads = 32 * ceil_divide(lines.length, 32 * packs * lines.width)
        resident = lines.launch.multiprocessors * (SWEEP_THREADS // self.threads)
        self.part_count = min(resident, ceil_divide(operator.shape[1], columns * _FEWEST_ROUNDS))
        self._parts = ops.empty(self.part_count * self.length, self.model)
        self._name = instance("sweep", lines.data, self.model, packs, columns)
        self._source = assemble("iteration.cu", "sweep.cu")
        self.idle_seconds = 3 * LAUNCH_SECONDS
        self.seconds = self.idle_seconds + operator.entries * lines.data.itemsize / BANDWIDTH

    def __call__(self, buffers: tuple[Any, ...], residual: Array) -> Array:
        lines = self.operator.lines
        places = lines.places(self.operator.chosen)
        matrix = (lines.data, self.length, *places, lines.means, lines.scales)
        arguments = (*buffers, *matrix, residual, self._parts)
        lines.launch(self._source, self._name, self.part_count, *arguments, threads=self.threads)
        return self._parts


def products_for(launch: Launcher, operator: Operator, blocks: int) -> Sweep | TwoProducts:
    if isinstance(operator, DeviceDense) and (lines := operator.lines).by_column:
        width = LOAD_BYTES // lines.data.itemsize
        most = min(_PACKS, _RESIDUAL_BYTES // (width * operator.model.itemsize))
        fits = lines.length <= most * width * SWEEP_THREADS and operator.shape[1] < _MOST_FEATURES
        if fits and lines.width == width:
            needed = ceil_divide(lines.length, width * THREADS)
            return Sweep(operator, min(most, 1 << (needed - 1).bit_length()))
    return TwoProducts(launch, operator, blocks)
