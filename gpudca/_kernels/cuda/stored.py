"""A matrix that a GPU cannot hold as floats. The iterations then read a 16-bit copy there.

The copy is of all columns if they fit, and else of one working set at a time. The exact products
are done where the matrix is stored.
"""

from typing import Any

from ..._arrays import Array, memory, ops, to_numpy
from ..._operators.base import Operator
from ..._operators.stored import Stored
from ..quantisation import levels
from .dense import empty_levels, quantised
from .launcher import launcher_for

#: A piece and its temporaries take about this many bytes for each entry, on its way to 16 bits.
_BYTES_IN_TRANSIT = 64
#: Larger pieces gain nothing more from the bus.
_LARGEST_PIECE = 2**23
#: The kernels keep up to this many vectors in double precision, for the rows and for the columns.
_VECTORS = 40


class DeviceStored(Stored):
    #: Of a low-precision form: each column's step between levels, and its inverse.
    _levels: tuple[Array, Array] | None = None

    @classmethod
    def of(cls, operator: Stored, **attributes: Any) -> "DeviceStored":
        need, free = 8 * _VECTORS * sum(operator.shape), memory.free_bytes(operator.place)
        if free is not None and need > free:
            sizes = map(memory.size_text, (operator.entries * operator._itemsize, need))
            text = "A takes {} and can stay on the host, but its vectors need {}".format(*sizes)
            raise memory.too_large(operator.place, text)
        other = object.__new__(cls)
        vars(other).update(vars(operator), **attributes)
        return other

    def _piece_entries(self) -> int:
        free = memory.free_bytes(self.place) or 0
        return max(1, min(free // _BYTES_IN_TRANSIT, _LARGEST_PIECE))

    def compressed(self, means: Array | None, spreads: Array) -> Operator | None:
        assert means is None, "`shifted` has taken them"
        xp, peaks = (
            self.place.xp,
            launcher_for(self.place).zeros(self.shape[1], self.place.xp.float64),
        )
        for _, columns, piece in self.pieces(self._piece_entries()):
            peaks[columns] = xp.maximum(peaks[columns], xp.max(abs(piece), axis=0))
        del piece
        steps, gains, noise = levels(to_numpy(peaks), to_numpy(ops.widen(spreads)))
        single = ops.cast(self.model, ops.single(self.model))
        return self.changed(_levels=(steps, gains), noise=noise, model=single)._in_16_bits()

    def columns(self, index: Array) -> Operator:
        if self._levels is None:
            return super().columns(index)
        steps, gains = (v[to_numpy(index)] for v in self._levels)
        return self._subset(index).changed(_levels=(steps, gains))._in_16_bits()

    def low_precision_columns(self, index: Array) -> Operator:
        return super().low_precision_columns(index) if self._levels is None else self.columns(index)

    def _in_16_bits(self) -> Operator:
        """On the device. If there is no room for that, it stays as it is."""
        assert self._levels is not None
        if not memory.has_room(self.place, 2 * self.entries):
            return self
        launch, xp, (steps, gains) = launcher_for(self.place), self.place.xp, self._levels
        packed, gains = empty_levels(launch, *self.shape), self.place.put(gains)
        packed[:, self.shape[0] :] = 0
        for rows, columns, piece in self.pieces(self._piece_entries()):
            packed[columns, rows] = ops.cast(xp.round(piece * gains[columns]), xp.int16).T
        return quantised(launch, packed, steps, self.noise, self)
