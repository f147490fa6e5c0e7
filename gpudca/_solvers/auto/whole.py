"""Least squares with few rows or few columns, which the active-set method takes whole.

No working set is chosen, and the interpreter is left out of all rounds and stages, so one call can
solve a whole path.
"""

import dataclasses
from collections.abc import Generator, Iterator

import numpy as np

from ..._arrays import ops
from ..._arrays.place import like, to_numpy
from ..._problem.points import Evaluation
from ..._problem.problem import stationarity_scale
from ..._problem.working_set import SparseProblem
from ..active_set.records import Quadratic
from ..active_set.solver import MOST_ROUNDS, Solver, quadratic
from ..base import Answers, State, Task
from . import tuning
from .stages import stages_between, starting_lam

#: The tables of one batch of strengths have at most this many entries each.
_TABLE_ENTRIES = 2**20


def _quadratic(problem: SparseProblem, most_rank: int) -> Quadratic | None:
    operator, data, (m, n) = problem.operator, problem.data, problem.operator.shape
    is_plain = data.quadratic and operator.has_columns and operator.local is operator
    if (
        not is_plain
        or problem.penalty.has_groups
        or ops.is_complex(operator.model)
        or min(m, n) > most_rank
    ):
        return None
    is_gram = m >= tuning.TALL * n or (m > n and m * n > tuning.WHOLE_ENTRIES)
    if is_gram:
        lines, base = operator.gram(operator, data.weights), np.zeros(n)
    elif m * n > tuning.WHOLE_ENTRIES or (columns := operator.host_columns()) is None:
        return None
    else:
        lines, base = columns, -to_numpy(data.target).astype(np.float64)
        if data.weights is not None:
            roots = np.sqrt(to_numpy(data.weights), dtype=np.float64)
            lines, base = np.multiply(lines, roots, order="C"), base * roots
    loss = quadratic(lines, is_gram, base, problem.penalty.ridge, is_exact=True)
    return loss._replace(lengths=loss.lengths * (to_numpy(problem.squares) > 0))


@dataclasses.dataclass(frozen=True)
class Whole:
    task: Task
    problem: SparseProblem
    start: Evaluation
    solver: Solver

    @classmethod
    def of(
        cls, task: Task, problem: SparseProblem, start: Evaluation, most_rank: int
    ) -> "Whole | None":
        """None if the problem is not of this kind."""
        if (loss := task.shared.get("quadratic") or _quadratic(problem, most_rank)) is None:
            return None
        task.shared["quadratic"] = loss
        x = to_numpy(start.x).astype(np.float64)
        if loss.is_gram:  # anchored at the start, so a second solve refines the first
            loss = loss._replace(base=to_numpy(start.gradient) - loss.lines @ x)
        m, n = problem.operator.shape
        capacity = min(n, tuning.WHOLE_PATH_RANK if loss.ridge else m + 1)
        return cls(task, problem, start, task.kernels.twin(Solver)(loss, x, capacity))

    def _begin(self, high: float, lams: list[float]) -> list[int]:
        """Plan the stages down from `high`. Returns where each of `lams` is among them."""
        problem, model = self.problem, self.solver.loss.lengths
        penalty, rows, places = problem.penalty.like(model), [], []
        for lam in lams:
            for stage in stages_between(problem, high, lam) if penalty.is_concave else ():
                rows.append((*stage, penalty.for_continuation(stage.lam).is_concave))
            places.append(len(rows))
            rows.append((lam, tuning.SAFETY * self.task.gap_tol, penalty.is_concave))
            high = lam
        settings = np.array(rows, np.float64)
        thresholds = penalty.thresholds_at(settings[:, :1])
        scales = stationarity_scale(thresholds, to_numpy(problem.gradient_scale))
        self.solver.begin(penalty, settings, thresholds, scales)
        return places

    def _high(self) -> float:
        """Where stages begin. They steer a nonconvex problem, and ℓ1 has no use for them."""
        return starting_lam(self.problem, self.start) if self.problem.penalty.is_concave else 0.0

    def solve(self, in_stages: bool) -> Generator[State, None, tuple[Evaluation, int]]:
        """The point that it ends at, and the iterations that no state has told the driver of."""
        solver, task = self.solver, self.task
        self._begin(self._high() if in_stages else 0.0, [self.problem.penalty.lam])
        while (count := solver.advance(min(task.allowance(), MOST_ROUNDS))) and solver.goes_on:
            x = like(solver.x, task.start.x)
            yield State(lambda x=x: x, iterations=count)  # type: ignore[misc]
        return self.problem.evaluate(like(solver.x, task.start.x)), count

    def path(self, lams: np.ndarray) -> Iterator[Answers]:
        """It stops before the first λ that it cannot solve."""
        solver, operator = self.solver, self.problem.operator
        high = 0.0 if self.task.given_start else self._high()
        is_dense = operator.entries == operator.shape[0] * operator.shape[1]
        gram = solver.loss.lines if solver.loss.is_gram and is_dense else None
        batch = max(1, _TABLE_ENTRIES // self.problem.operator.shape[1])
        for first in range(0, len(lams), batch):
            some = lams[first : first + batch].tolist()
            places, high = np.array(self._begin(high, some)), some[-1]
            while solver.goes_on and (most := min(self.task.allowance(), MOST_ROUNDS)):
                if not solver.advance(MOST_ROUNDS, most):
                    break
            rounds = np.diff(solver.stages.rounds.cumsum()[places], prepend=0)
            is_solved = (places < solver.solved) & (rounds <= self.task.allowance())
            if count := int(np.logical_and.accumulate(is_solved).sum()):
                yield Answers(solver.stages.xs[places[:count]], rounds[:count], gram)
            if count < len(some):
                return
