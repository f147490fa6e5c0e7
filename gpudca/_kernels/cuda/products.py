"""The middle of a pDCAe trial on the device: from the residual to x⁺, and the parts of A x⁺."""

from typing import Any

from ..._arrays import Array, ops
from ..._operators.base import Operator
from ..._operators.centred import uncentred
from ..._operators.repeated import Repeated
from ..._operators.stored import Stored
from .column_major import LOAD_BYTES, ceil_divide
from .dense import DeviceDense
from .model import DeviceModel
from .source import SWEEP_THREADS, THREADS, assemble, instance

#: What a thread of `sweep` can hold without spilling: packs of columns, and bytes of the residual.
_PACKS, _RESIDUAL_BYTES = 8, 128
#: More columns at a time than this hide no more latency. Long ones share the traffic of their part.
_MOST_COLUMNS, LONG_COLUMNS = 4, 8
#: With fewer rounds to a block, its part of the product would outweigh its columns.
_FEWEST_ROUNDS = 2
#: It counts columns, though not entries, in 32 bits.
_MOST_FEATURES = 2**30
#: A launch, in seconds; and the bytes that a large GPU reads in a second.
LAUNCH_SECONDS, BANDWIDTH = 5e-6, 1.5e12


def on_device(operator: Operator) -> Operator:
    """With its vectors there too."""
    if isinstance(operator, Repeated):
        return operator.on(on_device(operator.base))
    if isinstance(operator, Stored):
        return operator.changed(model=operator.place.put(operator.model))
    return operator.with_vectors_on_device() if isinstance(operator, DeviceDense) else operator


class RealProducts:
    """An operator's products, on the model's real variables and rows."""

    def __init__(self, model: DeviceModel, operator: Operator) -> None:
        self._model, self._operator = model, operator
        self.dtype = ops.real_dtype(operator.model)

    def gradient(self, residual: Array) -> Array:
        model, xp = self._model, ops.namespace(residual)
        if model.width == 2:
            return ops.interleaved(self._operator.rmatvec(ops.paired(residual)))
        gradient = self._operator.rmatvec(residual)
        if model.intercepts:
            return xp.concat([xp.sum(residual.reshape(model.intercepts, -1), axis=1), gradient])
        return ops.packed(gradient)

    def predictor(self, x: Array) -> Array:
        if self._model.width == 2:
            return ops.interleaved(self._operator.matvec(ops.paired(x)))
        if not (intercepts := self._model.intercepts):
            return ops.packed(self._operator.matvec(x))
        z = self._operator.matvec(x[intercepts:]).reshape(intercepts, -1)
        return ops.packed((z + x[:intercepts, None]).reshape(-1))


class TwoProducts:
    """For any operator: its own two products, with the step and any centring between them."""

    part_count = 1

    def __init__(self, model: DeviceModel, operator: Operator, blocks: int) -> None:
        self._model, self._blocks, self.length = model, blocks, model.rows
        operator = uncentred(operator)[0] if centres_apart(model, operator) else operator
        self._products = RealProducts(model, operator)
        variables = model.intercepts + model.width * operator.shape[1]
        self._offset = model.launch.zeros(variables, self._products.dtype)
        self.model = self._offset
        #: The seconds of a trial; the products run even if the iteration has halted.
        self.seconds = 6 * LAUNCH_SECONDS + 2 * operator.entries * self.model.itemsize / BANDWIDTH
        self.idle_seconds = self.seconds

    def __call__(self, buffers: tuple[Any, ...], residual: Array, rows: Array) -> Array:
        """`rows` are those of the trials' buffer, as a matrix."""
        model = self._model
        if model.likelihood:  # `residual` then holds the change of the predictor
            rows[2] = model.coupled(rows[0] + residual)[0]
            residual = ops.cast(rows[2] - rows[1], residual.dtype)
        gradient = self._products.gradient(residual)
        source, name = assemble("iteration.cu", "sweep.cu"), instance("advance", gradient)
        model.launch(source, name, self._blocks, *buffers, gradient, self._offset)
        z = self._products.predictor(self._offset)
        if model.likelihood:
            rows[3] = model.coupled(rows[0] + z)[0]
        return z


def centres_apart(model: DeviceModel, operator: Operator) -> bool:
    """Whether the kernels take the columns' means off its products."""
    return uncentred(operator)[1] is not None and model.width == 1 and not model.likelihood


class Sweep:
    """For some columns of a matrix that is stored by column: one launch for both products."""

    def __init__(self, operator: DeviceDense) -> None:
        stored, self.model = operator.stored, operator.model
        self.length, self._launch = stored.length, stored.launch
        most = min(_PACKS, _RESIDUAL_BYTES // (stored.width * self.model.itemsize))
        if stored.length <= most * stored.width * SWEEP_THREADS:
            packs = min(
                most, 1 << (ceil_divide(stored.length, stored.width * THREADS) - 1).bit_length()
            )
            columns = min(_PACKS // packs, _MOST_COLUMNS)
            self._threads = 32 * ceil_divide(stored.length, 32 * packs * stored.width)
            self._name = instance("sweep", stored.data, self.model, packs, columns)
            per_block = columns * _FEWEST_ROUNDS
        else:
            self._threads, per_block = SWEEP_THREADS, LONG_COLUMNS
            self._name = instance("long_sweep", stored.data, self.model, LONG_COLUMNS)
        resident = stored.launch.multiprocessors * (SWEEP_THREADS // self._threads)
        self.part_count = min(resident, ceil_divide(operator.shape[1], per_block))
        self._parts = ops.empty(self.part_count * self.length, self.model)
        self._matrix = (stored.data, self.length, operator.chosen, stored.means, stored.scales)
        self.idle_seconds = 3 * LAUNCH_SECONDS
        self.seconds = self.idle_seconds + operator.entries * stored.data.itemsize / BANDWIDTH

    def __call__(self, buffers: tuple[Any, ...], residual: Array, rows: Array = None) -> Array:
        source, arguments = assemble("iteration.cu", "sweep.cu"), (*self._matrix, residual)
        self._launch(
            source,
            self._name,
            self.part_count,
            *buffers,
            *arguments,
            self._parts,
            threads=self._threads,
        )
        return self._parts


def can_sweep(model: DeviceModel, operator: Operator) -> bool:
    if not isinstance(operator, DeviceDense) or model.largest_group > 1 or model.likelihood:
        return False
    stored = operator.stored
    is_packed = stored.width == LOAD_BYTES // stored.data.itemsize
    return stored.by_column and is_packed and operator.shape[1] < _MOST_FEATURES
