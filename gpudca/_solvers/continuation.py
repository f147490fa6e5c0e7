"""Continuation: the stages of λ that lead from a start down to each strength that was asked for.

One `Plan` lists them, for a solve, a path or a batch of targets, and for every route.
"""

import math
from typing import Any

import numpy as np

from .._arrays import Array, Record, ops, to_numpy
from .._penalties.regularisers.general import Regulariser
from .._problem import Evaluation, Problem, SparseProblem
from .base import TargetRows, Task
from .newton.active_set.rounds import MOST_ROUNDS

#: The stages of one way lower λ by at most this factor in all, and its last step does the rest.
_MOST_FALL = 2.0**-32
#: An early stage only has to find about the right support.
STAGE_TOL = 0.3
#: Among coherent columns, a loose ℓ1 fit is spread over the wrong ones. So where it is cheap,
#: ℓ1−ℓ2 starts from the ℓ1 fit at its own λ, to this KKT residual.
_CONVEX_TOL = 1e-4


def is_far(kkt: float) -> bool:
    """Whether a start with this KKT residual would have early stages."""
    return (1 + kkt) * Regulariser.stage_ratio > 1


def starting_lam(problem: SparseProblem, start: Evaluation) -> float:
    """The strength at which the zeros of the start are stationary."""
    return problem.first_lam(start.gradient * ops.cast(start.x == 0, start.x.dtype))


def starting_lams(problem: SparseProblem, rows: TargetRows) -> np.ndarray:
    """About where each target leaves zero; but its own λ, for a start that is given."""
    if rows.starts is not None:
        return rows.lams
    xp = ops.namespace(rows.gradients)
    thresholds = problem.penalty.thresholds + 0 * problem.squares
    ratios = xp.abs(rows.gradients) / xp.where(thresholds > 0, thresholds, math.inf)
    return problem.penalty.lam * to_numpy(xp.max(ratios, axis=1))


def _schedule(highs: np.ndarray, lams: Array, ratio: float) -> tuple[np.ndarray, np.ndarray]:
    """For each way from a high strength down to a λ: its early stages, and the factor between."""
    spans = np.log(np.where((lams > 0) & (highs > lams), np.minimum(highs / lams, 1e300), 1.0))
    steps = np.maximum(np.ceil(spans / -math.log(ratio)), 1)
    most = round(math.log(_MOST_FALL, ratio))
    return np.minimum(steps, most).astype(np.int64) - 1, np.exp(-spans / steps)


class Plan(Record):
    """Each of `lams` gets one answer. `highs` has the strength that each is reached from."""

    def __init__(
        self,
        penalty: Regulariser,
        highs: np.ndarray | None,
        lams: Array,
        tol: float,
        with_convex_stage: bool = False,
    ) -> None:
        #: For each row: λ, the KKT residual to reach, whether it has the concave part, and what it
        #: leads to.
        self.lams, self.goals = np.array(lams, np.float64), np.full(len(lams), tol)
        self.is_concave, self.answers = np.full(len(lams), penalty.is_concave), np.arange(len(lams))
        if highs is not None and (self.lams < penalty.stage_ratio * highs).any():
            self._add_stages(penalty, highs, with_convex_stage)
        #: The row in hand, and the rounds spent on it.
        self.row = self._rounds_in_row = 0
        #: It ends after an answer with more nonzeros than this.
        self.max_nonzeros = math.inf
        self.rounds, self.is_solved = np.zeros(len(lams), np.int64), np.zeros(len(lams), bool)

    def _add_stages(self, penalty: Regulariser, highs: np.ndarray, convex: bool) -> None:
        counts, factors = _schedule(highs, self.lams, penalty.stage_ratio)
        is_concave = penalty.for_continuation(1.0).is_concave
        extra = (counts > 0) * (convex and penalty.is_concave and not is_concave)
        sizes = counts + extra + 1
        self.answers = answers = np.repeat(self.answers, sizes)
        stages = np.arange(len(answers)) - (np.cumsum(sizes) - sizes)[answers]
        is_early, is_last = stages < counts[answers], stages == sizes[answers] - 1
        early_lams = highs[answers] * factors[answers] ** (stages + 1)
        self.lams = np.where(is_early, early_lams, self.lams[answers])
        self.goals = np.where(is_last, self.goals[0], np.where(is_early, STAGE_TOL, _CONVEX_TOL))
        self.is_concave = np.where(is_last, penalty.is_concave, is_concave)

    def early_stages(self) -> list[tuple[float, float]]:
        """The λ and the goal of each, in a plan for one answer."""
        return list(zip(self.lams[:-1].tolist(), self.goals[:-1].tolist(), strict=True))

    def start_each_from_l1(self) -> None:
        """For a plan with no early stages."""
        self.lams, self.goals = self.lams.repeat(2), self.goals.repeat(2)
        self.answers, self.is_concave = self.answers.repeat(2), np.arange(len(self.lams)) % 2 == 1

    def fill(
        self,
        thresholds: np.ndarray,
        scales: np.ndarray,
        ridges: np.ndarray,
        shape: Any,
        bases: Array,
        log_room: int,
    ) -> None:
        """What the host solver needs to follow it in compiled code.

        `thresholds` and `scales` have a row for each row, of one entry or one for each feature.
        So has `ridges`, or no rows if they do not follow λ.
        With `bases`, each answer has its own target, and starts from zero. A point has this
        `shape`. The point after each round is logged, if there is room for any.
        """
        self._thresholds, self._scales, self._ridges = thresholds, scales, ridges
        self._bases = np.zeros((0, 0)) if bases is None else bases
        self.xs = np.zeros((len(self.rounds), *shape))
        self.log, self.logged = np.empty((log_room, *shape)), 0

    @property
    def goes_on(self) -> bool:
        return self.row < len(self.lams)

    def _begin_row(self, method: Any) -> None:
        row, features, answer = self.row, method.features, self.answers[self.row]
        method.penalty.lam, method.penalty.is_concave = self.lams[row], self.is_concave[row]
        if self._thresholds.shape[1] == 1:
            features.thresholds[:] = self._thresholds[row, 0]
            features.scales[:] = self._scales[row, 0]
        else:
            features.thresholds[:] = self._thresholds[row]
            features.scales[:] = self._scales[row]
        if method.takes_targets and len(self._bases) and self.rounds[answer] == 0:
            method.start_over(self._bases[answer])
        if len(self._ridges):
            method.set_ridges(self._ridges[row])
        method.begin()

    def follow(self, method: Any, most_rounds: int, most_for_answer: int) -> None:
        """Go on for up to `most_rounds`. A path ends where it fails; a batch skips that target."""
        self.logged = 0
        for _ in range(most_rounds):
            if not self.goes_on:
                return
            if self._rounds_in_row == 0:
                self._begin_row(method)
            answer, is_solved = self.answers[self.row], method.round(self.goals[self.row])
            self._rounds_in_row += 1
            self.rounds[answer] += 1
            self.xs[answer] = method.x
            if self.logged < len(self.log):
                self.log[self.logged] = method.x
                self.logged += 1
            if is_solved:
                self.row, self._rounds_in_row = self.row + 1, 0
                self.is_solved[answer] = not self.goes_on or self.answers[self.row] != answer
                if self.is_solved[answer] and np.count_nonzero(method.x) > self.max_nonzeros:
                    self.row = len(self.lams)
            is_spent = self.rounds[answer] >= most_for_answer or self._rounds_in_row >= MOST_ROUNDS
            if not self.is_solved[answer] and (is_spent or method.is_stuck):
                self._give_up(answer)

    def _give_up(self, answer: int) -> None:
        self._rounds_in_row = 0
        while self.goes_on and (self.answers[self.row] == answer or not len(self._bases)):
            self.row += 1


def early_stages(task: Task) -> list[tuple[Problem[Any], float]]:
    """The problem and the goal of each, for a method on all features that starts from zero.

    If they leave out the concave part, the last is the convex fit at the task's own λ.
    """
    problem, penalty, start = task.problem, task.problem.penalty, task.start
    if not penalty.lam or problem.largest(ops.count(start.x != 0)):
        return []
    highs = np.array([problem.first_lam(start.gradient)])
    plan = Plan(penalty, highs, [penalty.lam], task.kkt_tol, with_convex_stage=True)
    starts_convex = penalty.is_concave and not penalty.for_continuation(penalty.lam).is_concave
    if starts_convex and len(plan.lams) == 1:
        plan.start_each_from_l1()
    return [
        (problem.with_penalty(penalty.for_continuation(lam)), max(goal, task.kkt_tol))
        for lam, goal in plan.early_stages()
    ]
