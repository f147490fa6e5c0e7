"""Continuation: the easier problems that lead from a start to the caller's λ."""

import math
from typing import NamedTuple

from ..._arrays import ops
from ..._problem.points import Evaluation
from ..._problem.working_set import SparseProblem
from . import tuning


class Stage(NamedTuple):
    lam: float
    tol: float


def starting_lam(problem: SparseProblem, start: Evaluation) -> float:
    """The strength at which the zeros of the start are stationary."""
    at_zeros = start.gradient * ops.cast(start.x == 0, start.x.dtype)
    return problem.read(problem.penalty.first_lam(at_zeros))[0]


def stages_between(problem: SparseProblem, high: float, lam: float) -> list[Stage]:
    """They take the penalty `for_continuation`."""
    if not 0 < lam < tuning.STAGE_RATIO * high:
        return []
    ratio = min(high / lam, 1e300)
    count = math.ceil(math.log(ratio) / -math.log(tuning.STAGE_RATIO))
    factors = [ratio ** (1 - k / count) for k in range(1, min(count, tuning.MOST_STAGES))]
    stages = [Stage(lam * factor, tuning.STAGE_TOL) for factor in factors]
    penalty, (rows, _) = problem.penalty, problem.operator.total_size()
    starts_convex = penalty.is_concave and not penalty.for_continuation(lam).is_concave
    if starts_convex and rows <= tuning.WHOLE_RANK:
        stages.append(Stage(lam, tuning.CONVEX_TOL))
    return stages
