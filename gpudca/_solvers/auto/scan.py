"""The KKT scan that starts a round: its residuals, its working set, and if it is exact enough."""

import dataclasses
import math

from ..._arrays import Array, ops
from ..._arrays.lazy import lazy
from ..._operators.base import precise
from ..._problem import Accuracy, Evaluation, SparseProblem
from . import tuning


def working_size(support: float, wanted: float, kkt: float, problem: SparseProblem) -> int:
    """For so many that must stay; `wanted` counts the violators too."""
    data, features = problem.data, problem.operator.shape[1]
    if not (data.is_entrywise or problem.penalty.is_concave):
        features *= data.outputs  # the loss would outweigh the products of a smaller set
    spare_share = tuning.SPARE_FAR if kkt > tuning.FAR else tuning.SPARE_NEAR
    spare = tuning.SPARE_PLACES + int(spare_share * support)
    places = int(tuning.PLACES_PER_VIOLATOR * (wanted - support)) + spare
    most_growth = max(tuning.SPARE_PLACES, support, int(tuning.GROWTH_SHARE * features))
    return int(support + min(places, most_growth))


def fits_float32(*sizes: float) -> bool:
    return all(1 / tuning.FLOAT32_RANGE < size < tuning.FLOAT32_RANGE for size in sizes)


class KKTScan:
    """Each part is computed when it is first read. `before` is the iterate before `now`, if any."""

    def __init__(self, problem: SparseProblem, now: Evaluation, before: Array | None) -> None:
        self.problem, self.now, self._before = problem, now, before

    @lazy
    def kkt(self) -> float:
        return self.problem.stationarity(self.now)

    @lazy
    def objective(self) -> float:
        return self.problem.objective(self.now)

    @lazy
    def error_sizes(self) -> list[float]:
        return self.problem.error_sizes(self.now)

    @lazy
    def size(self) -> int:
        return self.problem.design.width(self.chosen)

    @lazy
    def chosen(self) -> Array:
        """The features that move, the unpenalised, and the zeros that gain most from entering."""
        problem, penalty, x = self.problem, self.problem.penalty, self.now.x
        xp, n = ops.namespace(x), x.shape[0]
        if not problem.operator.has_columns:
            return ops.arange(n, x)
        score = problem.kkt(self.now)[0] / ops.nonzero_or_one(problem.design.lengths)
        held = x != 0 if self._before is None else (x != 0) | (self._before != 0)
        if problem.design.has_idle_columns:
            score = xp.where(problem.squares > 0, score, -math.inf)
        if penalty.has_unpenalised and not penalty.positive:
            held = held | ((penalty.thresholds + 0 * problem.squares == 0) & (score > 0))
        score = xp.where(held, math.inf, score)
        support, wanted, useful = problem.design.counts([held, score > 0, score > -math.inf])
        size = max(1, min(working_size(support, wanted, self.kkt, problem), useful))
        return problem.strongest(score, size)

    # A point may have come from low-precision products.

    def fits_float32(self) -> bool:
        """Whether it can hold the products at this point."""
        residual = math.sqrt(self.error_sizes[0]) or 1.0
        return fits_float32(residual, *self.problem.design.length_range)

    def is_in_doubt(self) -> bool:
        """Whether the errors of low-precision products may be as large as the KKT residual."""
        if self.kkt > tuning.FAR and self.now.accuracy is Accuracy.RESIDUAL:
            return False  # Newton rounds take their own gradients, and need only a guide
        design, data = self.problem.design, self.problem.data
        residual_squares, drift_squares, sensitivity = self.error_sizes
        rows = design.size[0] / data.outputs
        error = data.curvature_bound * math.sqrt(drift_squares / rows)
        error += math.sqrt(residual_squares / data.total_weight)
        noise = max(
            design.low_precision.noise if design.low_precision else 0.0, tuning.FLOAT32_NOISE
        )
        return not tuning.NOISE_MARGIN * noise * sensitivity * error < self.kkt < math.inf

    def refined(self, may_end: bool, is_last: bool) -> Evaluation:
        """The same point more accurately, by the cheapest means that may do."""
        problem, now, copy = self.problem, self.now, self.problem.design.low_precision
        if now.accuracy is Accuracy.NONE and copy and not may_end:
            product = precise(problem.operator).matvec(now.x)  # it reads only the support
            return problem.smooth.evaluate_from(now.x, product, now.intercept, copy)
        found = screened(problem, now) if is_last else None
        return found or problem.evaluate(now.x, now.intercept)


def screened(problem: SparseProblem, now: Evaluation) -> Evaluation | None:
    """As good as exact for this problem, from the few columns that may violate; or None."""
    penalty, copy = problem.penalty, problem.design.low_precision
    if now.accuracy is not Accuracy.RESIDUAL or penalty.free_count or not penalty.is_plain:
        return None
    if not copy or (errors := copy.worst_errors(now.residual)) is None:
        return None
    index = ops.indices((now.x != 0) | ~(problem.kkt(now)[0] + errors < 0))
    if not 0 < index.shape[0] <= tuning.SCREENED_SHARE * now.x.shape[0]:
        return None
    found = ops.cast(problem.operator.rmatvec_at(index, now.residual), now.x.dtype)
    gradient = ops.overwrite(ops.copy(now.gradient), index, found)
    return dataclasses.replace(now, gradient=gradient, accuracy=Accuracy.SCREENED)
