"""Many targets on one matrix, advanced together by pDCAe with a problem in each row.

Each row has its own step, momentum and stage of λ. The gradients of all rows come from one
matrix–matrix product. The fused kernels take the steps, and the rows that are done drop out.
"""

import abc
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, ops, to_numpy
from ..._problem import SparseProblem, stationarity_scale
from ..base import Answers, RowLimits, TargetRows, Task
from ..continuation import Plan, starting_lams
from . import tuning


class Stages(NamedTuple):
    """Those of a `Plan`, on the host. Row r takes the stages from `first[r]` to `last[r]`."""

    #: For each stage: λ, whether it is concave, its goal, and its threshold over the last stage's.
    table: np.ndarray
    first: np.ndarray
    last: np.ndarray
    #: At each row's own λ. They have one column, or one for each feature.
    thresholds: np.ndarray
    scales: np.ndarray
    ridges: np.ndarray

    @classmethod
    def of(cls, problem: SparseProblem, rows: TargetRows, goal: float) -> "Stages":
        penalty, lams = problem.penalty.like(np.zeros(0)), rows.lams[:, None]
        plan = Plan(penalty, starting_lams(problem, rows), rows.lams, goal)
        edges = np.searchsorted(plan.answers, np.arange(len(lams) + 1))
        unweighted = penalty.penalty._threshold(plan.lams)
        own = unweighted[edges[1:] - 1][plan.answers]
        factors = np.where(own > 0, unweighted / ops.nonzero_or_one(own), 1.0)
        thresholds = penalty.thresholds_at(lams)
        scales = stationarity_scale(thresholds, to_numpy(rows.gradient_scales))
        at_the_end = (thresholds, scales, penalty.ridges_at(lams) + 0 * lams)
        table = np.column_stack([plan.lams, plan.is_concave, plan.goals, factors])
        wide = (np.ascontiguousarray(values, np.float64) for values in at_the_end)
        return cls(table, edges[:-1].copy(), edges[1:] - 1, *wide)


class Rows(abc.ABC):
    """The state of all rows, as a family of kernels keeps it."""

    x: Array

    @abc.abstractmethod
    def advance(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Some iterations, up to `most` in all. Returns which rows have ended, and their counts."""

    @abc.abstractmethod
    def keep(self, index: np.ndarray) -> None:
        """Drop the other rows."""


def solve(task: Task, targets: TargetRows, limits: RowLimits) -> Iterator[Answers]:
    """A slow row is handed back unfinished."""
    rows: Rows = task.kernels.lockstep(task, targets)
    xs, counts = np.zeros(rows.x.shape), np.zeros(len(targets.lams), np.int64)
    running = np.arange(len(xs))
    while len(running):
        most = min(task.allowance(), limits.max_iter, tuning.LOCKSTEP_ITERATIONS)
        has_ended, counts[running] = rows.advance(most)
        if has_ended.mean() >= tuning.LOCKSTEP_DROP:
            xs[running[has_ended]] = to_numpy(ops.take_rows(rows.x, np.flatnonzero(has_ended)))
            running = running[~has_ended]
            if len(running):
                rows.keep(np.flatnonzero(~has_ended))
    yield Answers(xs, np.zeros((len(xs), 1)), counts)
