"""Many targets on a small matrix: the active-set method on one Gram matrix, a target at a time."""

import numpy as np

from ..._arrays.place import to_numpy
from ..._problem.problem import stationarity_scale
from ..._problem.working_set import SparseProblem
from ..active_set.records import Quadratic
from ..active_set.solver import MOST_ROUNDS, Solver, quadratic
from ..base import Task
from . import tuning
from .batch import Many
from .stages import stages_between

#: One call takes as many targets as have this many coefficients in all; their tables stay in cache.
_TABLE_ENTRIES = 2**16


def suits(task: Task, many: Many, is_on_host: bool) -> bool:
    problem, (m, n) = task.problem, task.problem.operator.shape
    is_small = min(m, n) <= tuning.WHOLE_RANK and n <= tuning.SHARED_GRAM
    return is_on_host and is_small and problem.data.quadratic and many.starts is None


def solve_on_gram(task: Task, many: Many) -> tuple[np.ndarray, np.ndarray]:
    """Each row's point and rounds. One that fails is handed back unfinished."""
    problem, operator = task.problem, task.problem.operator
    assert isinstance(problem, SparseProblem)
    bases = np.ascontiguousarray(to_numpy(many.gradients), np.float64)
    gram = operator.gram(operator, problem.data.weights)
    loss = quadratic(gram, True, bases[0], problem.penalty.ridge, is_exact=True)
    loss = loss._replace(lengths=loss.lengths * (to_numpy(problem.squares) > 0))
    highs, scales = to_numpy(many.starting_lams(problem)), to_numpy(many.gradient_scales)
    xs, counts = np.zeros(bases.shape), np.zeros(len(bases), np.int64)
    kind, width = task.kernels.twin(Solver), max(1, _TABLE_ENTRIES // len(gram))

    def run(start: int, stop: int) -> None:
        while start < stop and task.allowance():
            rows = slice(start, min(start + width, stop))
            found = _solve(task, kind, loss, bases[rows], highs[rows], scales[rows])
            rows = slice(start, start := start + len(found[0]))
            xs[rows], counts[rows] = found

    task.kernels.in_parallel(run, len(xs), xs.size * len(gram))
    return xs, counts


def _solve(
    task: Task,
    kind: type[Solver],
    loss: Quadratic,
    bases: np.ndarray,
    highs: np.ndarray,
    gradient_scales: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Up to the first target that fails, and that one."""
    problem, (m, n) = task.problem, task.problem.operator.shape
    assert isinstance(problem, SparseProblem)
    penalty, rows, owners = problem.penalty.like(bases), [], []
    is_concave = penalty.for_continuation(1.0).is_concave
    for target, high in enumerate(highs.tolist()):
        early = stages_between(problem, high, penalty.lam) if penalty.is_concave else []
        own = [(*stage, is_concave) for stage in early]
        own.append((penalty.lam, tuning.SAFETY * task.gap_tol, penalty.is_concave))
        rows += [(*row, -1 if k else target) for k, row in enumerate(own)]
        owners += [target] * len(own)
    settings, capacity = np.array(rows, np.float64), n if loss.ridge else min(n, m + 1)
    solver = kind(
        loss._replace(base=np.zeros(n)), np.zeros(n), min(capacity, tuning.WHOLE_PATH_RANK)
    )
    thresholds = penalty.thresholds_at(settings[:, :1])
    scales = stationarity_scale(thresholds, gradient_scales[owners])
    solver.begin(penalty, settings, thresholds, scales, bases)
    while (most := min(task.allowance(), MOST_ROUNDS)) and solver.advance(2**30, most):
        pass
    reached = min(solver.solved, len(owners) - 1) + 1
    lasts = np.flatnonzero(np.diff(owners[:reached], append=-1))
    counts = np.bincount(owners[:reached], solver.stages.rounds[:reached])
    return solver.stages.xs[lasts], counts
