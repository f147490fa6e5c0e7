"""A round by pDCAe with a local step, on rough columns around an exact anchor."""

import dataclasses
import functools
from collections.abc import Generator

from ..._arrays import ops
from ..._arrays.ops import Array
from ..._kernels.portable import Kernels, Point
from ..._operators.base import Operator
from ..._problem.problem import Evaluation, Problem
from ..base import State
from ..pdcae import Momentum, PDCAe, pdcae

_SETTINGS = PDCAe(restart_every=None)


class FirstOrder:
    """It keeps its momentum from round to round, so the working set can be renewed often."""

    def __init__(self, kernels: Kernels, lipschitz: float) -> None:
        self.kernels, self.lipschitz = kernels, lipschitz
        #: Iterations in the last round.
        self.count = 0
        self.rest()

    def rest(self) -> None:
        #: The iterate before the last: x in full, the predictor and intercept relative to the last.
        self.behind: Momentum | None = None

    def moving(self, x: Array) -> Array:
        """The features that the next working set must hold."""
        return x != 0 if self.behind is None else (x != 0) | (self.behind.before.x != 0)

    def improve(
        self,
        problem: Problem,
        now: Evaluation,
        chosen: Array,
        columns: Operator,
        goal: float,
        budget: int,
    ) -> Generator[State, None, tuple[Array, Array, float]]:
        """The new x, its rough product A x, and its intercept."""
        x, gradient = ops.take(now.x, chosen), ops.take(now.gradient, chosen)
        sub = problem.on(chosen, columns).around(dataclasses.replace(now, x=x, gradient=gradient))
        start = Point(sub.anchor, 0 * sub.fit.target)
        state = Momentum(start, start, self.lipschitz)
        if self.behind is not None:
            x, z, intercept, _ = self.behind.before
            before = Point(ops.take(x, chosen), ops.cast(z, start.z.dtype), intercept)
            state = state._replace(before=before, betas=self.behind.betas)

        def whole(x: Array) -> Array:
            return ops.scatter(ops.cast(x, now.x.dtype), chosen, now.x.shape[0])

        self.count = 0
        for state, sums in pdcae(self.kernels.steps(sub), state, _SETTINGS, local=True):  # noqa: B020
            self.count += 1
            if sums.gap <= goal or self.count >= budget:
                break
            yield State(functools.partial(whole, state.now.x), now.intercept)

        last, before, self.lipschitz, _ = state
        x = problem.shards.agree(ops.scatter(before.x, chosen, now.x.shape[0]))
        relative = Point(x, before.z - last.z, before.intercept - last.intercept)
        self.behind = state._replace(before=relative)
        intercept = now.intercept + last.intercept
        product = now.z + ops.cast(last.z, now.z.dtype) - intercept
        return problem.shards.agree(whole(last.x)), product, intercept
