"""Which features the next working set holds."""

import math

from ..._arrays import ops
from ..._arrays.ops import Array
from ..._problem.working_set import SparseProblem
from . import tuning


def choose_working_set(
    problem: SparseProblem, held: Array, violations: Array, gap: float, inverse_lengths: Array
) -> Array:
    """The features `held`, the unpenalised, and the zeros that gain most from entering."""
    xp, n = ops.namespace(violations), violations.shape[0]
    if not problem.operator.has_columns:
        return ops.arange(n, violations)
    score = violations * inverse_lengths
    if problem.penalty.has_unpenalised and not problem.penalty.positive:
        held = held | (
            (problem.penalty.thresholds + 0 * problem.squares == 0)
            & (problem.squares > 0)
            & (score > 0)
        )
    if problem.has_idle_columns:
        score = xp.where(problem.squares > 0, score, -math.inf)
    score = xp.where(held, math.inf, score)
    masks = (held, score > 0, score > -math.inf)
    support, wanted, useful = problem.read(*(xp.count_nonzero(mask) for mask in masks))

    spare_share = tuning.SPARE_FAR if gap > tuning.FAR else tuning.SPARE_NEAR
    spare = tuning.SPARE_PLACES + int(spare_share * support)
    places = int(tuning.PLACES_PER_VIOLATOR * (wanted - support)) + spare
    most_growth = max(tuning.SPARE_PLACES, support, int(tuning.GROWTH_SHARE * n))
    size = max(1, min(support + min(places, most_growth), useful))
    return problem.operator.agreed(problem.penalty.completed(ops.largest(score, int(size))))
