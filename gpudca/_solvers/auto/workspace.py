"""One round on a working set, by whichever inner solver is cheaper, and what rounds share."""

import dataclasses
import math
from collections.abc import Generator

from ..._arrays import ops
from ..._arrays.ops import Array
from ..._kernels.portable import Kernels, Sketch
from ..._operators.base import Operator
from ..._problem.problem import Evaluation, Problem
from ..base import State
from .costs import Costs
from .first_order import FirstOrder
from .gram import GramCache
from .second_order import SecondOrder

FAR = 0.05  # above this gap the support is still changing fast
_FEW_ITERATIONS = 10
_MAX_ITERATIONS = 2000  # in one round
_ANY_PRICE = 1e9  # iterations: more than a Gram round that fits in memory can cost
#: A 16-bit copy costs about as much as this many exact gradients.
_SKETCH_COST = 4
#: Column lengths and residuals in this range, and its inverse, are safe in float32.
_SAFE_RANGE = 1e12


class Workspace:
    """It serves every λ of a path, as it depends on the data alone."""

    def __init__(self, problem: Problem, kernels: Kernels) -> None:
        self.problem, self.kernels, self.costs = problem, kernels, Costs(problem)
        self.gram = GramCache(problem)
        self.first_order = FirstOrder(kernels, problem.curvature_bound)
        self._spent, self._sketch_noise = 0.0, 0.0
        self._sketch: Sketch | None = None
        self._sketch_asked, self._gradients = False, 0
        self._inverse_lengths = ops.nonzero_or_one(problem.squares) ** -0.5
        self._idle = ops.count(problem.squares == 0)
        self._safe = self._suits_float32()

    def _suits_float32(self) -> bool:
        assert self.problem.zero is not None
        xp, squares = ops.namespace(self.problem.squares), self.problem.squares
        sizes = [math.sqrt(float(f(ops.nonzero_or_one(squares)))) for f in (xp.min, xp.max)]
        sizes.append(ops.max_abs(self.problem.zero.residual) or 1.0)
        outside = not all(1 / _SAFE_RANGE < size < _SAFE_RANGE for size in sizes)
        return not self.problem.shards.combine([float(outside)])[0]

    def begin(self, start: Evaluation) -> None:
        self.rough, self._last_exact = self._safe, start.x
        self.second_order = SecondOrder(self.kernels, self.gram)

    # Rough and exact evaluations.

    def _reader(self) -> Operator | None:
        """The 16-bit copy of A, made on first use."""
        if not self.rough:
            return None
        if not self._sketch_asked:
            self._sketch, self._sketch_asked = self.kernels.sketch(self.problem), True
            noise = self._sketch.noise if self._sketch else 0.0
            self._sketch_noise = self.problem.shards.combine([noise])[0]
        return self._sketch.operator if self._sketch else None

    def exact(self, now: Evaluation) -> Evaluation:
        self._last_exact = now.x
        return self.problem.evaluate(now.x, now.intercept)

    def in_doubt(self, problem: Problem, now: Evaluation, gap: float) -> bool:
        """Whether the errors of rough products may be as large as the gap that they show."""
        xp, drift = ops.namespace(now.x), now.x - self._last_exact
        rows, shifted, reach = problem.shards.read(
            [ops.inner(now.residual, now.residual)],
            [
                ops.inner(drift, problem.squares * drift),
                xp.max(xp.sqrt(problem.squares) / problem.scale),
            ],
        )
        error = problem.curvature_bound * math.sqrt(shifted / self.costs.rows)
        error += math.sqrt(rows / problem.fit.total_weight)
        noise = max(self._sketch_noise, 1e-6)
        return not 4 * noise * reach * error < gap < math.inf

    def distrust(self) -> None:
        """Progress has stopped: read A exactly, and favour Newton steps."""
        self.rough, self._spent = False, _ANY_PRICE
        self.first_order.rest()

    # Rounds.

    def choose(self, held: Array, excess: Array, gap: float) -> Array:
        """The features `held`, and the zeros that gain most from entering or are closest to it."""
        problem, xp, n = self.problem, ops.namespace(excess), excess.shape[0]
        if not problem.operator.has_columns:
            return ops.arange(n, excess)
        score = excess * self._inverse_lengths
        score = ops.overwrite(
            score, support := ops.indices(held), ops.full(support.shape[0], math.inf, score)
        )
        size, violators = support.shape[0], ops.count(score > 0) - support.shape[0]
        spare = 10 + int(size * (0.06 if gap > FAR else 0.03))
        # Few at a time is greedy, which finds better minima; but each round costs a pass over A.
        size += min(int(1.5 * violators) + spare, max(10, size, n // 200))
        score = xp.where((problem.squares == 0) & ~held, -math.inf, score) if self._idle else score
        size = problem.shards.combine((), [max(1, min(size, n - self._idle))])[0]
        return problem.shards.agree(ops.largest(score, int(size)))

    def improve(
        self, problem: Problem, now: Evaluation, chosen: Array, goal: float, finest: float
    ) -> Generator[State, None, Evaluation]:
        """Bring the gap on `chosen` down to `goal`, or to `finest` where that is as cheap."""
        size, first = chosen.shape[0], self.first_order
        iteration = self.costs.iteration(size)
        # Newton steps pay once pDCAe has spent as much, over the whole path, as they would cost.
        price = self.costs.second_order(size, self.gram.missing(chosen)) / iteration
        if price <= max(self._spent, _FEW_ITERATIONS):
            first.rest()
            x, product, intercept = self.second_order.improve(problem, now, chosen, finest)
            self._gradients += 1
            reader = (
                self._reader() if self._sketch_asked or self._gradients > _SKETCH_COST else None
            )
            exact = not (self.rough and self._sketch_noise)
            self._last_exact = x
        else:
            reader, exact = self._reader(), False
            rounds = self.costs.renewal(compressed=bool(self._sketch_noise)) / iteration
            budget = 10 * rounds + 10 if self.rough else _MAX_ITERATIONS
            budget = int(min(budget, _MAX_ITERATIONS, price - self._spent + 10))
            x, product, intercept = yield from first.improve(
                problem, now, chosen, self._columns(chosen), goal, budget
            )
            self._spent += first.count
            if not self.rough:
                return self.exact(dataclasses.replace(now, x=x, intercept=intercept))
        new = problem.evaluate_from(x, product, intercept, reader)
        if not (exact or math.isfinite(new.loss)):
            self.distrust()
            return self.exact(now)
        return dataclasses.replace(new, exact=exact)

    def _columns(self, chosen: Array) -> Operator:
        operator = self._reader() or self.problem.operator
        if chosen.shape[0] == operator.shape[1]:
            return operator
        if self.rough and operator is self.problem.operator:
            return operator.in_single_precision(chosen)
        return operator.columns(chosen)
