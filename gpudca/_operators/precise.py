"""Products of a single-precision matrix that are summed in double precision, and rounded once."""

from .._arrays import ops
from .._arrays.ops import Array
from .base import Operator


class Precise(Operator):
    """Its errors grow neither with the length of a sum, nor with what centring cancels."""

    def __init__(self, narrow: Operator, wide: Operator) -> None:
        self._narrow, self._wide = narrow, wide
        self.shape, self.model, self.entries = narrow.shape, narrow.model, narrow.entries
        self.has_columns = narrow.has_columns

    def _widen(self, v: Array) -> Array:
        return ops.cast(v, self._wide.model.dtype)

    def _round(self, v: Array) -> Array:
        return ops.cast(v, self.model.dtype)

    def matvec(self, x: Array) -> Array:
        return self._round(self._wide.matvec(self._widen(x)))

    def rmatvec(self, r: Array) -> Array:
        return self._round(self._wide.rmatvec(self._widen(r)))

    def matmat(self, xs: Array) -> Array:
        return self._round(self._wide.matmat(self._widen(xs)))

    def rmatmat(self, rs: Array) -> Array:
        return self._round(self._wide.rmatmat(self._widen(rs)))

    def least_squares(self, x: Array, target: Array, weights: Array | None) -> tuple[Array, Array]:
        weights = None if weights is None else ops.widen(weights)
        z, gradient = self._wide.least_squares(self._widen(x), self._widen(target), weights)
        return self._round(z), self._round(gradient)

    def rmatvec_and_sum(self, r: Array) -> tuple[Array, Array]:
        gradient, total = self._wide.rmatvec_and_sum(self._widen(r))
        return self._round(gradient), ops.cast(total, r.dtype)

    def columns(self, index: Array) -> Operator:
        return self._narrow.columns(index)

    def agreed(self, v: Array) -> Array:
        return self._narrow.agreed(v)


def precise(operator: Operator) -> Operator:
    if not ops.is_single(operator.model):
        return operator
    wide = operator.widened()
    return operator if wide.model.dtype == operator.model.dtype else Precise(operator, wide)
