"""What a round measures at its start, and which features its working set then holds."""

import math

from ..._arrays import ops
from ..._arrays.lazy import lazy
from ..._arrays.ops import Array
from ..._problem.points import Evaluation
from ..._problem.problem import SparseProblem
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
        size = max(1, min(working_size(support, wanted, self.kkt, n), useful))
        return problem.strongest(score, size)
