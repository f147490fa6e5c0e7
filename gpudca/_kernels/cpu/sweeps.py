"""The middle of a pDCAe step: both products and the prox, from one read of each column."""

import abc
from typing import ClassVar

import numpy as np

from ..._arrays import Array, Record
from ..quantisation import LEVELS
from .compiler.elementary import ROUNDER
from .passes import four, pick
from .primitives import bits_of, dot_and_add

#: Below this, float32 has too few digits to divide by.
_SMALLEST_UNIT = 1e-30
#: Columns wait to be added four at a time, so at most seven do. A row is two lines of the cache.
_QUEUE = 16


class StepPlan(Record):
    """x⁺ⱼ = shrink(centreⱼ − stepⱼ·gradientⱼ, thresholdⱼ), for the gradient at a `residual`.

    Each part of the columns adds its share of A(x⁺ − anchor) to its own row of `products`.
    """

    def __init__(self, anchor: Array, positive: bool, residual: Array, products: Array) -> None:
        self.anchor, self.positive, self.residual = anchor, positive, residual
        self.centres, self.steps, self.thresholds, self.new = np.empty((4, len(anchor)))
        self.products = products
        #: For each part: the columns that wait to be added, and their factors.
        self.waiting = np.empty((len(products), _QUEUE), np.int64)
        self.factors = np.empty((len(products), _QUEUE))

    def advanced(self, j: int, gradient: float) -> float:
        v, threshold = self.centres[j] - self.steps[j] * gradient, self.thresholds[j]
        if v < -threshold and not self.positive:
            return float(v + threshold)
        return 0.0 if v <= threshold else float(v - threshold)  # NaN stays NaN


class SweptColumns(Record, abc.ABC):
    #: That of `StepPlan.residual`, if it is not that of the products.
    residual_dtype: ClassVar[type | None] = None

    def take_residual(self, out: Array, residual: Array) -> float:
        """Returns the unit that `out` then has."""
        out[:] = residual
        return 1.0

    @abc.abstractmethod
    def sweep(self, start: int, stop: int, plan: StepPlan, part: int) -> None:
        """Dot each of these columns with the residual, threshold, and add it to the product."""


class DenseColumns(SweptColumns):
    """As `ColumnMajor` has them."""

    def __init__(self, data: Array, chosen: Array, scales: Array) -> None:
        self.data, self.chosen, self.scales = data, chosen, scales

    def sweep(self, start: int, stop: int, plan: StepPlan, part: int) -> None:
        columns, chosen, scales, residual = self.data, self.chosen, self.scales, plan.residual
        waiting, factors, out = plan.waiting[part], plan.factors[part], plan.products[part]
        new, anchor, count, m = plan.new, plan.anchor, 0, len(residual)
        for k in range(start, stop, 4):
            reads = four(chosen, k, stop)
            if count >= 4:
                adds, each = four(waiting, 0, 4), four(factors, 0, 4)
                found = dot_and_add(columns, reads, residual, adds, each, out, m)
                count -= 4
                for q in range(count):
                    waiting[q], factors[q] = waiting[q + 4], factors[q + 4]
            else:
                found = dot_and_add(columns, reads, residual, (), (), out, m)
            for q in range(min(4, stop - k)):
                j = k + q
                new[j] = plan.advanced(j, scales[j] * pick(found, q))
                if new[j] != anchor[j]:
                    waiting[count], factors[count] = chosen[j], scales[j] * (new[j] - anchor[j])
                    count += 1
        for q in range(count):
            dot_and_add(columns, (), out, (waiting[q],), (factors[q],), out, m)


class RoundedColumns(DenseColumns):
    """In 16 bits. The residual is rounded like them, so that the dots are of whole numbers."""

    residual_dtype = np.int16

    def take_residual(self, out: Array, residual: Array) -> float:
        unit = max(abs(residual).max(initial=0.0) / LEVELS, _SMALLEST_UNIT)  # but NaN stays
        gain = 1 / unit
        for i in range(len(out)):
            out[i] = bits_of(residual[i] * gain + ROUNDER) & 0xFFFF
        return float(unit)
