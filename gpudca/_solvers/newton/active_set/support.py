"""The nonzeros, the factor W of their inverse Hessian, and the moves on them.

W follows the nonzeros at O(k²) a change. It need not be triangular, so that a solve is two matrix
products, and a removal one reflection.
"""

import math

import numpy as np

from ...._arrays import Array, Record, blas
from ..features import Features, PenaltyFormulas
from ..quadratics import Gram, LeastSquares

#: A sum of products errs by about this much of the sum of their sizes.
ROUNDING = 4 * 2.0**-52
#: Below this unexplained share of a column, the difference of two squares has too few digits.
_NEARLY_DEPENDENT = 1e-4
#: Conjugate steps on one support, beyond one for each of its variables that may drop.
_MOST_STEPS = 100
#: A line search is over once it has cut the slope to this share.
_EXACT_ENOUGH = 0.01
#: Where the objective bends down, a step this many times the safe one is tried; then shorter ones.
_LONGEST, _TRIALS = 100.0, 3


class Support(Features):
    """The active set, of `count` nonzeros. The first `size` of them are in the factor.

    The others are held at a bound, or are about to be taken in.
    """

    def __init__(self, loss: Gram | LeastSquares, room: int, capacity: int) -> None:
        """The factor can hold `capacity` variables."""
        super().__init__(room, Features.ROWS + 2)
        self.loss, self.count = loss, 0
        #: The gradient is that of the loss and the ridge term.
        self.x, self.gradient = self.table[Features.ROWS :]
        self.features, self.order = np.zeros(room, np.int64), np.arange(capacity)
        #: W, whose leading block has WᵀW = G⁻¹ for the Hessian G of those variables.
        self.factor = np.empty((capacity, capacity))
        #: For each feature: infinite if it is active or is idle, else zero.
        self.excluded = np.zeros(len(loss.columns))
        #: What `project` found.
        self.regression, self._left, self._right = np.empty((3, capacity))

    @property
    def is_full(self) -> bool:
        return self.size == len(self.factor)

    def open(self, features: Features, j: int, x: float, gradient: float) -> None:
        """Give feature j the first place outside the factor."""
        place = self.count
        self.count += 1
        self.features[place], self.excluded[j] = j, math.inf
        self.table[: Features.ROWS, place] = features.table[:, j]
        self.x[place], self.gradient[place] = x, gradient
        self.bring_forward(place)

    def refresh_gradient(self) -> None:
        """From scratch. In between, the moves keep it up to date without reading a column."""
        features, x = self.features[: self.count], self.x[: self.count]
        self.loss.refresh(features, x)
        self.loss.gradients(self.gradient[: self.count], features)
        self.gradient[: self.count] += self.ridges[: self.count] * x

    def project(self) -> float:
        """Regress the first variable outside the factor on those inside.

        Returns the curvature that is left over: zero if it is lost in rounding.
        """
        k, loss = self.size, self.loss
        u, length = self.regression[:k], self.lengths[k]
        loss.curvatures(self._left[:k], self.features[:k], self.features[k])
        rest = length * length - blas.there_and_back(u, self.factor, self._left[:k])
        if loss.has_columns and rest < _NEARLY_DEPENDENT * length * length:
            rest = self._project_again(loss)  # type: ignore[arg-type]
        cancelled = length + self.lengths[:k] @ abs(u)
        return rest if rest > ROUNDING * cancelled * cancelled else 0.0

    def _project_again(self, loss: LeastSquares) -> float:
        """With the columns at hand, regress what is left once more, as in Gram–Schmidt."""
        k, left = self.size, loss.spare
        u, gradient, correction = self.regression[:k], self._left[:k], self._right[:k]
        left[:] = -loss.columns[self.features[k]]
        blas.add(left, loss.columns, self.features[:k], u)
        blas.dots(gradient, loss.columns, self.features[:k], left)
        gradient += self.ridges[:k] * u
        rest = left @ left + self.ridges[k] + self.ridges[:k] @ (u * u)
        rest -= blas.there_and_back(correction, self.factor, gradient)
        u -= correction
        return float(rest)

    def append(self, rest: float) -> None:
        """Take the variable of the last `project` into the factor."""
        k, factor = self.size, self.factor
        factor[k, k] = 1 / math.sqrt(rest)
        factor[k, :k] = -factor[k, k] * self.regression[:k]
        factor[:k, k] = 0.0
        self.size += 1

    def _move(self, source: int, target: int) -> None:
        self.features[target] = self.features[source]
        self.table[:, target] = self.table[:, source]

    def bring_forward(self, place: int) -> None:
        """Make it the first outside the factor."""
        if place != self.size:
            self._move(self.size, self.count)
            self._move(place, self.size)
            self._move(self.count, place)

    def remove(self, place: int) -> None:
        """The first variable outside the factor stays the first, unless it is the one to go."""
        k, count, factor = self.size, self.count, self.factor
        if self.features[place] >= 0:
            self.excluded[self.features[place]] = 0.0
        self.count -= 1
        if place >= k:
            self._move(count - 1, place)
            return
        # Reflect W so that only its last row involves this variable, and drop that row.
        last, normal, product = k - 1, self._left[:k], self._right[:k]
        normal[:] = factor[:k, place]
        normal[last] += math.copysign(math.sqrt(normal @ normal), normal[last])
        product[:] = 0.0
        blas.add(product, factor, self.order[:k], normal)
        product *= 2 / (normal @ normal)
        blas.subtract_outer(factor, normal, product)
        factor[:k, place] = factor[:k, last]
        self.size -= 1
        self._move(last, place)
        if count > k:
            self._move(k, last)
            self._move(count - 1, k)

    def first_place(self, start: int, stop: int, at_bound: bool) -> int:
        """That is at a bound, or that is not; −1 if there is none."""
        x = self.x[start:stop]
        found = ((x <= self.lows[start:stop]) | (x >= self.highs[start:stop])) == at_bound
        return start + int(found.argmax()) if found.any() else -1

    def remove_stopped(self) -> bool:
        """Drop the zeros, and hold variables at a bound outside the factor. True if any was."""
        size, count = self.size, self.count
        while (self.x[: self.count] == 0).any():
            self.remove(int((self.x[: self.count] == 0).argmax()))
        while True:
            place = self.first_place(0, self.size, True)
            if place < 0:
                return self.size < size or self.count < count
            feature = self.features[place]
            self._move(place, self.count)
            self.count += 1
            self.remove(place)
            self.excluded[feature] = math.inf

    def scatter(self, out: Array) -> None:
        """x, for all features."""
        out[:] = 0.0
        out[self.features[: self.count]] = self.x[: self.count]


class Moves(Record):
    """Each keeps the signs of x, and lowers the objective."""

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
            if not self.kkt() > goal or active.is_halted:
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
