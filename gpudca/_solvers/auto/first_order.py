"""A round by pDCAe with a local L, as a defect correction on low-precision columns."""

import dataclasses
import functools
import math
from collections.abc import Callable, Generator, Iterator

import numpy as np

from ..._arrays import Array, ops
from ..._paper.pdcae import Extrapolation, Momentum, PDCAeState
from ..._problem import Correction, Evaluation, Point, SparseProblem, WorkingSet
from ..base import ON_THE_HOST, State, Task
from .scan import KKTScan

#: The heavy ball's gradient is taken this share of the way from x to y.
LOOK_AHEAD = 0.2
#: The share of the longest stable step. L is seen along the steps, and so falls short of the most.
STABLE_SHARE = 0.75
#: The share of critical damping along the last move, whose curvature exceeds the slowest mode's.
DAMPING = 0.4


class HeavyBall(Extrapolation):
    """The momentum of Polyak's heavy ball, for least squares.

    pDCAe takes the gradient at y, which limits its step to 4/3L. Taken nearer to x, it allows more
    than twice that. The price is that fast modes are hardly damped, so β follows the curvature
    along the last move: it falls when they take over, and rises when only a slow mode is left.
    """

    follows_curvature = True

    def coefficients(self, momentum: Momentum, L: float) -> tuple[float, float, float]:
        return heavy_ball(self.weight(momentum), momentum.curvature, L)


def heavy_ball(most_beta: float, curvature: float, L: float) -> tuple[float, float, float]:
    kept = 1 - min(1.0, DAMPING * math.sqrt(curvature / L))
    beta = min(most_beta, kept * kept)
    longest = 2 * (1 + beta) / (1 + 2 * LOOK_AHEAD * beta)
    return beta, LOOK_AHEAD * beta, L / (STABLE_SHARE * longest)


def rule_for(problem: SparseProblem) -> Extrapolation:
    return (HeavyBall if problem.data.quadratic else Extrapolation)(restart_every=None)


class FirstOrder:
    """It keeps its momentum from round to round, so the working set can be renewed often."""

    def __init__(self, L: float) -> None:
        self.L = L
        #: Of all rounds so far.
        self.iterations = 0
        #: Of the last round: whether its products were left on the host, beside a GPU.
        self._is_on_host = False
        self.forget_momentum()

    @property
    def route(self) -> str:
        return "working-set-pdcae" + (ON_THE_HOST if self._is_on_host else "")

    def forget_momentum(self) -> None:
        #: The iterate before the last: x in full, the predictor and intercept relative to the last.
        self._before: Point | None = None
        self._momentum = Momentum()

    def scan(self, problem: SparseProblem, now: Evaluation) -> KKTScan:
        return KKTScan(problem, now, None if self._before is None else self._before.x)

    def improve(
        self, task: Task, scan: KKTScan, goal: float, budget: int, in_low_precision: bool
    ) -> Generator[State, None, tuple[Evaluation, int]]:
        """The new point, and the iterations that no state has told the driver of."""
        problem, now, chosen = scan.problem, scan.now, scan.chosen
        copy = problem.design.low_precision if in_low_precision else None
        columns = source = copy or problem.operator
        if chosen.shape[0] < source.shape[1]:
            gather = source.low_precision_columns if in_low_precision else source.columns
            columns = gather(chosen)
        part = problem.restricted(chosen, columns).around(now)
        self._is_on_host = columns.is_left_on_host

        start = self._start(part)
        round_task = dataclasses.replace(task, problem=part, kkt_tol=goal, move_tol=0.0)
        states = task.kernels.pdcae(round_task, start, rule_for(problem), True, budget)

        def x_of(state: PDCAeState, count: int) -> Callable[[], Array]:
            return functools.partial(part.embedded, state.x.x)

        end, untold = yield from self._run(start, states, goal, budget, now, x_of)
        new, old = end.x, end.x_old
        x_old = part.embedded(old.x, old.x.dtype)
        self._before = Point(x_old, old.z - new.z, old.intercept - new.intercept)

        x, intercept = part.answer(new.x), now.intercept + float(new.intercept)
        is_inexact = copy or part.design.rounding > np.finfo(np.float64).eps
        if not (in_low_precision and is_inexact):
            return problem.evaluate(x, intercept), untold
        product = now.z + ops.cast(new.z, now.z.dtype) - intercept
        return problem.smooth.evaluate_from(x, product, intercept, source, now.last_exact_x), untold

    def _start(self, part: WorkingSet) -> PDCAeState:
        assert isinstance(part.smooth, Correction)
        x, before = part.smooth.start, self._before
        if before is None:
            return PDCAeState(x, x, self.L)
        x_old = Point(part.part(before.x), ops.cast(before.z, x.z.dtype), before.intercept)
        return PDCAeState(x, x_old, self.L, self._momentum)

    def _run(
        self,
        start: PDCAeState,
        states: Iterator[PDCAeState],
        goal: float,
        budget: int,
        anchor: Evaluation,
        x_of: Callable[[PDCAeState, int], Callable[[], Array]],
    ) -> Generator[State, None, tuple[PDCAeState, int]]:
        """Go on until the goal or the budget is reached, and show the driver each state before.

        `x_of` takes a state and its count of new iterations. The last state is returned, with its
        count.
        """
        state, told = start, 0
        for state in states:
            if state.sums.kkt <= goal or state.t >= budget:
                break
            count, told = state.t - told, state.t
            yield State(x_of(state, count), anchor.intercept, iterations=count, route=self.route)
        self.L, self._momentum = state.L, state.momentum
        self.iterations += state.t
        return state, max(state.t - told, 1)
