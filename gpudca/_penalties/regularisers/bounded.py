"""The regulariser of a penalty with bounds on the coefficients."""

import math
from typing import Any, Self

import numpy as np

from ..._arrays import Array, checks, labelled, like, ops, to_numpy
from ..kinds.separable import SeparablePenalty
from ..kinds.thresholded import Thresholded
from .sparse import SparseRegulariser


def checked_bounds(bounds: Any, size: int, names: list[Any] | None = None) -> np.ndarray:
    """The low and the high bound of each feature, as two rows."""
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise TypeError(f"bounds must be a pair (low, high), got {bounds!r}.")
    rows = np.empty((2, size))
    for row, given, sign, name in zip(rows, bounds, (-1, 1), ("low", "high"), strict=True):
        given = labelled.aligned("bounds", given, names)
        given = checks.as_array("bounds", sign * math.inf if given is None else given)
        given = checks.vector("bounds", given, size, "feature") if given.ndim else given
        row[:] = to_numpy(checks.real("bounds", given))
        for j in np.flatnonzero(~(sign * row >= 0))[:1]:
            raise ValueError(
                f"bounds must allow zero, where a sparse fit has most coefficients, but {name} is "
                f"{row[j]} for feature {j}; shift that feature's coefficient into the offset."
            )
    return rows


def rounded_inwards(bounds: np.ndarray, precision: str) -> np.ndarray:
    """Towards zero, so that an x of that precision can lie on them."""
    with np.errstate(over="ignore"):
        rounded = bounds.astype(precision)
    return np.where(abs(rounded) > abs(bounds), np.nextafter(rounded, 0), rounded)


class BoundedRegulariser(SparseRegulariser):
    is_plain = False

    def __init__(self, penalty: Thresholded, ridge: float, low: Array, high: Array) -> None:
        super().__init__(penalty, ridge)
        self.low, self.high = low, high

    @classmethod
    def of(cls, penalty: Thresholded, ridge: float, bounds: np.ndarray, precision: str) -> Self:
        low, high = rounded_inwards(bounds, precision)
        return cls(penalty, ridge, np.zeros_like(low) if penalty.positive else low, high)

    def _around(self, penalty: Thresholded) -> Self:
        return type(self)(penalty, self.ridge, self.low, self.high)

    def _with_box(self, low: Array, high: Array) -> Self:
        other = self._changed()
        other.low, other.high = low, high
        return other

    def like(self, model: Array) -> Self:
        return super().like(model)._with_box(like(self.low, model), like(self.high, model))

    def restricted(self, index: Array) -> Self:
        box = (ops.take(self.low, index), ops.take(self.high, index))
        return super().restricted(index)._with_box(*box)

    def box(self) -> tuple[Array, Array]:
        return self.low, self.high

    def _clipped(self, v: Array) -> Array:
        return ops.at_most(ops.at_least(v, self.low), self.high)

    def feasible(self, x: Array) -> Array:
        return self._clipped(super().feasible(x))

    def _convex_prox(self, v: Array, step: Array) -> Array:
        return self._clipped(super()._convex_prox(v, step))

    def _prox(self, v: Array, step: float) -> Array:
        """The better of the free prox and the soft threshold, each clipped; or zero."""
        assert isinstance(self.penalty, SeparablePenalty), "GIST is refused for the others"
        xp, best = ops.namespace(v), 0 * v
        for free in (super()._convex_prox(v, step), super()._prox(v, step)):
            x = self._clipped(free)
            gain = (x - best) * (v - 0.5 * (x + best))
            best = xp.where(gain > step * (self.terms(x) - self.terms(best)), x, best)
        return best

    def _allowed(self, gradient: Array) -> Array:
        """`gradient`, but zero where a bound at zero blocks the way down."""
        is_open = ((gradient < 0) & (self.high > 0)) | ((gradient > 0) & (self.low < 0))
        return gradient * ops.cast(is_open, gradient.dtype)

    def _at_zero(self, gradient: Array) -> Array:
        return abs(self._allowed(gradient)) - self.thresholds

    def _on_support(self, x: Array, slope: Array) -> Array:
        xp = ops.namespace(x)
        return xp.where(x >= self.high, slope, xp.where(x <= self.low, -slope, abs(slope)))

    def first_lam(self, gradient: Array, curvature: float = 1.0) -> float:
        return super().first_lam(self._allowed(gradient))
