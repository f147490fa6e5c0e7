"""Proximal Newton steps on a working set: minimise a quadratic model of the loss, penalty and all.

A Hessian costs as much as several steps. So it is kept, from one λ to the next too, until the extra
steps that an old one needs have cost as much as a new one.
"""

import abc
import math

import numpy as np

from ..._arrays import Record
from ..._losses.likelihood import NOISY_VALUES
from .active_set.rounds import ActiveSet
from .blocks import BlockDescent
from .features import Grouped

_MOST_STEPS = 12
#: A model is solved to this share of the goal, or to the second share of the KKT residual if that
#: is more.
_SAFETY, _MODEL_REDUCTION = 0.5, 0.005
#: A new Hessian costs as much as this many steps, and one more for every so many features.
_RENEWAL_STEPS, _FEATURES_PER_STEP = 1.0, 12.0
#: A step is shortened if the slope at its end is this share of that at its start, reversed.
#: The search then cuts the slope to the second share, in at most so many trials.
_OVERSHOOT, _SEARCH_TOL, _SEARCH_TRIALS = 0.5, 0.2, 20
#: The share of a safe curvature that is added to the model, as in a trust region: at first,
#: its limits, and its factors after a whole step, a shortened one and a failed one.
DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-3, 1e-14, 1e12
_AFTER_WHOLE_STEP, _AFTER_SHORT_STEP, _AFTER_FAILED_STEP = 0.1, 3.0, 30.0
#: Newton steps are slow beyond so many nonzeros, if each has fewer than so many curved rows.
_FEW_NONZEROS, _ROWS_PER_NONZERO = 100, 2


class Newton(Record, abc.ABC):
    """A subclass has the data. With `damping` zero, the loss is its own model."""

    def __init__(
        self, model: ActiveSet | BlockDescent, working: Grouped, damping: float, rounding: float
    ) -> None:
        self.model, self.working, self.damping, self._rounding = model, working, damping, rounding
        #: The point on the working set, and the loss and its gradient there.
        self.point, self.gradient, self._start, self._old_gradient = np.zeros((4, *model.x.shape))
        self.loss = self.kkt = math.inf
        #: What the models have missed of the gradient at this λ, and are expected to at the next.
        self._missed, self._expected = np.zeros((2, *model.x.shape))
        #: The steps that the Hessian has cost by its age. At infinity, it is renewed in any case.
        self._age = math.inf

    @abc.abstractmethod
    def _evaluate(self) -> None:
        """Set `loss` and `gradient`, at `point`."""

    @abc.abstractmethod
    def _renew(self) -> None:
        """Give the model the Hessian at `point`, which the last `_evaluate` saw, and restart it."""

    def _minimise_model(self, goal: float) -> None:
        self.model.minimise(goal)

    def _read(self, number: float) -> float:
        """Whatever steers the steps comes through here; see `Problem.read`."""
        return number

    def _set_lengths(self, first: int) -> None:
        """Those of the features from `first` on, by the Hessian."""
        working, hessian = self.working, self.model.loss.columns
        for j in range(first, working.size):
            square = hessian[j, j]
            working.lengths[j] = math.sqrt(square + working.ridges[j]) if square > 0 else 0.0

    def measure(self) -> None:
        k = self.working.size
        kkt = self.working.kkt(self.point[:, :k], self.gradient[:, :k])
        self.kkt = self._read(kkt if kkt == kkt else math.inf)

    def descend(self, goal: float) -> None:
        """Some steps, until the KKT residual on the working set is within `goal`."""
        for _ in range(_MOST_STEPS):
            price = _RENEWAL_STEPS + self.working.size / _FEATURES_PER_STEP
            is_new = self._age >= price
            if is_new:
                self._renew()
                self._age = 0.0
            if self.working.is_halted:  # the Hessian may be unfinished
                return
            before, share = self.kkt, self._step(goal)
            if share < 1:
                self._age = math.inf
                self._damp((_AFTER_SHORT_STEP if share else _AFTER_FAILED_STEP) if is_new else 1.0)
            else:
                self._damp(_AFTER_WHOLE_STEP if is_new else 1.0)
            if self.kkt <= goal:
                return
            if self.damping > 0:
                self._age += 1.0
                if self._age + _steps_left(before, self.kkt, goal) >= price + 1:
                    self._age = math.inf

    def _damp(self, factor: float) -> None:
        if self.damping > 0:
            self.damping = min(max(factor * self.damping, _LEAST_DAMPING), _MOST_DAMPING)

    def _step(self, goal: float) -> float:
        """Returns the share of the model's step that it took."""
        model, working, k = self.model, self.working, self.working.size
        x, start, base = self.point[:, :k], self._start[:, :k], model.loss.base[:, :k]
        start[:] = x
        self._old_gradient[:, :k] = self.gradient[:, :k]
        model.loss.times(base, x)  # type: ignore[union-attr]  # it is a `Gram`
        base[:] = self.gradient[:, :k] + self._expected[:, :k] - base
        self._expected[:] = 0.0
        self._minimise_model(max(_SAFETY * goal, _MODEL_REDUCTION * min(self.kkt, 1.0)))

        old_kkt, old_penalty = self.kkt, working.value(start)
        old_objective = self.loss + old_penalty
        share = self._search(old_penalty)
        self.measure()
        rise = self.loss + working.value(x) - old_objective
        rise = self._read(rise / self._rounding - 8 * abs(old_objective))
        if not (rise <= 0 or (rise <= NOISY_VALUES * abs(old_objective) and self.kkt < old_kkt)):
            self._move(0.0)
            self.kkt = old_kkt
            return 0.0
        if share == 1 and self.damping > 0:
            model.loss.times(start, x)  # type: ignore[union-attr]
            self._missed[:, :k] += self.gradient[:, :k] - start - base
        return share

    def _move(self, share: float) -> None:
        k = self.working.size
        start, end = self._start[:, :k], self.model.x[:, :k]
        self.point[:, :k] = np.where(share == 1, end, start + share * (end - start))
        self._evaluate()

    def _slope(self, gradient: np.ndarray) -> float:
        k = self.working.size
        return (gradient[:, :k] * (self.model.x[:, :k] - self._start[:, :k])).sum()

    def _search(self, old_penalty: float) -> float:
        """Move by the whole step, unless that overshoots the lowest point by far.

        The penalty is taken as the chord between its ends. The search is regula falsi on the slope,
        which lands exactly where a row of a piecewise quadratic loss changes its piece.
        """
        self._move(1.0)
        chord = self.working.value(self.point[:, : self.working.size]) - old_penalty
        first = self._read(self._slope(self._old_gradient) + chord)
        low, high, middle = 0.0, 1.0, 1.0
        low_slope, high_slope = first, self._read(self._slope(self.gradient) + chord)
        is_flat = not first < self._read(-8 * self._rounding * old_penalty)
        if is_flat or high_slope <= -_OVERSHOOT * first:
            return 1.0
        for _ in range(_SEARCH_TRIALS):
            share = low_slope / (low_slope - high_slope) if high_slope < math.inf else 0.0
            middle = low + (high - low) * min(max(share, 0.1), 0.9)
            self._move(middle)
            found = self._read(self._slope(self.gradient) + chord)
            if abs(found) <= -_SEARCH_TOL * first:
                break
            if found < 0:
                low, low_slope = middle, found
            else:
                high, high_slope = middle, found
        return middle


def _steps_left(before: float, kkt: float, goal: float) -> float:
    """At the rate of the last one."""
    if not (kkt < before < math.inf and goal > 0):
        return math.inf
    return np.log(goal / kkt) / np.log(kkt / before)


def is_degenerate(nonzeros: int, curved_rows: float) -> bool:
    """Whether a loss with linear pieces is nearly a linear program here, as a narrow Huber loss is.

    The Hessian is then close to singular, and each step changes the pieces of many rows.
    """
    return nonzeros > _FEW_NONZEROS and curved_rows < _ROWS_PER_NONZERO * nonzeros
