"""Which zero should enter: the strongest violator, or a column that is worth a jump."""

import math

import numpy as np

from ...._arrays import Array, Record, blas
from ..features import Features, threshold_for
from .support import Moves, Support

#: A feature stays a candidate while its gradient is this share of what it must pay.
_NEAR = 0.95
#: More would go stale before their turn. But a free coefficient is chosen among all.
_MOST = 256
#: Those that have left are taken out of the list once only this share remains.
_REMAINING = 0.6
#: A jump is tried from up to this many nonzeros.
_MOST_NONZEROS = 64
#: On all columns, if they are this few and make this few pairs with those; else on the candidates.
_MOST_COLUMNS, _MOST_PAIRS = 1024, 2**13
#: The root of the rounding: below it, a free coefficient would fit noise.
ROOT_ROUNDING = 2.0**-26
#: A column is collinear if the support leaves less than this share of its sum of squares.
_COLLINEAR = 0.01
#: A jump must gain this share of the penalty, so that rounding cannot cycle.
_LEAST_GAIN = 1e-6


class Candidates(Record):
    """The zeros that are near to entering, in one round."""

    def __init__(self, active: Support, features: Features) -> None:
        self._active, self._features, room = active, features, len(active.excluded)
        # Unsigned, so that no index is tested for counting from the end.
        self._index, self._count = np.empty(room, np.uint32), 0
        rows = np.empty((7, room))
        #: For each: its gradient, and one where no bound blocks the way up, and the way down.
        self._gradients, self._up, self._down = rows[:3]
        #: Its threshold, or infinity once it has left; its scale; its length.
        self._thresholds, self._scales, self._lengths = rows[3:6]
        self._gains = rows[6]

    @property
    def index(self) -> Array:
        return self._index[: self._count]

    def _gather(self) -> None:
        features, index, count = self._features, self.index, self._count
        self._up[:count] = features.highs[index] > 0
        self._down[:count] = features.lows[index] < 0
        self._thresholds[:count] = features.thresholds[index]
        self._scales[:count] = features.scales[index]
        self._lengths[:count] = features.lengths[index]

    def _keep(self, flags: Array) -> None:
        index = self.index
        self._count = int(np.count_nonzero(flags))
        self._index[: self._count] = index[flags != 0]

    def find(self, to_pay: float) -> None:
        """Among all features. To enter, one must beat this share of its threshold."""
        active, features, n = self._active, self._features, self._features.size
        active.loss.scan(features, _NEAR * to_pay)
        gradient, flags = active.loss.gradient[:n], self._gains[:n]
        is_open = np.where(gradient > 0, features.lows[:n], features.highs[:n]) != 0
        thresholds = _NEAR * to_pay * features.thresholds[:n] + active.excluded[:n]
        flags[:] = is_open & (abs(gradient) > thresholds)
        self._count = int(np.count_nonzero(flags))
        self._index[: self._count] = np.flatnonzero(flags)
        if self._count > _MOST and to_pay:
            index, gains = self.index, self._gains[: self._count]
            excess = abs(gradient[index]) - features.thresholds[index]
            gains[:] = excess / features.lengths[index]
            gains[:] = gains > threshold_for(gains, _MOST)
            self._keep(gains)
        self._gather()
        self._gradients[: self._count] = gradient[self.index]

    def refresh(self) -> None:
        """After a move."""
        active, flags = self._active, self._gains[: self._count]
        flags[:] = self._thresholds[: self._count] < math.inf
        if np.count_nonzero(flags) <= _REMAINING * self._count:
            self._keep(flags)
            self._gather()
        support, x = active.features[: active.count], active.x[: active.count]
        active.loss.gradients_at(self._gradients[: self._count], self.index, support, x)

    def take_strongest(self, to_pay: float, least: float, noise: float) -> tuple[int, float, float]:
        """The one that gains most by entering, or −1; its gradient; what is left of that.

        That must exceed `least` in its scale, and `noise` in its length.
        """
        count = self._count
        gradients, thresholds = self._gradients[:count], self._thresholds[:count]
        gains, lengths = self._gains[:count], self._lengths[:count]
        gains[:] = np.where(gradients > 0, self._down[:count], -self._up[:count]) * gradients
        thresholds[:] = np.where(gains > _NEAR * to_pay * thresholds, thresholds, math.inf)
        excess = gains - to_pay * thresholds
        counts = excess > least * self._scales[:count] + noise * lengths
        gains[:] = np.where(counts, excess / lengths, 0.0)
        if not gains.any():
            return -1, 0.0, 0.0
        best = gains.argmax()
        thresholds[best] = math.inf
        slope = math.copysign(gains[best] * lengths[best], gradients[best])
        return int(self._index[best]), gradients[best], slope


class Jumps(Record):
    """Adds a nearly collinear column and refits the rest, if that is lower; no descent would.

    Its gradient is small, yet a large coefficient that the others cancel can gain much, and a
    concave penalty charges little for size. It needs a separable penalty with no bounds.
    """

    def __init__(self, moves: Moves, features: Features, is_allowed: bool) -> None:
        self._moves, self._features = moves, features
        room = min(len(features.weights), _MOST_COLUMNS) if is_allowed else 0
        self._all = np.arange(room, dtype=np.uint32)
        self._cross = np.empty((min(room, _MOST_NONZEROS), room))
        self._rests, self._gradients, self._sizes, self._gains, self._weights = np.empty((5, room))

    def _find_rests(self, index: Array) -> None:
        """The part of each column's squared length that the support does not explain."""
        active, count = self._moves.active, len(index)
        rests, product, k = self._rests[:count], self._gains[:count], active.size
        for place in range(k):
            active.loss.curvatures(self._cross[place, :count], index, active.features[place])
        rests[:] = self._features.lengths[index] * self._features.lengths[index]
        for row in range(k):
            product[:] = 0.0
            blas.add(product, self._cross, active.order[:k], active.factor[row, :k])
            rests -= product * product

    def _best(self, index: Array) -> int:
        """Its place in `index`, or −1."""
        active, features, count = self._moves.active, self._features, len(index)
        self._find_rests(index)
        rests, sizes, gains = self._rests[:count], self._sizes[:count], self._gains[:count]
        share = rests / (features.lengths[index] * features.lengths[index])
        suits = (share > ROOT_ROUNDING) & (share < _COLLINEAR) & (active.excluded[index] == 0)
        if not suits.any():
            return -1
        rests[:] = np.where(suits, rests, math.inf)
        active.loss.gradients(self._gradients[:count], index)
        sizes[:] = -self._gradients[:count] / rests
        self._weights[:count] = features.weights[index]
        self._moves.penalty.terms(gains, self._weights[:count], sizes)
        return int(
            np.where(rests < math.inf, 0.5 * rests * sizes * sizes - gains, -math.inf).argmax()
        )

    def jump(self, candidates: Array) -> bool:
        """Whether it did."""
        moves, active, n = self._moves, self._moves.active, self._features.size
        k = active.size
        if not (moves.penalty.is_concave and 0 < k <= len(self._cross)) or active.is_full:
            return False
        tries_all = n <= len(self._all) and n * k <= _MOST_PAIRS
        index = self._all[:n] if tries_all else candidates[: len(self._all)]
        best = self._best(index)
        if best < 0:
            return False
        step = self._sizes[best]
        active.open(self._features, int(index[best]), 0.0, self._gradients[best])
        rest = active.project()
        direction = moves.aim_refit(1.0)
        change = step * (direction @ active.gradient[: k + 1] + 0.5 * step * rest)
        before = moves.penalty_at(0.0)
        if not (rest > 0 and change + moves.penalty_at(step) < (1 - _LEAST_GAIN) * before):
            active.remove(k)
            return False
        active.x[: k + 1] += step * direction
        active.gradient[k] += step * rest
        active.append(rest)
        return True
