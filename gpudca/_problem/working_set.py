"""A problem whose penalty keeps zeros at zero, and its subproblems on a working set."""

import dataclasses
from typing import Any

from .._arrays import ops
from .._arrays.lazy import lazy
from .._arrays.ops import Array
from .._operators.base import Operator
from .._penalties.regularisers.sparse import SparseRegulariser
from .points import Evaluation, Point
from .problem import Problem


@dataclasses.dataclass(frozen=True)
class SparseProblem(Problem):
    penalty: SparseRegulariser

    def _violations(self, at: Evaluation) -> Array:
        return self.penalty.violations(at.x, at.gradient)

    def tidy(self, x: Array) -> Array:
        if not self.has_idle_columns:
            return x
        return ops.namespace(x).where(self.squares > 0, x, ops.full(x.shape[-1], 0, x))

    @lazy
    def has_idle_columns(self) -> bool:
        return ops.count(self.squares == 0) > 0

    def restricted(self, index: Array, columns: Operator) -> "WorkingSet":
        """The problem in the features `index`, whose columns are given; the others are zero."""
        return WorkingSet(
            columns,
            self.data,
            self.penalty.restricted(index),
            ops.take(self.squares, index),
            ops.take(self.gradient_scale, index),
            ops.take(self.scale, index),  # a part is measured like the whole
            index,
            self,
        )


@dataclasses.dataclass(frozen=True)
class WorkingSet(SparseProblem):
    index: Array
    whole: SparseProblem

    def part(self, v: Array) -> Array:
        """The entries of a whole vector that belong to this set."""
        return ops.take(v, self.index)

    def embedded(self, x: Array, dtype: Any = None) -> Array:
        """The whole vector, of the whole problem's dtype unless another is given."""
        x = ops.cast(x, self.whole.operator.model.dtype if dtype is None else dtype)
        return ops.scatter(x, self.index, self.whole.operator.shape[1])

    def around(self, at: Evaluation) -> "Anchored":
        """The same in changes from `at`, which is a point of the whole problem."""
        anchor = ops.cast(self.part(at.x), ops.widest(at.x))
        return Anchored(
            self.operator,
            self.data.around(at.z, at.residual, self.operator.model),
            self.penalty.like(anchor),
            self.squares,
            self.gradient_scale,
            self.scale,
            self.index,
            self.whole,
            anchor,
            ops.cast(self.part(at.gradient), anchor.dtype),
        )


@dataclasses.dataclass(frozen=True)
class Anchored(WorkingSet):
    """Only x − anchor goes through the operator, so its rounding errors shrink with the steps.

    x is kept in the widest precision, and each column is stepped as if it had unit length. The
    predictor and the intercept of a point are changes from the anchor's.
    """

    anchor: Array
    anchor_gradient: Array

    @property
    def start(self) -> Point:
        return Point(self.anchor, 0 * self.data.target)

    @lazy
    def metric(self) -> Array:
        squares = ops.nonzero_or_one(self.penalty.pooled(self.squares))
        return 1 / ops.cast(squares, ops.real_dtype(self.anchor))

    @property
    def intercept_metric(self) -> float:
        return 1 / self.data.total_weight

    def offset(self, x: Array) -> Array:
        return x - self.anchor

    def gradient(self, at: Point, residual: Array) -> tuple[Array, Any]:
        change, slope = super().gradient(at, residual)
        return self.anchor_gradient + ops.cast(change, self.anchor.dtype), slope
