"""The zeros that are near to entering, in one round."""

import math

import numpy as np

from ...._arrays.ops import Array
from ...._arrays.record import Record
from ..features import Features, threshold_for
from .support import Support

#: A feature stays a candidate while its gradient is this share of what it must pay.
_NEAR = 0.95
#: More would go stale before their turn. But a free coefficient is chosen among all.
_MOST = 256
#: Those that have left are taken out of the list once only this share remains.
_REMAINING = 0.6


class Candidates(Record):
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
