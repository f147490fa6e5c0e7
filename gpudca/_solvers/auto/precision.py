"""When the products of a low-precision copy of A can be trusted, and how a point is made exact."""

import dataclasses
import math

from ..._arrays import ops
from ..._operators.precise import precise
from ..._problem.points import Accuracy, Evaluation
from ..._problem.problem import SparseProblem
from . import tuning
from .scan import KKTScan


def fits_float32(scan: KKTScan) -> bool:
    """Whether it can hold the products at this point."""
    sizes = (math.sqrt(scan.error_sizes[0]) or 1.0, *scan.problem.design.length_range)
    return all(1 / tuning.FLOAT32_RANGE < size < tuning.FLOAT32_RANGE for size in sizes)


def is_in_doubt(scan: KKTScan) -> bool:
    """Whether the errors of low-precision products may be as large as the KKT residual."""
    if scan.kkt > tuning.FAR and scan.now.accuracy is Accuracy.RESIDUAL:
        return False  # Newton rounds take their own gradients, and need only a guide
    design, data = scan.problem.design, scan.problem.data
    residual_squares, drift_squares, sensitivity = scan.error_sizes
    rows = design.size[0] / data.outputs
    error = data.curvature_bound * math.sqrt(drift_squares / rows)
    error += math.sqrt(residual_squares / data.total_weight)
    noise = max(design.low_precision.noise if design.low_precision else 0.0, tuning.FLOAT32_NOISE)
    return not tuning.NOISE_MARGIN * noise * sensitivity * error < scan.kkt < math.inf


def refined(problem: SparseProblem, now: Evaluation, may_end: bool, is_last: bool) -> Evaluation:
    """The same point more accurately, by the cheapest means that may do."""
    copy = problem.design.low_precision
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
