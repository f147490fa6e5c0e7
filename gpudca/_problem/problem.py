"""The objective F = f + P, its KKT residual, and its subproblems on a working set.

A problem never changes. Each number that it gives is the same on every process that shares it, so
a solver need not know that there are several.
"""

import dataclasses
import math
from typing import Any, Generic, Self, TypeVar

from .._arrays import Array, ops
from .._operators.base import Operator, precise
from .._paper.interface import StepSums, TrialSums
from .._penalties.regularisers.general import Regulariser
from .._penalties.regularisers.sparse import SparseRegulariser
from .data_term import DataTerm
from .design import Design
from .linear_loss import Correction, LinearLoss
from .points import Evaluation, Point

#: With no threshold to divide by, stationarity is relative to this share of the first gradient.
_SHARE_OF_GRADIENT = 0.01

AnyRegulariser = TypeVar("AnyRegulariser", bound=Regulariser)


@dataclasses.dataclass(frozen=True, eq=False)
class Problem(Generic[AnyRegulariser]):
    smooth: LinearLoss
    penalty: AnyRegulariser
    #: The size of the gradient of f at x = 0, in the units of each column.
    gradient_scale: Array
    #: What each feature's violation is divided by: a number, or one per feature.
    scale: Array

    @classmethod
    def of(cls, smooth: LinearLoss, penalty: Any, gradient_scale: Array) -> "Problem[Any]":
        scale = stationarity_scale(penalty.thresholds, gradient_scale)
        return cls(smooth, penalty, gradient_scale, scale)

    def with_penalty(self, penalty: AnyRegulariser) -> Self:
        scale = stationarity_scale(penalty.thresholds, self.gradient_scale)
        return dataclasses.replace(self, penalty=penalty, scale=scale)

    def at(self, lam: float | None) -> Self:
        """At another strength, if one is given."""
        return self if lam is None else self.with_penalty(self.penalty.at(lam))

    @property
    def design(self) -> Design:
        return self.smooth.design

    @property
    def operator(self) -> Operator:
        return self.smooth.design.operator

    @property
    def squares(self) -> Array:
        return self.smooth.design.squares

    @property
    def data(self) -> DataTerm:
        return self.smooth.data

    @property
    def is_sparse(self) -> bool:
        """Whether the penalty is known to keep zeros at zero, as working sets need."""
        return isinstance(self.penalty, SparseRegulariser)

    def read(self, *values: Array) -> list[float]:
        """0-d arrays or numbers as floats, in one read from the device."""
        return self.data.read((), values)

    def largest(self, value: Array) -> float:
        """The same for a maximum over the features."""
        return self.data.read((), maxima=[value])[0]

    # At one point.

    def evaluate(self, x: Array, intercept: complex = 0.0) -> Evaluation:
        return self.smooth.evaluate(x, intercept)

    def objective(self, at: Evaluation) -> float:
        return at.loss + self.data.read((), sums=[self.penalty.value(at.x)])[0]

    def kkt(self, at: Evaluation) -> tuple[Array, float]:
        """Each feature's violation of the first-order conditions; and the largest, in its scale.

        The point keeps them, as a solver and the driver both ask.
        """
        problem, violations, largest = at.kkt_memo[0]
        if problem is not self:
            curvature = 1.0 if self.is_sparse else self.smooth.typical_curvature
            violations = self.penalty.violations(at.x, at.gradient, curvature)
            own = float(ops.namespace(violations).max(violations / self.scale))
            largest = self.largest(math.inf if math.isnan(own) else max(own, 0.0))
            at.kkt_memo[0] = self, violations, largest
        return violations, largest

    def stationarity(self, at: Evaluation) -> float:
        return self.kkt(at)[1]

    def tidy(self, x: Array) -> Array:
        """`x` with zeros on the columns that have no effect, if the penalty allows that."""
        if not (self.is_sparse and self.design.has_idle_columns):
            return x
        return ops.namespace(x).where(self.squares > 0, x, ops.full(x.shape[-1], 0, x))

    def error_sizes(self, at: Evaluation) -> list[float]:
        """What the errors of low-precision products grow with.

        They are the squared lengths of the residual and of the way since the last exact product,
        and the largest ratio of a column's length to its scale.
        """
        drift = at.x - at.last_exact_x
        sensitivity = ops.namespace(drift).max(self.design.lengths / self.scale)
        return self.data.read(
            [ops.inner(at.residual, at.residual)],
            sums=[ops.inner(drift, self.squares * drift)],
            maxima=[sensitivity],
        )

    # Along a step; see `_paper/interface.py`.

    def measure_step(
        self, x_new: Point, x: Point, y: Point, L: float, along_move: bool
    ) -> StepSums:
        f, data, xp = self.smooth, x_new.data, ops.namespace(x_new.z)
        residual = None if data.quadratic else f.residual(y)
        of_rows, scaled_move = [xp.sum(data.divergences(x_new.z, y.z, residual)), 0.0], 0.0
        if along_move:  # only least squares asks
            move = x_new.x - x.x
            of_rows[1] = xp.sum(data.divergences(x_new.z, x.z, None))
            scaled_move = ops.inner(move / f.metric, move)

        of_intercept = [0.0, 0.0]  # its parts of `distance` and `restart`
        if data.has_intercept:
            change = x_new.intercept - y.intercept
            scaled = change / f.intercept_metric
            of_intercept = [scaled * change, -scaled * (x_new.intercept - x.intercept)]

        *of_features, kkt = x_new.feature_sums or self._step_sums(x_new.x, x.x, y.x, L)
        found = data.read(of_rows, of_intercept, [scaled_move, *of_features], [kkt])
        divergence, move_divergence, own_distance, own_restart = found[:4]
        scaled_move, distance, restart, move, size, kkt = found[4:]
        distance, restart = distance + own_distance, restart + own_restart
        return StepSums(
            divergence, move_divergence, scaled_move, distance, restart, move, size, kkt
        )

    def _step_sums(self, x_new: Array, x: Array, y: Array, L: float) -> list[Array]:
        """Those of `StepSums` from `distance` on, over the features."""
        f, xp = self.smooth, ops.namespace(x_new)
        step, move, operand = x_new - y, x_new - x, f.operand(x_new)
        scaled = step / f.metric
        return [
            ops.inner(scaled, step),
            -ops.inner(scaled, move),
            ops.inner(move, move),
            ops.inner(operand / f.metric, operand),
            xp.max(xp.abs(scaled) / self.scale) * L,
        ]

    def measure_trial(self, x_new: Point, x: Point, L: float) -> TrialSums:
        f, xp = self.smooth, ops.namespace(x_new.x)
        of_rows, of_features = x_new.row_sums, x_new.feature_sums
        if of_rows is None:
            curvature = ops.inner(f.residual(x_new) - f.residual(x), x_new.z - x.z)
            of_rows = x_new.data.value(x_new.z), curvature
        if of_features is None:
            move, penalty = x_new.x - x.x, self.penalty.value(x_new.x)
            kkt = L * xp.max(xp.abs(move) / self.scale)
            of_features = penalty, ops.inner(move, move), ops.inner(x_new.x, x_new.x), kkt
        return TrialSums(*self.data.read(of_rows, sums=of_features[:-1], maxima=of_features[-1:]))

    # Working sets.

    def first_lam(self: "SparseProblem", gradient: Array) -> float:
        """The smallest λ whose thresholds hold every penalised zero against `gradient`."""
        return self.largest(self.penalty.first_lam(gradient))

    def strongest(self: "SparseProblem", scores: Array, count: int) -> Array:
        """The features with the largest scores, and the rest of their groups."""
        return self.operator.agreed(self.penalty.completed(ops.largest(scores, count)))

    def restricted(self: "SparseProblem", index: Array, columns: Operator) -> "WorkingSet":
        """The problem in the features `index`, whose columns are given; the others are zero."""
        smooth = LinearLoss(self.design.restricted(index, columns), self.data)
        gradient_scale = ops.take(self.gradient_scale, index)
        scale = ops.take(self.scale, index)  # a part is measured like the whole
        penalty = self.penalty.restricted(index)
        return WorkingSet(smooth, penalty, gradient_scale, scale, index, self.operator)


SparseProblem = Problem[SparseRegulariser]


@dataclasses.dataclass(frozen=True, eq=False)
class WorkingSet(SparseProblem):
    index: Array
    all_columns: Operator

    def part(self, v: Array) -> Array:
        """The entries of a whole vector that belong to this set."""
        return ops.take(v, self.index)

    def embedded(self, x: Array, dtype: Any = None) -> Array:
        """The whole vector, of the whole problem's dtype unless another is given."""
        x = ops.cast(x, self.all_columns.model.dtype if dtype is None else dtype)
        return ops.scatter(x, self.index, self.all_columns.shape[1])

    def answer(self, x: Array) -> Array:
        """`embedded`, for the point that a round ends at. Processes may have rounded it apart."""
        return self.embedded(self.operator.agreed(x))

    def exact_product(self, whole: Array) -> Array:
        """A x, for a whole vector that is zero outside this set."""
        return precise(self.operator).matvec(self.part(whole))

    def around(self, at: Evaluation) -> "WorkingSet":
        """As a `Correction` to a point of the whole problem, in the widest precision.

        Each column is stepped as if it had unit length.
        """
        anchor = ops.cast(self.part(at.x), ops.widest(at.x))
        penalty = self.penalty.like(anchor)
        squares = ops.nonzero_or_one(penalty.pooled(self.squares))
        smooth = Correction(
            self.design,
            self.data.around(at.z, at.residual, self.operator.model),
            metric=1 / ops.cast(squares, ops.real_dtype(anchor)),
            anchor=anchor,
            anchor_gradient=ops.cast(self.part(at.gradient), anchor.dtype),
        )
        return dataclasses.replace(self, smooth=smooth, penalty=penalty)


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
