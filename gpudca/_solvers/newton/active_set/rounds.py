"""The method's rounds: settle the nonzeros, look at every feature, and let the strongest enter."""

import math
from typing import NamedTuple

import numpy as np

from ...._arrays import Array, Record, symmetric
from ..features import Features, PenaltyFormulas
from ..quadratics import Gram, LeastSquares
from .candidates import ROOT_ROUNDING, Candidates, Jumps
from .support import ROUNDING, Moves, Support

#: Only rounding makes one problem take more rounds than this.
MOST_ROUNDS = 300
#: Up to this many nonzeros, it costs next to nothing to polish them to this KKT residual.
_FEW, _POLISHED = 64, 1e-10
#: A feature enters, and the nonzeros are settled, at this share of the goal.
_SAFETY = 0.5
#: Features that enter in one round. More would gain little, as the candidates go stale.
_MOST_ENTRIES = 64
#: After this many rounds with no gain the factor is rebuilt, and after this many it is stuck.
_IDLE_TO_REBUILD, _IDLE_TO_FAIL = 2, 4
#: The method itself takes in this many variables sooner than LAPACK does.
_FEW_FOR_LAPACK = 24
#: LAPACK makes a new factor sooner than it is updated, once this share of the variables has
#: changed.
_CHANGED_SHARE = 0.1
#: A new factor is used only if each column keeps this share of its length after those before it.
_INDEPENDENT = 1e-6


class ActiveSet(Record):
    """It holds one x, as the row of a matrix, with at most `capacity` nonzeros off the bounds."""

    takes_targets = True

    def __init__(
        self,
        loss: Gram | LeastSquares,
        features: Features,
        penalty: PenaltyFormulas,
        capacity: int,
        may_jump: bool,
    ) -> None:
        n = len(loss.columns)
        self.loss, self.features, self.penalty, self.x = loss, features, penalty, np.zeros((1, n))
        self.active = Support(loss, n + capacity + 2, capacity)
        self.active.halt = features.halt
        self._moves = Moves(self.active, penalty)
        self._jumps = Jumps(self._moves, features, may_jump)
        self._candidates, self._support = Candidates(self.active, features), np.empty(n, np.int64)
        self._idle_rounds, self._is_stale = 0, True

    @property
    def is_stuck(self) -> bool:
        return self._idle_rounds >= _IDLE_TO_FAIL or self.features.is_halted

    def admit(self, first: int) -> None:
        """The features from `first` on are new, and zero."""
        n = self.features.size
        self.active.excluded[first:n] = np.where(self.features.lengths[first:n] > 0, 0.0, math.inf)

    def restart(self) -> None:
        """Go on from `x`, with no factor."""
        active, x = self.active, self.x[0, : self.features.size]
        active.size = active.count = self._idle_rounds = 0
        self.admit(0)
        support = self._support[: np.count_nonzero(x)]
        support[:] = np.flatnonzero(x)
        for k in range(len(support)):
            active.open(self.features, support[k], x[support[k]], 0.0)
        self._is_stale = True

    def start_over(self, base: Array) -> None:
        """From zero, on another target."""
        self.loss.start_over(base)
        self.x[:] = 0.0
        self.restart()

    def set_ridges(self, ridges: Array) -> None:
        """They are part of the Hessian, so its factor is made anew."""
        features, lengths = self.features, self.features.lengths
        squares = np.maximum(lengths * lengths - features.ridges, 0.0)
        lengths[:] = np.where(lengths > 0, np.sqrt(squares + ridges), 0.0)
        features.ridges[:] = ridges
        self.restart()

    def begin(self) -> None:
        """The thresholds and scales have changed."""
        active = self.active
        own = active.features[: active.count]
        active.thresholds[: active.count] = self.features.thresholds[own]
        active.scales[: active.count] = self.features.scales[own]
        self._idle_rounds = 0

    def minimise(self, goal: float) -> None:
        """After any change of the base or the thresholds."""
        self.begin()
        self._is_stale = True
        for _ in range(MOST_ROUNDS):
            if self.round(goal) or self.is_stuck:
                return

    def round(self, goal: float) -> bool:
        """True if the problem is solved."""
        if self._idle_rounds == _IDLE_TO_REBUILD:
            self.active.size = 0
        if self._is_stale:
            self.active.remove_stopped()
            self.active.refresh_gradient()
        self._is_stale = False
        self._idle_rounds += 1
        is_solved = self._fill_factor() and self._settle(goal) and self._let_enter(goal)
        self.active.scatter(self.x[0, : self.features.size])
        if is_solved:
            self._idle_rounds = 0
        return is_solved

    def _has_no_room(self) -> bool:
        if self.active.is_full:
            self._idle_rounds = _IDLE_TO_FAIL
        return self.active.is_full or self.features.is_halted

    def _fill_factor(self) -> bool:
        """With every variable that is not held. False if they do not fit."""
        active, has_absorbed = self.active, False
        for _ in range(active.count + 1):
            place = active.first_place(active.size, active.count, False)
            if place < 0 or self._has_no_room():
                break
            active.bring_forward(place)
            has_absorbed = self._moves.absorb(0.0)
        if has_absorbed:
            active.refresh_gradient()
        return place < 0

    def _settle(self, goal: float) -> bool:
        """True once no held variable presses away from its bound."""
        active = self.active
        for _ in range(_MOST_ENTRIES):
            aim = _SAFETY * goal
            self._moves.settle(min(aim, _POLISHED) if active.count <= _FEW else aim)
            active.refresh_gradient()
            if active.size == active.count or not self._release(aim):
                return True
            self._idle_rounds = 0
        return False

    def _release(self, least: float) -> bool:
        """Let go of the held variable that presses hardest away from its bound, if one does."""
        active, moves = self.active, self._moves
        k, count = active.size, active.count
        moves.kkt()
        inwards = np.sign(active.x[k:count]) * moves.slope[k:count] / active.scales[k:count]
        strongest = k + int(inwards.argmax())
        if not inwards.max(initial=0.0) > least or self._has_no_room():
            return False
        slope = moves.slope[strongest]
        active.bring_forward(strongest)
        return moves.absorb(slope)

    def _has_free_coefficient(self) -> bool:
        active, penalty = self.active, self.penalty
        if not (penalty.free_count and penalty.is_concave):
            return False
        return int(np.count_nonzero(active.thresholds[: active.count])) < penalty.free_count

    def _strongest(self, goal: float) -> tuple[int, float, float]:
        active = self.active
        size = active.lengths[: active.count] @ abs(active.x[: active.count])
        if self._has_free_coefficient():
            return self._candidates.take_strongest(0.0, 0.0, ROOT_ROUNDING * size)
        return self._candidates.take_strongest(1.0, _SAFETY * goal, ROUNDING * size)

    def _let_enter(self, goal: float) -> bool:
        """True if none wants to, and the problem is solved."""
        active, moves = self.active, self._moves
        self._candidates.find(0.0 if self._has_free_coefficient() else 1.0)
        for entries in range(_MOST_ENTRIES):
            j, gradient, slope = self._strongest(goal)
            if j < 0 and entries == 0 and moves.kkt() <= goal:
                self._idle_rounds = 0
                return not self._jumps.jump(self._candidates.index)
            if j < 0 or self._has_no_room():
                break
            active.open(self.features, j, 0.0, gradient)
            if not moves.absorb(slope):
                break
            self._idle_rounds = 0
            moves.settle(abs(slope) / self.features.scales[j])  # as far as the next to enter needs
            self._candidates.refresh()
        return False


class InverseFactor(NamedTuple):
    """What one solve can hand on to another with the same Hessian. A feature that is gone is −1."""

    features: np.ndarray
    matrix: np.ndarray

    @classmethod
    def of(cls, method: ActiveSet) -> "InverseFactor":
        active, k = method.active, method.active.size
        return cls(active.features[:k], active.factor[:k, :k])


def _factor_for(
    method: ActiveSet, support: np.ndarray, known: InverseFactor | None
) -> InverseFactor:
    loss, capacity = method.loss, len(method.active.factor)
    if known is not None and len(known.features) <= capacity:
        shared = np.count_nonzero(method.x[0, known.features[known.features >= 0]])
        if len(support) + len(known.features) - 2 * shared <= 2 + _CHANGED_SHARE * len(support):
            return known
    if _FEW_FOR_LAPACK < len(support) <= capacity:
        columns, lengths = loss.columns[support], method.features.lengths[support]
        gram = columns @ columns.T if loss.has_columns else columns.take(support, axis=1)
        lower = symmetric.cholesky(symmetric.add_diagonal(gram, method.features.ridges[support]))
        if lower is not None and (lower.diagonal() > _INDEPENDENT * lengths).all():
            return InverseFactor(support, symmetric.lower_inverse(lower))
    return InverseFactor(support[:0], np.zeros((0, 0)))


def warm_start(method: ActiveSet, known: InverseFactor | None = None) -> None:
    """`method.restart()`, but sooner: from LAPACK's factor, or from that of an earlier solve."""
    active, x = method.active, method.x[0]
    active.size = active.count = 0
    method.admit(0)
    if not len(support := np.flatnonzero(x)):
        return
    factor, is_outside = _factor_for(method, support, known), x != 0
    is_outside[factor.features[factor.features >= 0]] = False
    features = np.concatenate([factor.features, np.flatnonzero(is_outside)])
    active.size, active.count = len(factor.features), len(features)
    active.features[: active.count] = features
    active.factor[: active.size, : active.size] = factor.matrix
    active.table[: Features.ROWS, : active.count] = method.features.table[:, features]
    active.x[: active.count] = np.where(features >= 0, x[features], 0.0)
    active.excluded[support] = math.inf
