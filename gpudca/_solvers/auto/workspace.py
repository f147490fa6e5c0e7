"""One round on a working set, by whichever inner solver is cheaper, and what rounds share."""

import dataclasses
import math
from collections.abc import Generator

from ..._arrays import ops
from ..._arrays.ops import Array
from ..._kernels.portable import Kernels, Point, Sketch
from ..._operators.base import Operator
from ..._problem.problem import Evaluation, Problem
from ..base import State
from ..pdcae import PDCAe, pdcae
from .costs import Costs
from .gram import GramCache
from .second_order import SecondOrder

_SETTINGS = PDCAe(restart_every=None)
_MAX_ITERATIONS = 2000  # in one round
#: A 16-bit copy costs about as much as this many exact gradients.
_SKETCH_COST = 4
#: Column lengths and residuals in this range, and its inverse, are safe in float32.
_SAFE_RANGE = 1e12


class Workspace:
    """It serves every λ of a path, as it depends on the data alone."""

    def __init__(self, problem: Problem, kernels: Kernels) -> None:
        self.problem, self.kernels, self.costs = problem, kernels, Costs(problem)
        self.gram = GramCache(problem)
        self.lipschitz = problem.curvature_bound
        self.expected_iterations = 10.0
        self._sketch: Sketch | None = None
        self._sketch_asked, self._gradients = False, 0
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
        noise = max(self._sketch_noise if self._sketch_asked else 0.0, 1e-6)
        return not 4 * noise * reach * error < gap < math.inf

    def distrust(self) -> None:
        """Progress has stopped: read A exactly, and favour Newton steps."""
        self.rough, self.expected_iterations = False, max(self.expected_iterations, _MAX_ITERATIONS)

    # Rounds.

    def improve(
        self, problem: Problem, now: Evaluation, chosen: Array, goal: float, finest: float
    ) -> Generator[State, None, Evaluation]:
        """Bring the gap on `chosen` down to `goal`, or to `finest` where that is as cheap."""
        size = chosen.shape[0]
        price = self.costs.second_order(size, self.gram.missing(chosen)) / self.costs.iteration(
            size
        )
        if price <= self.expected_iterations:
            x, product, intercept = self.second_order.improve(problem, now, chosen, finest)
            self._gradients += 1
            reader = (
                self._reader() if self._sketch_asked or self._gradients > _SKETCH_COST else None
            )
            exact = not (self.rough and self._sketch_asked and self._sketch_noise)
            self._last_exact = x
        else:
            # Past twice the price of Newton steps, those would have been the better choice.
            budget = int(min(2 * price + 10, _MAX_ITERATIONS))
            reader, exact = self._reader(), False
            x, product, intercept = yield from self._first_order(problem, now, chosen, goal, budget)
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

    def _first_order(
        self, problem: Problem, now: Evaluation, chosen: Array, goal: float, budget: int
    ) -> Generator[State, None, tuple[Array, Array, float]]:
        """pDCAe with a local step, on rough columns around the exact anchor `now`."""
        part = dataclasses.replace(
            now, x=ops.take(now.x, chosen), gradient=ops.take(now.gradient, chosen)
        )
        sub = problem.on(chosen, self._columns(chosen)).around(part)
        point = Point(sub.anchor, 0 * sub.fit.target)

        def whole(point: Point) -> Array:
            return ops.scatter(ops.cast(point.x, now.x.dtype), chosen, now.x.shape[0])

        iterates = pdcae(self.kernels.steps(sub), point, self.lipschitz, _SETTINGS, local=True)
        for count, (point, sums, self.lipschitz) in enumerate(iterates, start=1):
            if sums.gap <= goal or count == budget:
                self.expected_iterations = 0.5 * (self.expected_iterations + count)
                if sums.gap > goal:
                    self.expected_iterations = 2.0 * count
                break
            yield State(lambda point=point: whole(point), now.intercept)  # type: ignore[misc]
        intercept = now.intercept + point.intercept
        product = now.z + ops.cast(point.z, now.z.dtype) - intercept
        return problem.shards.agree(whole(point)), product, intercept
