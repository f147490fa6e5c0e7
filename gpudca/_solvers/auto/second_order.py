"""A round by Newton steps on the host, for a working set whose columns may be anywhere."""

import dataclasses
import functools

import numpy as np

from ..._arrays import Array, Place, like, on_host, ops, symmetric, to_numpy
from ..._operators.base import Operator, precise
from ..._operators.blocks import Blocks
from ..._problem import Accuracy, Evaluation, SparseProblem, WorkingSet
from ..base import Task
from ..continuation import Plan
from ..newton import halting
from ..newton.active_set.rounds import ActiveSet, InverseFactor, warm_start
from ..newton.assembly import HostSolver, describe, may_jump, model_on
from ..newton.features import Grouped, PenaltyFormulas
from ..newton.host_data import HostData
from ..newton.quadratics import Gram
from ..newton.steps import DAMPING, Newton
from . import tuning

#: Of the host solver, in one round of the large loop.
_MOST_ROUNDS = 10


class GramCache:
    """Of a growing working set, for least squares: any other loss has no constant Hessian."""

    def __init__(self, problem: SparseProblem) -> None:
        self._operator, self._weights = problem.operator, problem.data.weights
        self._place = Place.of(problem.squares)
        self._index, self._matrix = np.zeros(0, np.int64), np.zeros((0, 0))
        self._cached = np.zeros(self._operator.shape[1], bool)
        self._columns: Blocks | None = None
        #: Of the last solve on it, with features given by their places in the cache.
        self.factor: InverseFactor | None = None

    @property
    def size(self) -> int:
        return len(self._index)

    def missing(self, chosen: Array) -> int:
        if not len(self._index) or chosen.shape[0] > tuning.LARGEST_GRAM:
            return int(chosen.shape[0])
        return int(np.count_nonzero(~self._cached[to_numpy(chosen)]))

    def cover(self, chosen: Array) -> tuple[Array, Operator, np.ndarray]:
        """A superset of `chosen`, its columns and its Gram matrix."""
        chosen = to_numpy(chosen)
        if len(self._index) > tuning.GRAM_SLACK * len(chosen) + tuning.GRAM_SPARE:
            self._keep_only(chosen)
        if len(self._index) and (self._columns is None or _is_fragmented(self._columns)):
            self._columns = Blocks([self._gather(self._index)])
        if len(new := chosen[~self._cached[chosen]]):
            block = self._gather(new)
            self._columns = self._columns.extended(block) if self._columns else Blocks([block])
            strip = self._columns.gram(block, self._weights)
            self._matrix = symmetric.bordered(self._matrix, strip)
            self._index = np.concatenate([self._index, new])
            self._cached[new] = True
        assert self._columns is not None
        return self._place.put(self._index), self._columns, self._matrix

    def _gather(self, index: np.ndarray) -> Operator:
        return self._operator.columns(self._place.put(index))

    def _keep_only(self, chosen: np.ndarray) -> None:
        needed = np.flatnonzero(np.isin(self._index, chosen))
        if self.factor is not None:
            places = np.full(len(self._index), -1)
            places[needed] = np.arange(len(needed))
            self.factor = self.factor._replace(features=places[self.factor.features])
        self._index, self._matrix = self._index[needed], symmetric.submatrix(self._matrix, needed)
        self._cached[:] = False
        self._cached[self._index] = True
        self._columns = None


def _is_fragmented(columns: Blocks) -> bool:
    """Whether gathering the columns anew is quicker than many small products."""
    most = 1 + min(tuning.MOST_BLOCKS, columns.entries // tuning.ENTRIES_PER_BLOCK)
    return len(columns.blocks) > most


class SecondOrder:
    def __init__(self, problem: SparseProblem) -> None:
        self.gram, self._damping = GramCache(problem), DAMPING
        #: So far.
        self.rounds = 0

    def improve(
        self, task: Task, now: Evaluation, chosen: Array, goal: float
    ) -> tuple[Array, Array, float]:
        """The new x, its exact product A x, and its intercept."""
        problem, self.rounds = task.problem, self.rounds + 1
        if problem.data.quadratic:
            return self._on_gram(task, now, chosen, goal)
        sub = problem.restricted(chosen, problem.operator.columns(chosen))
        if found := self._compiled(task, sub, now, goal):
            x = sub.answer(found[0])
            return x, sub.exact_product(x), found[1]
        newton = _OnOperator(sub, task, np.empty((chosen.shape[0],) * 2), self._damping)
        at = newton.descend_from(sub.part(now.x), now.intercept, goal)
        self._damping = min(newton.damping, DAMPING)
        return sub.embedded(at.x), at.z - at.intercept, at.intercept

    def _compiled(
        self, task: Task, sub: WorkingSet, now: Evaluation, goal: float
    ) -> tuple[Array, float] | None:
        """x and its intercept, if the host solver can take the working set whole."""
        if (data := HostData.of(sub, 0, 1)) is None:
            return None
        solver = HostSolver(sub, data, task)
        plan = Plan(sub.penalty, None, [sub.penalty.lam], goal)
        if not solver.start_at(dataclasses.replace(now, x=sub.part(now.x)), 0):
            return None
        solver.load(plan, keeps_log=False)
        for _ in solver.follow(plan, lambda: _MOST_ROUNDS, _MOST_ROUNDS):
            pass
        return solver.point

    def _on_gram(
        self, task: Task, now: Evaluation, chosen: Array, goal: float
    ) -> tuple[Array, Array, float]:
        chosen, columns, hessian = self.gram.cover(chosen)
        sub = task.problem.restricted(chosen, columns)
        x = sub.part(now.x)
        if now.accuracy is Accuracy.ALL:
            gradient = sub.part(now.gradient)
        elif now.accuracy >= Accuracy.RESIDUAL:
            gradient = precise(columns).rmatvec(now.residual)
        else:
            gradient = sub.evaluate(x).gradient
        newton = _OnOperator(sub, task, hessian, 0.0)
        x, self.gram.factor = newton.exact_step(x, gradient, goal, self.gram.factor)
        x = sub.answer(x)
        return x, sub.exact_product(x), 0.0


class _OnOperator(Newton):
    """It is interpreted, and runs its model compiled. Its features are in the groups' order."""

    def __init__(self, sub: WorkingSet, task: Task, hessian: np.ndarray, damping: float) -> None:
        size, penalty = len(hessian), sub.penalty.like(hessian)
        table, member = describe(penalty, on_host(sub.squares) > 0)
        self._sub, self._task, self._order = sub, task, np.argsort(member, kind="stable")
        formulas = PenaltyFormulas(penalty, 2 * size + 2, task.kernels.compiles)
        working = Grouped(size, 1, formulas, size * penalty.has_groups)
        working.size, working.table[:] = size, table
        working.thresholds[:] = penalty.thresholds
        working.scales[:] = sub.scale if isinstance(sub.scale, float) else on_host(sub.scale)
        working.table[:], working.member[:] = working.table[:, self._order], member[self._order]
        jumps = sub.data.quadratic and may_jump(penalty)
        model = model_on(Gram(self._ordered(hessian)), working, penalty.has_groups, jumps)
        super().__init__(model, working, damping, ops.epsilon(sub.squares.dtype))

    def _ordered(self, hessian: np.ndarray) -> np.ndarray:
        if self._sub.penalty.has_groups:
            return symmetric.submatrix(hessian, self._order)
        return np.ascontiguousarray(hessian)

    def _vector(self, point: np.ndarray) -> Array:
        return like(ops.scatter(point[0], self._order, len(self._order)), self._sub.squares)

    def _start_model(self, known: InverseFactor | None = None) -> None:
        squares = self.model.loss.columns.diagonal()
        self.working.lengths[:] = np.sqrt(abs(squares) + self.working.ridges) * (squares > 0)
        self.model.x[:] = self.point
        if isinstance(self.model, ActiveSet):
            warm_start(self.model, known)
        else:
            self._task.kernels.run(type(self.model).restart, self.model)

    def exact_step(
        self, x: Array, gradient: Array, goal: float, known: InverseFactor | None
    ) -> tuple[Array, InverseFactor | None]:
        """For least squares, whose Hessian was given: the minimiser, and its factor."""
        model, self.point[0] = self.model, on_host(x)[self._order]
        model.loss.base[0] = on_host(gradient)[self._order] - model.loss.columns @ self.point[0]
        self._start_model(known)
        self._minimise_model(goal)
        return self._vector(model.x), InverseFactor.of(model) if isinstance(
            model, ActiveSet
        ) else None

    def descend_from(self, x: Array, intercept: float, goal: float) -> Evaluation:
        self._take(self._sub.evaluate(x, intercept))
        self.measure()
        self.descend(goal)
        return self._at

    def _take(self, at: Evaluation) -> None:
        self._at, self.loss = at, at.loss
        self.point[0], self.gradient[0] = (on_host(v)[self._order] for v in (at.x, at.gradient))

    def _evaluate(self) -> None:
        self._take(self._sub.evaluate(self._vector(self.point), self._at.intercept))

    def _renew(self) -> None:
        hessian = self._sub.data.hessian(self._sub.operator, self._at.z, self.damping)
        self.model.loss.columns[:] = self._ordered(hessian)
        self._start_model()

    def _minimise_model(self, goal: float) -> None:
        work = functools.partial(
            self._task.kernels.run, type(self.model).minimise, self.model, goal
        )
        halting.run(work, self.working, self._task)

    def _read(self, number: float) -> float:
        return self._sub.read(float(number))[0]
