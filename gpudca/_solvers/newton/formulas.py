"""A penalty's formulas, on any of its features."""

import math

import numpy as np

from ..._arrays.formula import apply
from ..._arrays.ops import Array
from ..._arrays.record import Record
from ..._penalties.kinds.thresholded import Coupling
from ..._penalties.regularisers.sparse import SparseRegulariser

_BY_NORM, _BY_RANK = int(Coupling.NORM), int(Coupling.RANK)


class PenaltyFormulas(Record):
    """For vectors of up to `room` entries. Only if it `is_traced` can it be compiled."""

    def __init__(self, penalty: SparseRegulariser, room: int, is_traced: bool) -> None:
        self.lam = float(penalty.lam)
        #: False while the concave part is left out.
        self.is_concave = penalty.is_concave
        #: How many coefficients may leave zero at no cost.
        self.free_count, self._coupling = penalty.free_count, int(penalty.coupling)
        self._terms = penalty.formula(SparseRegulariser.terms, is_traced)
        self._subgradient = penalty.formula(SparseRegulariser.subgradient, is_traced)
        self._lams, self._shares = np.zeros((2, room))

    def _inputs(self, weights: Array, x: Array) -> tuple[Array, Array, Array]:
        lams, shares = self._lams[: len(x)], self._shares[: len(x)]
        lams[:] = self.lam * weights
        if self._coupling:
            shares[:] = weights * abs(x)
        if self._coupling == _BY_NORM and shares @ shares > 0:
            shares /= math.sqrt(shares @ shares)
        if self._coupling == _BY_RANK:
            for _ in range(min(self.free_count, len(x))):
                shares[shares.argmax()] = -1.0
            shares[:] = shares < 0
        return lams, x, shares

    def terms(self, out: Array, weights: Array, x: Array) -> None:
        """What each entry adds to the whole penalty, without the ridge term."""
        apply(self._terms, self._inputs(weights, x), (out,))

    def subgradient(self, out: Array, weights: Array, x: Array) -> None:
        """Of the concave part."""
        if self.is_concave:
            apply(self._subgradient, self._inputs(weights, x), (out,))
        else:
            out[:] = 0.0
