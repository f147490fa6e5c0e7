"""What the host solver knows of each feature, and the penalty's formulas on those features."""

import math

import numpy as np

from ..._arrays import Array, Record, blas
from ..._arrays.formula import apply
from ..._penalties.kinds.thresholded import Coupling
from ..._penalties.regularisers.sparse import SparseRegulariser

_BY_NORM, _BY_RANK = int(Coupling.NORM), int(Coupling.RANK)
#: A search for a threshold stops after this many halvings, which only ties outlast.
_HALVINGS = 40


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


class Features(Record):
    """The first `size` entries of each row of `table` are in use."""

    ROWS = 7

    def __init__(self, room: int, rows: int = ROWS) -> None:
        self.size, self.table = 0, np.zeros((rows, room))
        #: In a group, only the first feature has the weight, but all have the threshold.
        self.weights, self.thresholds = self.table[:2]
        #: What a violation is divided by; the root of the curvature, or zero for an idle feature.
        self.scales, self.lengths = self.table[2:4]
        #: The bounds, which always allow zero.
        self.lows, self.highs = self.table[4:6]
        #: The ridge term's curvature, which an intercept is free of.
        self.ridges = self.table[6]
        #: Another thread sets it to end the work on these features; see `halting.py`.
        self.halt = np.zeros(1)

    @property
    def is_halted(self) -> bool:
        return self.halt[0] > 0


class Grouped(Features):
    """Features in groups, which may be groups of one.

    A point has `width` rows, and a group holds its features' entries in all of them.
    """

    def __init__(self, room: int, width: int, penalty: PenaltyFormulas, groups: int) -> None:
        """`groups` bounds the labels in `member`. With zero, each feature is on its own."""
        super().__init__(room)
        self.penalty, self.member = penalty, np.zeros(room, np.int64)
        self._totals = np.empty(groups)
        #: The length of each feature's group and the penalty's slope there, after `find_slopes`.
        self.sizes, self.slopes, self._spare = np.empty((3, room))
        self._gradient = np.empty((width, room))

    def pool(self, values: Array) -> None:
        if len(self._totals):
            blas.pool(values, self.member[: len(values)], self._totals)

    def dots(self, out: Array, a: Array, b: Array) -> None:
        """Each feature gets the inner product over its group."""
        out[:] = 0.0
        for row in range(len(a)):
            out += a[row] * b[row]
        self.pool(out)

    def norms(self, out: Array, v: Array) -> None:
        self.dots(out, v, v)
        out[:] = np.sqrt(out)

    def slopes_at(self, out: Array, sizes: Array) -> None:
        self.penalty.subgradient(out, self.weights[: self.size], sizes)
        self.pool(out)
        out[:] = self.thresholds[: self.size] - out

    def find_slopes(self, x: Array) -> None:
        self.norms(self.sizes[: self.size], x)
        self.slopes_at(self.slopes[: self.size], self.sizes[: self.size])

    def value(self, x: Array) -> float:
        """The penalty, with the ridge term."""
        k, penalty = self.size, self.penalty
        terms = self._spare[:k]
        self.norms(terms, x)
        if penalty.is_concave:
            penalty.terms(terms, self.weights[:k], terms)
        else:
            terms *= np.where((self.weights[:k] > 0) & (terms > 0), self.thresholds[:k], 0.0)
        return terms.sum() + 0.5 * (self.ridges[:k] * x * x).sum()

    def whole_gradient(self, x: Array, gradient: Array) -> Array:
        """With the penalty's added where it has one, and zero where a bound blocks the way down."""
        k = self.size
        whole, sizes = self._gradient[:, :k], self.sizes[:k]
        self.find_slopes(x)
        self._spare[:k] = self.ridges[:k] + np.where(sizes > 0, self.slopes[:k] / sizes, 0.0)
        whole[:] = gradient + self._spare[:k] * x
        is_blocked = np.where(whole > 0, x <= self.lows[:k], x >= self.highs[:k])
        whole[:] = np.where(is_blocked, 0.0, whole)
        return whole

    def violations(self, x: Array, gradient: Array) -> Array:
        """Below zero for a zero with room to spare. The next call overwrites them."""
        k, whole = self.size, self.whole_gradient(x, gradient)
        found = self._spare[:k]
        self.norms(found, whole)
        found -= np.where(self.sizes[:k] > 0, 0.0, self.thresholds[:k])
        return found

    def kkt(self, x: Array, gradient: Array) -> float:
        return (self.violations(x, gradient) / self.scales[: self.size]).max(initial=0.0)

    def dual_norms(self, out: Array, gradient: Array, slack: Array) -> None:
        """On zeros: the most that they can be, where `gradient` may be off by `slack`."""
        k = self.size
        most = self._gradient[:, :k]
        up = np.where(self.highs[:k] > 0, slack - gradient, 0.0)
        down = np.where(self.lows[:k] < 0, slack + gradient, 0.0)
        most[:] = np.maximum(np.maximum(up, down), 0.0)
        self.norms(out, most)


def threshold_for(scores: Array, most: int) -> float:
    """A score that between half of `most` and `most` exceed, or more if they tie."""
    if len(scores) <= most:
        return -math.inf
    low, high, threshold = scores.min(initial=math.inf), scores.max(initial=-math.inf), -math.inf
    for _ in range(_HALVINGS):
        middle = 0.5 * (low + high)
        count = np.count_nonzero(scores > middle)
        if count > most:
            low = threshold = middle
        elif 2 * count < most:
            high = middle
        else:
            return middle
    return threshold
