"""The objective F = loss + ridge + penalty, and the measure of stationarity."""

import dataclasses
import math
from typing import Any, Self

from .._arrays import ops
from .._arrays.lazy import lazy
from .._arrays.ops import Array
from .._operators.base import Operator
from .._operators.precise import precise
from .._penalties.regularisers.general import Regulariser
from .data_term import DataTerm
from .points import Accuracy, Evaluation, Point

#: With no threshold to divide by, stationarity is relative to this share of the first gradient.
_SHARE_OF_GRADIENT = 0.01


@dataclasses.dataclass(frozen=True)
class Problem:
    operator: Operator
    data: DataTerm
    penalty: Regulariser
    #: Each column's weighted sum of squares, after centring; zero for a column with no effect.
    squares: Array
    #: The size of the loss's gradient at x = 0, in the units of each column.
    gradient_scale: Array
    #: What each feature's violation is divided by: a number, or one per feature.
    scale: Array

    def with_penalty(self, penalty: Regulariser) -> Self:
        scale = stationarity_scale(penalty.thresholds, self.gradient_scale)
        return dataclasses.replace(self, penalty=penalty, scale=scale)

    def at(self, lam: float | None) -> Self:
        """At another strength, if one is given."""
        return self if lam is None else self.with_penalty(self.penalty.at(lam))

    def read(self, *values: Array) -> list[float]:
        """0-d arrays or numbers on which all processes should agree; see `DataTerm.read`."""
        return self.data.read((), values)

    def total(self, own: Array) -> float:
        """Over all features, of a sum over this process's."""
        return self.data.read((), sums=[own])[0]

    def largest(self, own: Array) -> float:
        """Likewise, of a maximum."""
        return self.data.read((), maxima=[own])[0]

    @lazy
    def typical_curvature(self) -> float:
        """The loss's, along one feature: 1 for least squares on unit columns."""
        (typical,) = self.read(ops.namespace(self.squares).mean(self.squares))
        return typical * self.data.curvature_bound or 1.0

    @lazy
    def lengths(self) -> Array:
        return self.squares**0.5

    # From scratch.

    def evaluate(self, x: Array, intercept: complex = 0.0) -> Evaluation:
        """Everything at `x`. `intercept` is where the search for it starts."""
        data, operator, x = self.data, precise(self.operator), self.operator.agreed(x)
        if data.has_intercept or not data.quadratic:
            return self.evaluate_from(x, operator.matvec(x), intercept)
        z, gradient = operator.least_squares(x, data.target, data.weights)
        return Evaluation(x, z, 0.0, data.read([data.value(z)])[0], data.residual(z), gradient)

    def evaluate_from(
        self,
        x: Array,
        product: Array,
        intercept: complex,
        rough: Operator | None = None,
        anchor: Array | None = None,
    ) -> Evaluation:
        """`evaluate` given A x, with the gradient from a `rough` copy of A if there is one.

        With an `anchor`, the product is rough too.
        """
        data, operator = self.data, rough or precise(self.operator)
        intercept = data.best_intercept(product, intercept)
        z = product + intercept if intercept else product
        (loss,), residual = data.read([data.value(z)]), data.residual(z)
        gradient = ops.cast(operator.rmatvec(ops.cast(residual, operator.model.dtype)), x.dtype)
        accuracy = Accuracy.RESIDUAL if anchor is None else Accuracy.NONE
        accuracy = accuracy if rough else Accuracy.ALL
        return Evaluation(x, z, intercept, loss, residual, gradient, accuracy, anchor)

    def objective(self, at: Evaluation) -> float:
        return at.loss + self.total(self.penalty.value(at.x))

    def tidy(self, x: Array) -> Array:
        """`x` with zeros on the columns that have no effect, if the penalty allows that."""
        return x

    # For first-order steps.

    @property
    def metric(self) -> Array:
        """Each feature's factor on the step size."""
        return 1.0

    @property
    def intercept_metric(self) -> float:
        """The intercept is stepped as one more column, as long as a typical one."""
        return self.typical_curvature / self.data.curvature_bound / self.data.total_weight

    def offset(self, x: Array) -> Array:
        """The part of x that goes through the operator."""
        return x

    def point(self, x: Array) -> Point:
        """`x` with its product, and no intercept yet."""
        data, operator = self.data, self.operator.local
        offset = ops.cast(self.offset(x), operator.model.dtype)
        if data.quadratic and operator.one_pass:
            z, gradient = operator.least_squares(offset, data.target, data.weights)
            return Point(x, z, gradient=gradient)
        return Point(x, ops.cast(operator.matvec(offset), data.target.dtype))

    def gradient(self, at: Point, residual: Array) -> tuple[Array, Any]:
        """The loss's gradient with respect to x, and to the intercept."""
        operator, slope = self.operator, 0.0
        if self.data.has_intercept:
            gradient, slope = operator.rmatvec_and_sum(residual)
        elif at.gradient is None:
            gradient = operator.rmatvec(ops.cast(residual, operator.model.dtype))
        else:
            gradient = operator.total(at.gradient)
        return gradient, slope

    # Stationarity.

    def violations(self, at: Evaluation) -> tuple[Array, float]:
        """Each feature's, and the stationarity. The last are kept: solver and driver both ask."""
        if not (self._last and self._last[0] is at):
            each = self._violations(at)
            self._last[:] = at, each, self.largest(worst(each, self.scale))
        return self._last[1], self._last[2]

    def _violations(self, at: Evaluation) -> Array:
        return self.penalty.violations(at.x, at.gradient, self.typical_curvature)

    @lazy
    def _last(self) -> list[Any]:
        return []

    def stationarity(self, at: Evaluation) -> float:
        return self.violations(at)[1]


def gradient_scale(squares: Array, gradient: Array) -> Array:
    """What each entry of `gradient` would be, if its column lay along the best one; row by row."""
    xp, lengths = ops.namespace(squares), squares**0.5
    useful = lengths > 0
    lengths = xp.where(useful, lengths, ops.nonzero_or_one(xp.max(lengths)))
    per_length = xp.abs(gradient) / lengths * ops.cast(useful, lengths.dtype)
    per_length = xp.max(per_length, axis=-1, keepdims=True)
    return lengths * ops.nonzero_or_one(per_length)  # with nothing to fit, any size will do


def stationarity_scale(thresholds: Array, gradient_scale: Array) -> Array:
    """A feature's threshold; or where it has none, a size that follows its own column's units.

    That is no coarser, per unit of length, than any threshold, or its error would swamp theirs.
    `thresholds` is a number, a vector, or a vector in each row.
    """
    if isinstance(thresholds, float):
        return thresholds or _SHARE_OF_GRADIENT * gradient_scale
    xp, has_one = ops.namespace(thresholds), (thresholds > 0) & (thresholds < math.inf)
    if xp is ops.NUMPY and has_one.all():
        return thresholds
    shares = xp.where(has_one, thresholds / gradient_scale, _SHARE_OF_GRADIENT)
    share = ops.at_most(xp.min(shares, axis=-1, keepdims=True), _SHARE_OF_GRADIENT)
    return xp.where(has_one, thresholds, share * gradient_scale)


def worst(violations: Array, scale: Array) -> float:
    largest = float(ops.namespace(violations).max(violations / scale))
    return math.inf if math.isnan(largest) else max(largest, 0.0)
