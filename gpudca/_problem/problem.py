"""The objective for a loss of A x, and its subproblems on a working set.

Each number that it gives is the same on every process that shares it, so a solver need not know
that there are several.
"""

import dataclasses
from typing import Any

from .._arrays import Array, ops
from .._operators.base import Operator, precise
from .._paper.interface import StepSums, TrialSums
from .._penalties.regularisers.sparse import SparseRegulariser
from .composite import AnyRegulariser, Composite
from .data_term import DataTerm
from .design import Design
from .linear_loss import Correction, LinearLoss
from .points import Evaluation, Point


@dataclasses.dataclass(frozen=True, eq=False)
class Problem(Composite[AnyRegulariser]):
    smooth: LinearLoss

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
        return isinstance(self.penalty, SparseRegulariser)

    @property
    def is_left_on_host(self) -> bool:
        return self.operator.is_left_on_host

    def read(self, *values: Array) -> list[float]:
        return self.data.read((), values)

    def total(self, value: Array) -> float:
        return self.data.read((), sums=[value])[0]

    def largest(self, value: Array) -> float:
        return self.data.read((), maxima=[value])[0]

    def tidy(self, x: Array) -> Array:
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
        move = x_new.x - x.x if along_move else None  # only least squares asks
        scaled_move = 0.0 if move is None else ops.inner(move / f.metric, move)
        of_features = [scaled_move, *(x_new.feature_sums or self._step_sums(x_new.x, x.x, y.x, L))]
        if data.ranks.splits_columns:
            *sums, kkt = ops.read(of_features)
            x_new.z, of_features = data.ranks.sum_with(x_new.z, sums, kkt)

        residual = None if data.quadratic else f.residual(y)
        of_rows = [xp.sum(data.divergences(x_new.z, y.z, residual)), 0.0]
        if along_move:
            of_rows[1] = xp.sum(data.divergences(x_new.z, x.z, None))

        of_intercept = [0.0, 0.0]  # its parts of `distance` and `restart`
        if data.has_intercept:
            change = x_new.intercept - y.intercept
            scaled = change / f.intercept_metric
            of_intercept = [scaled * change, -scaled * (x_new.intercept - x.intercept)]

        if not data.ranks.splits_columns:
            found = data.read(of_rows, of_intercept, of_features[:-1], of_features[-1:])
        elif data.ranks.round_alike:  # each has all rows, so it needs no second exchange
            found = ops.read([*of_rows, *of_intercept, *of_features])
        else:
            found = [*data.read(of_rows, of_intercept), *of_features]
        divergence, move_divergence, own_distance, own_restart = found[:4]
        scaled_move, distance, restart, move, size, kkt = found[4:]
        distance, restart = distance + own_distance, restart + own_restart
        return StepSums(
            divergence, move_divergence, scaled_move, distance, restart, move, size, kkt
        )

    def measure_trial(self, x_new: Point, x: Point, L: float) -> TrialSums:
        f, of_rows = self.smooth, x_new.row_sums
        if of_rows is None:
            curvature = ops.inner(f.residual(x_new) - f.residual(x), x_new.z - x.z)
            of_rows = x_new.data.value(x_new.z), curvature
        of_features = x_new.feature_sums or self._trial_sums(x_new.x, x_new.x - x.x, L)
        return TrialSums(*self.data.read(of_rows, sums=of_features[:-1], maxima=of_features[-1:]))

    # Working sets.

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
