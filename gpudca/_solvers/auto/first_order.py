"""A round by pDCAe with a local step, on rough columns around an exact anchor."""

import functools
from collections.abc import Callable, Generator

from ..._arrays import ops
from ..._arrays.ops import Array
from ..._problem.points import Evaluation, Point
from ..._problem.working_set import Anchored
from ..base import Kernels, State
from ..pdcae import Iteration, Momentum, PDCAe
from .heavy_ball import HeavyBall

SETTINGS, _FOR_LEAST_SQUARES = PDCAe(restart_every=None), HeavyBall()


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

    def moving(self, x: Array) -> Array:
        """The features that the next working set must hold."""
        return x != 0 if self._before is None else (x != 0) | (self._before.x != 0)

    def improve(
        self,
        problem: Anchored,
        anchor: Evaluation,
        goal: float,
        budget: int,
        allowance: Callable[[], int],
    ) -> Generator[State, None, tuple[Array, Array, float, int]]:
        """The new x, its rough product A x, its intercept, and the iterations since a state."""
        start, settings = problem.start, _FOR_LEAST_SQUARES if problem.data.quadratic else SETTINGS
        iteration = self.kernels.twin(Iteration)(problem, settings, start, self.L, local=True)
        if self._before is not None:
            x, z, intercept, _ = self._before
            iteration.before = Point(problem.part(x), ops.cast(z, start.z.dtype), intercept)
            iteration.momentum = self._momentum

        while count := iteration.advance(min(budget - iteration.count, allowance()), goal):
            if iteration.sums.gap <= goal or iteration.count >= budget:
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
