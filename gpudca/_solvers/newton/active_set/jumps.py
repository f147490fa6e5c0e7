"""Adds a nearly collinear column and refits the rest, if that is lower; no descent would.

Its gradient is small, yet a large coefficient that the others cancel can gain much, and a concave
penalty charges little for size. This needs the loss itself, and a separable penalty with no bounds.
"""

import math

import numpy as np

from ...._arrays import blas
from ...._arrays.ops import Array
from ...._arrays.record import Record
from ..features import Features
from .moves import Moves

#: It is tried from up to this many nonzeros.
_MOST_NONZEROS = 64
#: On all columns, if they are this few and make this few pairs with those; else on the candidates.
_MOST_COLUMNS, _MOST_PAIRS = 1024, 2**13
#: The root of the rounding: below it, a free coefficient would fit noise.
ROOT_ROUNDING = 2.0**-26
#: A column is collinear if the support leaves less than this share of its sum of squares.
_COLLINEAR = 0.01
#: A jump must gain this share of the penalty, so that rounding cannot cycle.
_LEAST_GAIN = 1e-6


class Jumps(Record):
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
