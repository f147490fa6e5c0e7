"""Products from a rough copy of A, and when they can be trusted."""

import dataclasses
import math

from ..._arrays import ops
from ..._arrays.lazy import lazy
from ..._arrays.ops import Array
from ..._operators.base import Operator
from ..._operators.precise import precise
from ..._problem.points import Accuracy, Evaluation
from ..._problem.working_set import SparseProblem
from . import tuning


class RoughCopy:
    def __init__(self, problem: SparseProblem) -> None:
        self._problem = problem

    @lazy
    def compressed(self) -> Operator | None:
        """A in 16 bits, if the kernels have that."""
        squares, total_weight = self._problem.squares, self._problem.data.total_weight
        return self._problem.operator.compressed(None, (squares / total_weight) ** 0.5)

    @lazy
    def _lengths(self) -> list[float]:
        """The least and the greatest of a column."""
        squares = ops.nonzero_or_one(self._problem.squares)
        xp = ops.namespace(squares)
        return [math.sqrt(v) for v in self._problem.read(xp.min(squares), xp.max(squares))]

    def is_in_range(self, now: Evaluation) -> bool:
        """Whether float32 can hold the products at this point."""
        (squares,) = self._problem.data.read([ops.inner(now.residual, now.residual)])
        sizes = (math.sqrt(squares) or 1.0, *self._lengths)
        return all(1 / tuning.FLOAT32_RANGE < size < tuning.FLOAT32_RANGE for size in sizes)

    def columns(self, chosen: Array) -> Operator:
        operator = self.compressed or self._problem.operator
        return operator if chosen.shape[0] == operator.shape[1] else operator.rough_columns(chosen)

    def in_doubt(self, problem: SparseProblem, now: Evaluation, gap: float) -> bool:
        """Whether the errors of rough products may be as large as the gap that they show."""
        if gap > tuning.FAR and now.accuracy is Accuracy.RESIDUAL:
            return False  # the Gram rounds take their own gradients, and need only a rough guide
        xp, data, drift = ops.namespace(now.x), problem.data, now.x - now.last_exact_x
        residual_squares, rows, drift_squares, sensitivity = data.read(
            [ops.inner(now.residual, now.residual), now.z.shape[0] / data.outputs],
            [
                ops.inner(drift, problem.squares * drift),
                xp.max(xp.sqrt(problem.squares) / problem.scale),
            ],
        )
        error = data.curvature_bound * math.sqrt(drift_squares / rows)
        error += math.sqrt(residual_squares / data.total_weight)
        noise = max(self.compressed.noise if self.compressed else 0.0, tuning.FLOAT32_NOISE)
        return not tuning.NOISE_MARGIN * noise * sensitivity * error < gap < math.inf

    def refined(
        self, problem: SparseProblem, now: Evaluation, may_end: bool, is_last: bool
    ) -> Evaluation:
        """The same point more accurately, by the cheapest means that may do."""
        if now.accuracy is Accuracy.NONE and self.compressed and not may_end:
            product = precise(problem.operator).matvec(now.x)  # it reads only the support
            return problem.evaluate_from(now.x, product, now.intercept, self.compressed)
        screened = self.screened(problem, now) if is_last else None
        return screened or problem.evaluate(now.x, now.intercept)

    def screened(self, problem: SparseProblem, now: Evaluation) -> Evaluation | None:
        """As good as exact for this problem, from the few columns that may violate; or None."""
        penalty = problem.penalty
        if now.accuracy is not Accuracy.RESIDUAL or penalty.free_count or not penalty.is_plain:
            return None
        if not self.compressed or (errors := self.compressed.worst_errors(now.residual)) is None:
            return None
        index = ops.indices((now.x != 0) | ~(problem.violations(now)[0] + errors < 0))
        if not 0 < index.shape[0] <= tuning.SCREENED_SHARE * now.x.shape[0]:
            return None
        found = ops.cast(problem.operator.rmatvec_at(index, now.residual), now.x.dtype)
        gradient = ops.overwrite(ops.copy(now.gradient), index, found)
        return dataclasses.replace(now, gradient=gradient, accuracy=Accuracy.SCREENED)
