"""Newton's method on a whole problem whose columns are at hand, with a working set that grows.

Variable o·n + j is the coefficient of column j in output o. Outputs that share one Hessian are
instead the rows of a point, and column j is then one variable.
"""

import math

import numpy as np

from ..._arrays import Array, blas
from .active_set.rounds import ActiveSet
from .blocks import BlockDescent
from .features import Grouped, threshold_for
from .host_data import HostData
from .steps import DAMPING, Newton, is_degenerate

#: A zero joins the working set once its gradient is this share of its threshold.
NEAR = 0.93
#: Taking few at a time is greedy, which finds better minima. So a set may grow by as many features
#: as it has nonzeros, or by this many if that is more.
_LEAST_GROWTH = 20
#: While violators wait outside, a round only cuts the KKT residual to this share of theirs.
_REDUCTION = 0.1
#: The set is pruned once it has this many times as many features as are worth keeping, and more.
_SLACK, _SPARE = 1.3, 30
#: A round has made progress if it lowers the objective, or cuts the best KKT residual to this
#: share.
_PROGRESS, _IDLE_TO_FAIL = 0.9, 3
#: What the models missed at one λ foretells the next, unless that step is this many times longer.
_LONGEST_FORECAST = 2.0
#: The rows of the Hessian are made this many at a time.
_BATCH = 12
_ROUNDING = 2.0**-52


class OnColumns(Newton):
    takes_targets = False
    #: It takes about this many times as long to compile as the active-set method alone.
    compile_effort = 4

    def __init__(
        self,
        model: ActiveSet | BlockDescent,
        working: Grouped,
        features: Grouped,
        data: HostData,
        is_quadratic: bool,
    ) -> None:
        assert data.likelihood is not None
        super().__init__(model, working, 0.0 if is_quadratic else DAMPING, _ROUNDING)
        self.features, self.penalty = features, features.penalty
        self._columns, self._likelihood, self._offset = data.columns, data.likelihood, data.offset
        (width, room), (outputs, m), size = model.x.shape, data.offset.shape, features.size
        self.x, self._order = np.zeros((width, size)), np.argsort(features.member, kind="stable")
        #: Each gradient as it was last read, and how far it can have moved since; also by output.
        self._known, self._slack = np.zeros((width, size)), np.full((width, size), math.inf)
        self._known_by_output = self._known.reshape(outputs, -1)
        self._slack_by_output = self._slack.reshape(outputs, -1)
        self._inverse_weights = np.where(data.weights > 0, 1 / data.weights, 0.0)
        #: What a gain is measured in: the root mean square of the lengths in a group.
        self._units, sizes = features.lengths**2, np.ones(size)
        features.pool(self._units)
        features.pool(sizes)
        self._units[:] = np.sqrt(self._units / sizes)
        #: `_seen` is the residual of the last scan.
        self._z, self._residual, self._seen = np.zeros((3, outputs, m))
        self._hvs = np.empty((outputs // width, _BATCH, m))
        self._is_inside, self._dual_norms, self._scores, self._near_scores = np.zeros((4, size))
        self._variables, self._places = np.zeros((2, room), np.int64)
        self._index, self._factors = np.zeros(size, np.int64), np.empty(room)
        self._found = np.empty((max(outputs, _BATCH), max(room, len(data.columns))))
        self._best_kkt = self._best_objective = math.inf
        self._last_lam = self._last_fall = 0.0
        #: The KKT residual of the zeros that found no place in the working set.
        self._kkt_outside, self._idle_rounds = 0.0, 0

    @property
    def is_stuck(self) -> bool:
        return self._idle_rounds >= _IDLE_TO_FAIL or self.working.is_halted

    # The loss.

    def _of_layer(self, layer: int) -> tuple[Array, Array]:
        """The places in the working set of the variables from layer·n on, and their columns."""
        n, variables = len(self._columns), self._variables[: self.working.size]
        is_own = (variables >= layer * n) & (variables < (layer + 1) * n)
        places = self._places[: np.count_nonzero(is_own)]
        places[:] = np.flatnonzero(is_own)
        self._index[: len(places)] = variables[places] - layer * n
        return places, self._index[: len(places)]

    def _evaluate(self) -> None:
        width, layers = len(self.point), len(self._hvs)
        self._z[:] = self._offset
        for layer in range(layers):
            places, index = self._of_layer(layer)
            for row in range(width):
                self._factors[: len(places)] = self.point[row, places]
                blas.add(self._z[layer + row], self._columns, index, self._factors[: len(places)])
        self.loss = self._likelihood.evaluate(self._z, self._residual)
        for layer in range(layers):
            places, index = self._of_layer(layer)
            found = self._found[:width, : len(places)]
            blas.products(found, self._columns, index, self._residual[layer : layer + width])
            self.gradient[:, places] = found

    def _extend_hessian(self, first: int) -> None:
        """Its rows and columns from `first` on, at the point where the likelihood was frozen."""
        k, n, hessian = self.working.size, len(self._columns), self.model.loss.columns
        for start in range(first, k, _BATCH):
            if self.working.is_halted:
                return
            count = min(_BATCH, k - start)
            for row in range(count):
                variable = self._variables[start + row]
                hv = self._likelihood.curve_column(variable // n, self._columns[variable % n])
                self._hvs[:, row] = hv[: len(self._hvs)]
            for layer in range(len(self._hvs)):
                places, index = self._of_layer(layer)
                earlier = np.count_nonzero(places < start + count)
                found = self._found[:count, :earlier]
                blas.products(found, self._columns, index[:earlier], self._hvs[layer, :count])
                hessian[start : start + count, places[:earlier]] = found
            for j in range(start, start + count):
                hessian[:j, j] = hessian[j, :j]
        self._set_lengths(first)

    def _renew(self) -> None:
        self._prune()
        self._likelihood.freeze(self._z, self.damping)
        self._extend_hessian(0)
        self._missed[:] = self._expected[:] = 0.0
        self._restart_model()

    def _restart_model(self) -> None:
        k = self.working.size
        self._set_lengths(0)
        self.model.x[:, :k] = self.point[:, :k]
        self.model.restart()

    # The working set.

    def _resize(self, size: int) -> None:
        self.working.size = self.model.loss.size = size

    def _worth_keeping(self) -> Array:
        working, k = self.working, self.working.size
        violations = working.violations(self.point[:, :k], self.gradient[:, :k])
        self._factors[:k] = violations >= (NEAR - 1) * working.thresholds[:k]
        return self._factors[:k]

    def _prune(self) -> int:
        """Returns the new size. The Hessian must then be made anew."""
        flags, variables = self._worth_keeping(), self._variables[: self.working.size]
        self._store_point()
        self._is_inside[variables] = flags
        self._slack[:, variables] = math.inf
        kept = self._index[: np.count_nonzero(flags)]
        kept[:] = variables[flags != 0]
        self._resize(0)
        self._append(kept)
        return len(kept)

    def _store_point(self) -> None:
        k = self.working.size
        self.x[:, self._variables[:k]] = self.point[:, :k]
        self._known[:, self._variables[:k]] = self.gradient[:, :k]

    def _append(self, new: Array) -> None:
        working, features, first = self.working, self.features, self.working.size
        self._resize(first + len(new))
        self._variables[first : working.size] = new
        self._is_inside[new] = 1.0
        working.member[first : working.size] = features.member[new]
        working.table[:, first : working.size] = features.table[:, new]
        self.point[:, first : working.size] = self.x[:, new]
        self.gradient[:, first : working.size] = self._known[:, new]
        self.model.x[:, first : working.size] = 0.0

    def _scan(self) -> None:
        """Make `_dual_norms` exact on each zero outside the working set that may soon enter."""
        features, n, dual_norms = self.features, len(self._columns), self._dual_norms
        for output in range(len(self._z)):
            change = self._residual[output] - self._seen[output]
            drift = math.sqrt((change * change) @ self._inverse_weights)
            self._slack_by_output[output] += drift * features.lengths[:n]
        self._seen[:] = self._residual
        features.dual_norms(dual_norms, self._known, self._slack)
        is_stale = self._scores[:n]
        self._scores[:] = (dual_norms >= NEAR * features.thresholds) & (self._slack[0] > 0)
        self._scores[:] *= 1 - self._is_inside
        for layer in range(1, len(self._hvs)):
            is_stale += self._scores[layer * n : (layer + 1) * n]
        stale = self._index[: np.count_nonzero(is_stale)]
        stale[:] = np.flatnonzero(is_stale)
        found = self._found[: len(self._z), : len(stale)]
        blas.products(found, self._columns, stale, self._residual)
        self._known_by_output[:, stale] = found
        self._slack_by_output[:, stale] = 0.0
        features.dual_norms(dual_norms, self._known, self._slack)

    def _strongest(self, most: int) -> Array:
        """About so many of the zeros outside that are near entering, a group at a time."""
        features, scores, order = self.features, self._scores, self._order
        is_near = (self._dual_norms > NEAR * features.thresholds) & (self._is_inside == 0)
        gains = (self._dual_norms - features.thresholds) / self._units
        scores[:] = np.where(is_near, gains, -math.inf)
        self._dual_norms[:] = (self._dual_norms - features.thresholds) / features.scales
        near = self._near_scores[: np.count_nonzero(scores > -math.inf)]
        near[:] = scores[scores > -math.inf]
        threshold = threshold_for(near, most)
        is_left_out = (scores <= threshold) & (scores > 0)
        self._kkt_outside = np.where(is_left_out, self._dual_norms, 0.0).max(initial=0.0)
        new = self._index[: np.count_nonzero(scores > threshold)]
        new[:] = order[scores[order] > threshold]
        return new

    def _widen(self) -> None:
        """Take in the zeros that are near entering, and measure the KKT residual."""
        working, room = self.working, len(self._variables)
        worth = np.count_nonzero(self._worth_keeping())
        nonzeros = int(np.count_nonzero(working.sizes[: working.size]))
        if working.size > _SLACK * worth + _SPARE:
            self._age = math.inf
            self._prune()
        self._scan()
        first = working.size
        new = self._strongest(min(max(_LEAST_GROWTH, nonzeros), max(room - first, 1)))
        is_narrow = len(self._hvs) == 1 and is_degenerate(nonzeros, self._likelihood.curved_rows)
        if first + len(new) > room or is_narrow:
            self._idle_rounds = _IDLE_TO_FAIL
            return
        self._append(new)
        if self._age < math.inf:
            self._extend_hessian(first)
            self.model.admit(first)
        self.measure()

    # Rounds.

    def support(self) -> Array:
        """The variables in the nonzero groups of `x`. They must fit in the working set."""
        self.features.norms(self._scores, self.x)
        support = self._index[: np.count_nonzero(self._scores)]
        support[:] = self._order[self._scores[self._order] != 0]
        return support

    def set_ridges(self, ridges: Array) -> None:
        k = self.working.size
        self.features.ridges[:] = ridges
        self.working.ridges[:k] = ridges[self._variables[:k]]
        if self._age < math.inf:
            self._restart_model()

    def begin(self) -> None:
        """The thresholds and scales have changed."""
        if self.loss == math.inf:
            self._append(self.support())
            self._evaluate()
        working, k = self.working, self.working.size
        working.thresholds[:k] = self.features.thresholds[self._variables[:k]]
        working.scales[:k] = self.features.scales[self._variables[:k]]
        fall = self._last_lam - self.penalty.lam
        share = fall / self._last_fall if 0 < fall < _LONGEST_FORECAST * self._last_fall else 0.0
        self._expected[:] = share * self._missed
        self._missed[:] = self._expected
        self._last_lam, self._last_fall = self.penalty.lam, fall
        self._best_kkt = self._best_objective = math.inf
        self._idle_rounds = 0
        self._widen()

    def round(self, goal: float) -> bool:
        """True if the problem is solved."""
        if self.kkt > goal and not self.is_stuck:
            self.descend(max(goal, _REDUCTION * min(self.kkt, self._kkt_outside)))
            self._store_point()
            objective = self.loss + self.working.value(self.point[:, : self.working.size])
            is_lower = objective < self._best_objective - 4 * _ROUNDING * abs(objective)
            is_better = is_lower or self.kkt < _PROGRESS * self._best_kkt
            self._idle_rounds = 0 if is_better else self._idle_rounds + 1
            self._best_kkt = min(self._best_kkt, self.kkt)
            self._best_objective = min(self._best_objective, objective)
            self._widen()
        elif self._kkt_outside > goal:
            self._widen()
        return max(self.kkt, self._kkt_outside) <= goal and not self.is_stuck
