"""What a round measures at its start, and which features its working set then holds."""

import math

import numpy as np

from ..._arrays import ops
from ..._arrays.lazy import lazy
from ..._arrays.ops import Array
from ..._problem.points import Evaluation
from ..._problem.working_set import SparseProblem
from . import tuning


def working_size(support: float, wanted: float, kkt: float, features: int) -> int:
    """For so many that must stay; `wanted` counts the violators too."""
    spare_share = tuning.SPARE_FAR if kkt > tuning.FAR else tuning.SPARE_NEAR
    spare = tuning.SPARE_PLACES + int(spare_share * support)
    places = int(tuning.PLACES_PER_VIOLATOR * (wanted - support)) + spare
    most_growth = max(tuning.SPARE_PLACES, support, int(tuning.GROWTH_SHARE * features))
    return int(support + min(places, most_growth))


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
        """What the errors of low-precision products grow with.

        The squared lengths of the residual and of the way since the last exact product; and the
        most that a feature's length is of its scale.
        """
        problem, now, xp = self.problem, self.now, ops.namespace(self.now.x)
        drift = now.x - now.last_exact_x
        squares = ops.inner(now.residual, now.residual), ops.inner(drift, problem.squares * drift)
        sensitivity = xp.max(problem.lengths / problem.scale)
        return problem.data.read(squares[:1], sums=squares[1:], maxima=[sensitivity])

    @lazy
    def size(self) -> int:
        """The most that any process has."""
        return int(self.problem.largest(self.chosen.shape[0]))

    @lazy
    def chosen(self) -> Array:
        """The features that move, the unpenalised, and the zeros that gain most from entering."""
        problem, penalty, x = self.problem, self.problem.penalty, self.now.x
        xp, n = ops.namespace(x), x.shape[0]
        if not problem.operator.has_columns:
            return ops.arange(n, x)
        score = problem.violations(self.now)[0] / ops.nonzero_or_one(problem.lengths)
        held = x != 0 if self._before is None else (x != 0) | (self._before != 0)
        if problem.has_idle_columns:
            score = xp.where(problem.squares > 0, score, -math.inf)
        if penalty.has_unpenalised and not penalty.positive:
            held = held | ((penalty.thresholds + 0 * problem.squares == 0) & (score > 0))
        score = xp.where(held, math.inf, score)
        masks = (held, score > 0, score > -math.inf)
        counts = np.array(ops.read([xp.count_nonzero(mask) for mask in masks]))
        support, wanted, useful = problem.operator.agreed(counts).tolist()
        size = max(1, min(working_size(support, wanted, self.kkt, n), int(useful)))
        return problem.operator.agreed(penalty.completed(ops.largest(score, size)))
