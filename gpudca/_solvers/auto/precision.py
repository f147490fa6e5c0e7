"""Products from a low-precision copy of A, and when they can be trusted."""

import dataclasses
import math

from ..._arrays import ops
from ..._arrays.lazy import lazy
from ..._operators.base import Operator
from ..._operators.precise import precise
from ..._problem.points import Accuracy, Evaluation
from ..._problem.working_set import SparseProblem
from . import tuning
from .scan import KKTScan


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
        extremes = self._problem.data.read((), maxima=[-xp.min(squares), xp.max(squares)])
        return [math.sqrt(abs(v)) for v in extremes]

    def is_in_range(self, scan: KKTScan) -> bool:
        """Whether float32 can hold the products at this point."""
        sizes = (math.sqrt(scan.error_sizes[0]) or 1.0, *self._lengths)
        return all(1 / tuning.FLOAT32_RANGE < size < tuning.FLOAT32_RANGE for size in sizes)

    @lazy
    def _rows(self) -> float:
        data = self._problem.data
        return data.read([data.target.shape[0] / data.outputs])[0]

    def in_doubt(self, scan: KKTScan) -> bool:
        """Whether the errors of low-precision products may be as large as the KKT residual."""
        if scan.kkt > tuning.FAR and scan.now.accuracy is Accuracy.RESIDUAL:
            return False  # the Gram rounds take their own gradients, and need only a rough guide
        data, (residual_squares, drift_squares, sensitivity) = self._problem.data, scan.error_sizes
        error = data.curvature_bound * math.sqrt(drift_squares / self._rows)
        error += math.sqrt(residual_squares / data.total_weight)
        noise = max(self.compressed.noise if self.compressed else 0.0, tuning.FLOAT32_NOISE)
        return not tuning.NOISE_MARGIN * noise * sensitivity * error < scan.kkt < math.inf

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
