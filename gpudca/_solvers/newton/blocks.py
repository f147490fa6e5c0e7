"""Minimises a quadratic plus a penalty on groups, whose features are next to each other.

A group's length is not piecewise linear, so the active-set method does not apply. Instead, sweeps
of block descent find the groups that are not zero. Where those are slow, Newton steps finish.
"""

import math

import numpy as np

from ..._arrays import Array, Record, blas
from .features import Grouped
from .quadratics import Gram

_MOST_SWEEPS = 300
#: A Newton step follows this many sweeps, if the last one left more than this share of the KKT
#: residual.
_SWEEPS_BETWEEN, _SLOW = 3, 0.5
#: Conjugate gradients cut the residual to this share, in at most so many steps.
_REDUCTION, _MOST_CONJUGATE_STEPS = 0.02, 300
#: A Newton step that does not descend is cut to this share, up to so many times.
_SHORTENING, _TRIALS = 0.3, 8
#: The relative change of length from which the penalty's curvature is taken. It only steers.
_DIFFERENCE = 1e-5
_ROUNDING = 4 * 2.0**-52


class BlockDescent(Record):
    def __init__(self, loss: Gram, features: Grouped) -> None:
        self.loss, self.features = loss, features
        width, room = loss.base.shape
        self.x = np.zeros((width, room))
        #: At a group's first feature: where the group ends, and a bound on its curvature.
        self._ends, self._bounds = np.zeros(room, np.int64), np.zeros(room)
        #: A group's term has one curvature across x, and this much more along it.
        self._across, self._along = np.empty((2, room))
        #: Of the preconditioner: its diagonal, and its correction along x.
        self._diagonal, self._correction, self._dots = np.empty((3, room))
        #: The features of the groups that are not zero. Newton's steps move only those.
        self._moving, self._moving_count = np.zeros(room, np.int64), 0
        points = np.empty((8, width, room))
        self._gradient, self._step, self._is_free, self._products = points[:4]
        self._residual, self._solved, self._direction, self._hv = points[4:]

    def admit(self, first: int) -> None:
        """The features from `first` on are new, and zero."""
        member, k = self.features.member, self.features.size
        start = first
        while start < k:
            stop = start + 1
            while stop < k and member[stop] == member[start]:
                stop += 1
            self._ends[start], self._bounds[start] = stop, 0.0
            for j in range(start, stop):  # Gershgorin's bound
                row_sum = abs(self.loss.columns[j, start:stop]).sum()
                self._bounds[start] = max(self._bounds[start], row_sum)
            start = stop

    def restart(self) -> None:
        self.admit(0)

    def minimise(self, goal: float) -> None:
        last_kkt, since_newton = math.inf, 0
        for _ in range(_MOST_SWEEPS):
            kkt = self._sweep()
            if not kkt > goal or self.features.is_halted:
                return
            since_newton += 1
            if since_newton >= _SWEEPS_BETWEEN and kkt > _SLOW * last_kkt:
                self._newton_step()
                since_newton = 0
            last_kkt = kkt

    def _sweep(self) -> float:
        """A proximal step on each group in turn. Returns the largest KKT residual that it met."""
        features, loss, k = self.features, self.loss, self.features.size
        features.find_slopes(self.x[:, :k])
        start, kkt = 0, 0.0
        while start < k:
            stop, bound = self._ends[start], self._bounds[start]
            x, descent = self.x[:, start:stop], self._gradient[:, start:stop]
            blas.products(descent, loss.columns, loss.order[start:stop], self.x[:, :k])
            descent[:] = np.maximum(
                bound * x - descent - loss.base[:, start:stop], features.lows[start]
            )
            size, cut = math.sqrt((descent * descent).sum()), features.slopes[start]
            share = (1 - cut / size) / (bound + features.ridges[start]) if size > cut else 0.0
            move = share * descent - x
            kkt = max(kkt, bound * math.sqrt((move * move).sum()) / features.scales[start])
            x[:] = share * descent
            start = stop
        return kkt

    def _newton_step(self) -> None:
        features, k = self.features, self.features.size
        x, gradient = self.x[:, :k], self._gradient[:, :k]
        self.loss.times(gradient, x)
        gradient += self.loss.base[:, :k]
        self._residual[:, :k] = -features.whole_gradient(x, gradient)
        self._is_free[:, :k] = (features.sizes[:k] > 0) & (x > features.lows[:k])
        self._residual[:, :k] *= self._is_free[:, :k]
        self._moving_count = int(np.count_nonzero(features.sizes[:k]))
        self._moving[: self._moving_count] = np.flatnonzero(features.sizes[:k])
        self._find_curvatures()
        self._conjugate_gradients()
        self._search()

    def _find_curvatures(self) -> None:
        features, k = self.features, self.features.size
        x, sizes, slopes = self.x[:, :k], features.sizes[:k], features.slopes[:k]
        across, along, diagonal = self._across[:k], self._along[:k], self._diagonal[:k]
        self._dots[:k] = sizes * (1 + _DIFFERENCE)
        features.slopes_at(along, self._dots[:k])
        across[:] = np.where(sizes > 0, slopes / sizes, 0.0)
        bend = (along - slopes) / (_DIFFERENCE * sizes)
        along[:] = np.where(sizes > 0, (bend - across) / (sizes * sizes), 0.0)
        # The preconditioner is the loss's diagonal with the curvature across x. Sherman and
        # Morrison give its inverse.
        diagonal[:] = features.lengths[:k] * features.lengths[:k] + across
        diagonal[:] = np.where(diagonal > 0, diagonal, 1.0)
        self._hv[:, :k] = x * (features.lengths[:k] * features.lengths[:k] / diagonal)
        features.dots(self._dots[:k], x, self._hv[:, :k])
        self._correction[:k] = np.where(self._dots[:k] > 0, across / self._dots[:k], 0.0)

    def _precondition(self) -> float:
        k = self.features.size
        x, residual, solved = self.x[:, :k], self._residual[:, :k], self._solved[:, :k]
        solved[:] = residual / self._diagonal[:k]
        self.features.dots(self._dots[:k], x, solved)
        solved += x * (self._correction[:k] * self._dots[:k] / self._diagonal[:k])
        return (residual * solved).sum()

    def _loss_times(self, out: Array, v: Array) -> None:
        """The loss's Hessian times v, at the features that move."""
        moving, found = self._moving[: self._moving_count], self._products[:, : self._moving_count]
        blas.products(found, self.loss.columns, moving, v)
        out[:] = 0.0
        out[:, moving] = found

    def _curve(self, direction: Array, hv: Array) -> None:
        k, ridges = self.features.size, self.features.ridges
        x, radial = self.x[:, :k], self._dots[:k]
        self._loss_times(hv, direction)
        self.features.dots(radial, x, direction)
        own = (self._across[:k] + ridges[:k]) * direction + self._along[:k] * radial * x
        hv[:] = (hv + own) * self._is_free[:, :k]

    def _conjugate_gradients(self) -> None:
        """Newton's step. They stop early where the objective bends down."""
        k = self.features.size
        step, direction, hv = self._step[:, :k], self._direction[:, :k], self._hv[:, :k]
        power = first_power = self._precondition()
        step[:] = 0.0
        direction[:] = self._solved[:, :k]
        for _ in range(_MOST_CONJUGATE_STEPS):
            self._curve(direction, hv)
            curvature = (direction * hv).sum()
            if not curvature > 0:
                return
            step += power / curvature * direction
            self._residual[:, :k] -= power / curvature * hv
            last_power, power = power, self._precondition()
            if not power > _REDUCTION * _REDUCTION * first_power:
                return
            direction[:] = self._solved[:, :k] + power / last_power * direction

    def _search(self) -> None:
        """Along the step. A group that it would turn about stops at zero."""
        features, k = self.features, self.features.size
        x, step, turns = self.x[:, :k], self._step[:, :k], self._correction[:k]
        new, move, hv = self._solved[:, :k], self._direction[:, :k], self._hv[:, :k]
        features.dots(turns, x, step)
        can_turn = (turns < 0) & (features.thresholds[:k] > 0)
        turns[:] = np.where(can_turn, features.sizes[:k] * features.sizes[:k] / -turns, math.inf)
        first_turn, before, share = turns.min(initial=math.inf), features.value(x), 1.0
        for _ in range(_TRIALS):
            new[:] = np.where(turns <= share, 0.0, np.maximum(x + share * step, features.lows[:k]))
            move[:] = new - x
            self._loss_times(hv, move)
            change = (move * (self._gradient[:, :k] + 0.5 * hv)).sum()
            if change + (features.value(new) - before) <= _ROUNDING * before:
                x[:] = new
                return
            share = max(_SHORTENING * share, first_turn if first_turn < share else 0.0)
