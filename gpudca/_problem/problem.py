"""The objective F = loss + ridge + penalty, and the measure of stationarity."""

import dataclasses
import functools
import math
from typing import Any

from .._arrays import ops
from .._arrays.ops import Array
from .._operators.base import Operator
from .._operators.shards import Shards
from .._penalties import Penalty, Thresholded, built_in
from .fit import Fit

#: With no threshold to divide by, stationarity is relative to this share of ‖∇f(0)‖∞.
_REFERENCE_SHARE = 0.01
#: Beyond this length, picking out the nonzeros is quicker than a formula on all of x.
_LONG = 2000


@dataclasses.dataclass(frozen=True)
class Evaluation:
    """The loss and its gradient at one point. It holds for every penalty."""

    x: Array
    z: Array  #: the predictor, with the intercept
    intercept: float  #: the best one for x on centred columns
    loss: float
    residual: Array
    gradient: Array
    exact: bool = True  #: False if any of it came from rough products


@dataclasses.dataclass(frozen=True)
class Problem:
    operator: Operator
    fit: Fit
    penalty: Penalty
    ridge: float
    #: Each column's weighted sum of squares, after centring; zero for a column with no effect.
    squares: Array
    #: What centring took from the columns and from the target.
    means: Array | None = None
    target_mean: complex = 0.0
    #: Set on the whole problem: the point x = 0.
    zero: Evaluation | None = None
    #: Set by `around`: z = A(x − anchor), the gradient at the anchor, and per-feature step factors.
    anchor: Array | None = None
    tilt: Array | None = None
    metric: Array | None = None
    #: Set on a subset of the columns, which is measured like the whole.
    inherited_scale: Any = None

    @property
    def shards(self) -> Shards:
        return self.fit.shards

    @functools.cached_property
    def builtin(self) -> Thresholded | None:
        return built_in(self.penalty)

    def with_penalty(self, penalty: Penalty) -> "Problem":
        return dataclasses.replace(self, penalty=penalty)

    def on(self, index: Array, operator: Operator) -> "Problem":
        """The problem in some features, whose columns are `operator`, the others being zero."""
        assert self.builtin is not None
        squares, scale = ops.take(self.squares, index), ops.take(self.scale, index)
        penalty = self.builtin._on(index)
        return Problem(operator, self.fit, penalty, self.ridge, squares, inherited_scale=scale)

    def around(self, at: Evaluation) -> "Problem":
        """The same problem in changes from `at`, with each column scaled to unit length.

        x is kept in the widest precision, whatever the operator's.
        """
        wide = ops.widest(at.x)
        anchor = ops.cast(at.x, wide)
        return dataclasses.replace(
            self,
            fit=self.fit.around(at.z, at.residual, self.operator.model),
            penalty=self.builtin._bound(anchor) if self.builtin else self.penalty,
            anchor=anchor,
            tilt=ops.cast(at.gradient, wide),
            metric=1 / ops.cast(ops.nonzero_or_one(self.squares), ops.real_dtype(anchor)),
        )

    # The loss.

    def evaluate(self, x: Array, intercept: float = 0.0) -> Evaluation:
        """Everything at `x`, from scratch. `intercept` is where the search for it starts."""
        if not self.fit.quadratic:
            return self.evaluate_from(x, self.operator.matvec(x), intercept)
        z, gradient = self.operator.least_squares(x, self.fit.target, self.fit.weights)
        loss = self.shards.read([self.fit.value(z)])[0]
        return Evaluation(x, z, 0.0, loss, self.fit.residual(z), self.shards.sum(gradient))

    def evaluate_from(
        self, x: Array, product: Array, intercept: float, operator: Operator | None = None
    ) -> Evaluation:
        """`evaluate` given A x, with the gradient from `operator` if that is a rough copy."""
        intercept = self.fit.best_intercept(product, intercept)
        z = product + intercept if intercept else product
        residual, loss = self.fit.residual(z), self.shards.read([self.fit.value(z)])[0]
        reader = operator or self.operator
        gradient = ops.cast(reader.rmatvec(ops.cast(residual, reader.model.dtype)), x.dtype)
        return Evaluation(x, z, intercept, loss, residual, self.shards.sum(gradient), not operator)

    def intercept(self, at: Evaluation) -> complex:
        """The intercept for the caller's columns."""
        if self.means is None:
            return 0.0
        wide = ops.widest(at.x)
        shift = complex(ops.cast(self.means, wide) @ ops.cast(at.x, wide))
        shift = complex(*self.shards.combine((), [shift.real, shift.imag]))
        return self.target_mean + at.intercept - (shift if ops.is_complex(at.x) else shift.real)

    @functools.cached_property
    def curvature_bound(self) -> float:
        """The loss's bound on ℓ'', or where it has none, the mean at x = 0."""
        if self.fit.loss.smoothness is not None or self.zero is None:
            return self.fit.loss.smoothness or 1.0
        bend = self.fit.curvature(self.zero.z)
        return self.shards.read([ops.namespace(bend).sum(bend)])[0] / self.fit.total_weight or 1.0

    @functools.cached_property
    def unit(self) -> float:
        """The curvature along a typical feature: 1 for least squares on unit columns."""
        typical = self.shards.read((), [ops.namespace(self.squares).mean(self.squares)])[0]
        return typical * self.curvature_bound or 1.0

    # The penalty and the ridge term, which is taken in the prox and so is no part of L.

    def penalty_value(self, x: Array) -> Any:
        value = self.builtin._value(x) if self.builtin else float(self.penalty.value(x))
        return value + 0.5 * self.ridge * ops.inner(x, x) if self.ridge else value

    def subgradient(self, x: Array) -> Array:
        return self.builtin._subgradient(x) if self.builtin else self.penalty.concave_subgradient(x)

    def convex_prox(self, v: Array, step: Any) -> Array:
        if self.ridge:
            v, step = v / (1 + step * self.ridge), step / (1 + step * self.ridge)
        if self.builtin:
            return self.builtin._convex_prox(v, step)
        return self.penalty.convex_prox(v, step)

    def prox(self, v: Array, step: float) -> Array:
        if self.ridge:
            v, step = v / (1 + step * self.ridge), step / (1 + step * self.ridge)
        penalty: Any = self.penalty
        return self.builtin._prox(v, step) if self.builtin else penalty.prox(v, step)

    def objective(self, at: Evaluation) -> float:
        problem, x = self, at.x
        if self.builtin and x.shape[0] > _LONG and (support := ops.indices(x != 0)).shape[0]:
            problem, x = self.with_penalty(self.builtin._on(support)), ops.take(x, support)
        return at.loss + self.shards.read((), [problem.penalty_value(x)])[0]

    # Stationarity.

    @functools.cached_property
    def scale(self) -> Any:
        """What each feature's violation is divided by: a number, or one per feature."""
        if self.inherited_scale is not None:
            return self.inherited_scale
        threshold = float(getattr(self.penalty, "threshold", 0.0))
        if self.builtin and self.builtin.weights is not None:
            xp, each = ops.namespace(self.squares), self.builtin._thresholds(self.squares)
            least = xp.min(xp.where(each > 0, each, 0 * each + math.inf))
            if xp.isfinite(least):
                return ops.at_least(each, least)
        elif threshold > 0:
            return threshold
        assert self.zero is not None
        return _REFERENCE_SHARE * ops.max_abs(self.zero.gradient) or self.unit

    def excess(self, x: Array, gradient: Array) -> Array:
        """Each feature's distance from stationarity; below zero for a zero with room to spare."""
        xp = ops.namespace(x)
        if not self.builtin:
            # The gradient mapping, at a step that depends on the data alone.
            v = x - (gradient + self.ridge * x - self.subgradient(x)) / self.unit
            return self.unit * xp.abs(x - self.penalty.convex_prox(v, 1 / self.unit))
        pull = -gradient if self.builtin.positive else xp.abs(gradient)
        at_zero, support = pull - self.builtin._thresholds(x), ops.indices(x != 0)
        if support.shape[0] == 0:
            return at_zero
        slope = self.builtin._on(support)._gradient(x := ops.take(x, support))
        slope = slope + ops.take(gradient, support) + self.ridge * x
        return ops.overwrite(at_zero, support, xp.abs(slope))

    def gap(self, excess: Array) -> float:
        worst = float(ops.namespace(excess).max(excess / self.scale))
        return math.inf if math.isnan(worst) else max(worst, 0.0)

    def violations(self, at: Evaluation) -> tuple[Array, float]:
        """`excess` and stationarity. The last are remembered: solver and driver both ask."""
        if not (self._last and self._last[0] is at):
            excess = self.excess(at.x, at.gradient)
            self._last[:] = at, excess, self.shards.combine((), [self.gap(excess)])[0]
        return self._last[1], self._last[2]

    @functools.cached_property
    def _last(self) -> list[Any]:
        return []

    def stationarity(self, at: Evaluation) -> float:
        return self.violations(at)[1]

    def tidy(self, x: Array) -> Array:
        """`x` with zeros on the columns that have no effect."""
        if not (self.builtin and self._has_idle_columns):
            return x
        return ops.namespace(x).where(self.squares > 0, x, ops.full(x.shape[0], 0, x))

    @functools.cached_property
    def _has_idle_columns(self) -> bool:
        return ops.count(self.squares == 0) > 0
