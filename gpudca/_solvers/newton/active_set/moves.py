"""The moves of the method. Each keeps the signs of x, and lowers the objective."""

import math

import numpy as np

from ...._arrays import blas
from ...._arrays.ops import Array
from ...._arrays.record import Record
from ..formulas import PenaltyFormulas
from .support import ROUNDING, Support

#: Conjugate steps on one support, beyond one for each of its variables that may drop.
_MOST_STEPS = 100
#: A line search is over once it has cut the slope to this share.
_EXACT_ENOUGH = 0.01
#: Where the objective bends down, a step this many times the safe one is tried; then shorter ones.
_LONGEST, _TRIALS = 100.0, 3


class Moves(Record):
    def __init__(self, active: Support, penalty: PenaltyFormulas) -> None:
        self.active, self.penalty = active, penalty
        rows = np.zeros((9, len(active.x)))
        #: The objective's gradient; the direction of a move, and the Hessian times that.
        self.slope, self.direction, self._hv = rows[:3]
        #: The preconditioned slope, and the one before it.
        self._solved, self._last_solved = rows[3:5]
        self._trial, self._trial_slope = rows[5:7]
        #: Where each variable meets a kink of the penalty or a bound, and after how long a step.
        self._stops, self._stopping_steps = rows[7:]

    def _penalty_slopes(self, out: Array, x: Array) -> None:
        self.penalty.subgradient(out, self.active.weights[: len(x)], x)
        out[:] = np.sign(x) * self.active.thresholds[: len(x)] - out

    def kkt(self) -> float:
        """The stationarity of the factor's variables. It also sets `slope`, for every variable."""
        active, k, count = self.active, self.active.size, self.active.count
        self._penalty_slopes(self.slope[:count], active.x[:count])
        self.slope[:count] += active.gradient[:count]
        return (abs(self.slope[:k]) / active.scales[:k]).max(initial=0.0)

    def _point_at(self, step: float) -> Array:
        count = self.active.count
        self._trial[:count] = self.active.x[:count] + step * self.direction[:count]
        return self._trial[:count]

    def penalty_at(self, step: float) -> float:
        """At x + step·direction."""
        terms = self._trial_slope[: self.active.count]
        self.penalty.terms(terms, self.active.weights[: len(terms)], self._point_at(step))
        return terms.sum()

    def _reach(self, k: int) -> float:
        """How far the first k variables can go along `direction`."""
        active, x, direction = self.active, self.active.x[:k], self.direction[:k]
        meets_kink = (x * direction < 0) & (active.thresholds[:k] > 0)
        bounds = np.where(direction < 0, active.lows[:k], active.highs[:k])
        self._stops[:k] = np.where(meets_kink, 0.0, bounds)
        steps = (self._stops[:k] - x) / direction
        self._stopping_steps[:k] = np.where(direction != 0, steps, math.inf)
        return self._stopping_steps[:k].min(initial=math.inf)

    def _advance(self, k: int, step: float) -> None:
        """After `_reach`. A variable that gets to its stop lands on it exactly."""
        x = self.active.x[:k]
        moved = x + step * self.direction[:k]
        x[:] = np.where(self._stopping_steps[:k] <= step, self._stops[:k], moved)

    def _longer_step(self, safe: float, curvature: float, limit: float) -> float:
        """`safe` minimises the convex bound of the DC algorithm; the objective may fall further."""
        count = self.active.count
        direction, slopes = self.direction[:count], self._trial_slope[:count]
        self._penalty_slopes(slopes, self._point_at(safe))
        linear = direction @ self.active.gradient[:count]
        left = -(linear + safe * curvature + direction @ slopes) / (safe * curvature)
        if left < _EXACT_ENOUGH:
            return safe
        step = min(limit, safe / max(1 - left, 1 / _LONGEST))  # the secant's zero
        before = self.penalty_at(safe)
        for _ in range(_TRIALS):
            loss_change = (step - safe) * (linear + 0.5 * (step + safe) * curvature)
            if loss_change + (self.penalty_at(step) - before) <= ROUNDING * before:
                return step
            step = math.sqrt(step * safe)
        return safe

    def settle(self, goal: float) -> None:
        """Minimise over the nonzeros, dropping or holding each that reaches zero or a bound.

        The first direction is the DC algorithm's own step, which is exact for ℓ1. Later ones are
        conjugate to it, with the Hessian as the preconditioner.
        """
        active, last_power = self.active, 0.0
        for _ in range(_MOST_STEPS + active.count):
            if not self.kkt() > goal:
                return
            k = active.size
            slope, solved = self.slope[:k], self._solved[:k]
            direction, hv = self.direction[:k], self._hv[:k]
            power, beta = blas.there_and_back(solved, active.factor, slope), 0.0
            if last_power > 0:  # Polak and Ribière's, unless that would not descend
                beta = max(0.0, (power - slope @ self._last_solved[:k]) / last_power)
                beta = beta if beta * (slope @ direction) < 0.5 * power else 0.0
            self._last_solved[:k] = solved
            direction[:] = np.where(beta > 0, beta * direction, 0.0) - solved
            hv[:] = np.where(beta > 0, beta * hv, 0.0) - slope
            self.direction[k : active.count] = 0.0

            curvature = direction @ hv
            if not 0 < curvature < math.inf:
                return
            limit = self._reach(k)
            step = min(limit, -(slope @ direction) / curvature)
            if self.penalty.is_concave and step < limit:
                step = self._longer_step(step, curvature, limit)
            self._advance(k, step)
            active.gradient[:k] += step * hv
            last_power = 0.0 if active.remove_stopped() else power

    def aim_refit(self, sign: float) -> Array:
        """The direction that moves the variable of the last `project`, and refits the others."""
        active, k = self.active, self.active.size
        self.direction[:k] = -sign * active.regression[:k]
        self.direction[k] = sign
        self.direction[k + 1 : active.count] = 0.0
        return self.direction[: k + 1]

    def absorb(self, entry_slope: float) -> bool:
        """Take the next variable into the factor, unless it stops. False if nothing moved.

        A variable at zero or at a bound enters against `entry_slope`, with the others refitted. One
        whose column depends on theirs moves so until some variable stops, as in the simplex method.
        """
        active = self.active
        feature, start = active.features[active.size], active.x[active.size]
        while True:
            k, rest = active.size, active.project()
            if rest > 0 and entry_slope == 0:
                active.append(rest)
                return True
            self.kkt()
            is_waiting = entry_slope != 0 and active.x[k] == start
            if is_waiting:
                self.slope[k] = entry_slope
            slope = self.aim_refit(1.0) @ self.slope[: k + 1]
            sign = -math.copysign(1.0, slope)
            self.aim_refit(sign)
            limit = self._reach(k + 1)
            best = abs(slope) / rest if rest > 0 else math.inf
            step = min(limit, best)
            if is_waiting and not (slope * entry_slope > 0 and step < math.inf):
                active.remove_stopped()
                return False
            if not step < math.inf:  # nothing changes along this line, so head for zero
                self.aim_refit(-math.copysign(1.0, active.x[k]))
                step = min(abs(active.x[k]), self._reach(k + 1))
            self._advance(k + 1, step)
            active.gradient[k] += step * sign * rest
            has_stopped = active.x[k] == 0 or active.first_place(k, k + 1, True) >= 0
            if best < limit:
                active.append(rest)
            if not active.remove_stopped() or best < limit or (has_stopped and step > 0):
                return True
            if active.excluded[feature] == 0:
                return True
