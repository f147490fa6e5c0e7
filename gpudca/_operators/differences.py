"""Forward differences along each axis of an array, with no wrap-around."""

import math

from .._arrays import Array, ops
from .base import Operator


class Differences(Operator):
    """The rows are one array of the same shape for each axis, whose last slice along it is zero."""

    has_columns = False

    def __init__(self, dims: tuple[int, ...], model: Array) -> None:
        size = math.prod(dims)
        self.dims, self.model = dims, model
        self.shape, self.entries = (len(dims) * size, size), 2 * len(dims) * size
        #: A bound on λ_max(AᴴA).
        self.squared_norm = 4.0 * len(dims)
        #: For each axis: all slices along it but the last, and all but the first.
        self._parts = [
            tuple((*[slice(None)] * axis, part, ...) for part in (slice(n - 1), slice(1, n)))
            for axis, n in enumerate(dims)
        ]

    def matvec(self, x: Array) -> Array:
        xp = ops.namespace(x)
        z = xp.reshape(ops.full(self.shape[0], 0, x), (len(self.dims), *self.dims))
        x = xp.reshape(x, self.dims)
        for axis, (low, high) in enumerate(self._parts):
            z[axis, *low] = x[high] - x[low]
        return xp.reshape(z, (-1,))

    def rmatvec(self, r: Array) -> Array:
        xp = ops.namespace(r)
        x = xp.reshape(ops.full(self.shape[1], 0, r), self.dims)
        r = xp.reshape(r, (len(self.dims), *self.dims))
        for axis, (low, high) in enumerate(self._parts):
            x[high] += r[axis, *low]
            x[low] -= r[axis, *low]
        return xp.reshape(x, (-1,))
