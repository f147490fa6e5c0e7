"""A round by pDCAe with a local step, on low-precision columns around an exact anchor."""

import functools
from collections.abc import Generator

from ..._arrays import ops
from ..._arrays.ops import Array
from ..._operators.base import Operator
from ..._problem.points import Evaluation, Point
from ..._problem.working_set import Anchored, SparseProblem
from ..base import Kernels, State, Task
from ..pdcae import Iteration, Momentum, PDCAe
from .heavy_ball import HeavyBall
from .scan import KKTScan

SETTINGS, _FOR_LEAST_SQUARES = PDCAe(restart_every=None), HeavyBall()


def settings_for(problem: SparseProblem) -> PDCAe:
    return _FOR_LEAST_SQUARES if problem.data.quadratic else SETTINGS


class FirstOrder:
    """It keeps its momentum from round to round, so the working set can be renewed often."""

    def __init__(self, kernels: Kernels, L: float) -> None:
        self.kernels, self.L = kernels, L
        #: Of all rounds so far.
        self.iterations = 0
        self.forget_momentum()

    def forget_momentum(self) -> None:
        #: The iterate before the last: x in full, the predictor and intercept relative to the last.
        self._before: Point | None = None
        self._momentum = Momentum()

    def scan(self, problem: SparseProblem, now: Evaluation) -> KKTScan:
        return KKTScan(problem, now, None if self._before is None else self._before.x)

    def improve(
        self,
        scan: KKTScan,
        goal: float,
        budget: int,
        task: Task,
        in_low_precision: bool,
        compressed: Operator | None,
    ) -> Generator[State, None, tuple[Evaluation, int]]:
        """The new point, and the iterations that no state has told the driver of."""
        problem, now, chosen = scan.problem, scan.now, scan.chosen
        columns = source = compressed or problem.operator
        if chosen.shape[0] < source.shape[1]:
            columns = (
                source.low_precision_columns(chosen) if in_low_precision else source.columns(chosen)
            )
        anchored = problem.restricted(chosen, columns).around(now)
        x, product, intercept, count = yield from self._iterate(anchored, now, goal, budget, task)
        if in_low_precision and (
            compressed or problem.largest(float(ops.is_single(columns.model)))
        ):
            return problem.evaluate_from(x, product, intercept, source, now.last_exact_x), count
        return problem.evaluate(x, intercept), count

    def _iterate(
        self, problem: Anchored, anchor: Evaluation, goal: float, budget: int, task: Task
    ) -> Generator[State, None, tuple[Array, Array, float, int]]:
        """The new x, its rough product A x, its intercept, and the iterations since a state."""
        start, settings = problem.start, settings_for(problem)
        iteration = self.kernels.twin(Iteration)(problem, settings, start, self.L, local=True)
        if self._before is not None:
            x, z, intercept, _ = self._before
            iteration.before = Point(problem.part(x), ops.cast(z, start.z.dtype), intercept)
            iteration.momentum = self._momentum

        while count := iteration.advance(min(budget - iteration.count, task.allowance()), goal):
            if iteration.sums.kkt <= goal or iteration.count >= budget:
                break
            x = functools.partial(problem.embedded, iteration.now.x)
            yield State(x, anchor.intercept, iterations=count)

        now, before = iteration.now, iteration.before
        self.L, self._momentum = iteration.L, iteration.momentum
        self.iterations += iteration.count
        x = problem.embedded(before.x, before.x.dtype)
        self._before = Point(x, before.z - now.z, before.intercept - now.intercept)
        intercept = anchor.intercept + float(now.intercept)
        product = anchor.z + ops.cast(now.z, anchor.z.dtype) - intercept
        x = problem.whole.operator.agreed(problem.embedded(now.x))
        return x, product, intercept, max(count, 1)
