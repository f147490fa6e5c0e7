"""One round on a working set, by whichever inner solver is cheaper, and what rounds share."""

import dataclasses
import functools
import math
from collections.abc import Callable, Generator

from ..._arrays import ops
from ..._arrays.ops import Array
from ..._operators.base import Operator
from ..._problem.points import Evaluation
from ..._problem.working_set import SparseProblem
from ..base import Kernels, State
from . import tuning
from .costs import Costs
from .first_order import FirstOrder
from .gram import GramCache
from .second_order import SecondOrder

_ANY_PRICE = 1e9  # iterations: more than a Gram round that fits in memory can cost
#: The new point, and the iterations that no state has told the driver of.
Round = Generator[State, None, tuple[Evaluation, int]]


class Workspace:
    """It serves every λ of a path, as it depends on the data alone."""

    def __init__(self, problem: SparseProblem, kernels: Kernels, start: Evaluation) -> None:
        self.problem, self.costs = problem, Costs(problem, kernels)
        self.gram = GramCache(problem)
        self.inverse_lengths = 1 / ops.nonzero_or_one(problem.squares) ** 0.5
        self.second_order = SecondOrder(kernels, self.gram)
        self.first_order = FirstOrder(kernels, problem.data.curvature_bound)
        self._suits_float32 = _suits_float32(problem, start)
        #: First-order iterations so far, and gradients that did without the 16-bit copy.
        self._spent, self._exact_gradients = 0.0, 0
        #: The last x whose predictor was computed from scratch, on the caller's columns.
        self._exact_product_of: Array | None = None

    def begin(self, allowance: Callable[[], int], start: Evaluation) -> None:
        self._allowance = allowance
        self._rough, self._last_exact = self._suits_float32, start.x
        self.second_order.damping = min(self.second_order.damping, tuning.DAMPING)

    # Rough and exact evaluations.

    @functools.cached_property
    def _compressed(self) -> Operator | None:
        """The 16-bit copy of A, made on first use."""
        self._exact_gradients = tuning.COMPRESSION_PRICE
        squares, total_weight = self.problem.squares, self.problem.data.total_weight
        return self.problem.operator.compressed(None, (squares / total_weight) ** 0.5)

    def exact(self, now: Evaluation) -> Evaluation:
        self._last_exact = now.x
        return self.problem.evaluate(now.x, now.intercept)

    def _has_exact_product(self, now: Evaluation) -> bool:
        return now.x is self._exact_product_of

    def screened(self, problem: SparseProblem, now: Evaluation) -> Evaluation | None:
        """As good as `exact` for this problem, from the few columns that may violate; or None."""
        if (
            not self._has_exact_product(now)
            or not self._compressed
            or problem.penalty.free_count
            or not problem.penalty.is_plain
        ):
            return None
        if (errors := self._compressed.worst_errors(now.residual)) is None:
            return None
        index = ops.indices((now.x != 0) | ~(problem.violations(now)[0] + errors < 0))
        if not 0 < index.shape[0] <= tuning.SCREENED_SHARE * now.x.shape[0]:
            return None
        found = ops.cast(problem.operator.rmatvec_at(index, now.residual), now.x.dtype)
        gradient = ops.overwrite(ops.copy(now.gradient), index, found)
        return dataclasses.replace(now, gradient=gradient, exact=True, screened=True)

    def in_doubt(self, problem: SparseProblem, now: Evaluation, gap: float) -> bool:
        """Whether the errors of rough products may be as large as the gap that they show."""
        if gap > tuning.FAR and self._has_exact_product(now):
            return False  # the Gram rounds take their own gradients, and need only a rough guide
        xp, data, drift = ops.namespace(now.x), problem.data, now.x - self._last_exact
        residual_squares, drift_squares, sensitivity = data.read(
            [ops.inner(now.residual, now.residual)],
            [
                ops.inner(drift, problem.squares * drift),
                xp.max(xp.sqrt(problem.squares) / problem.scale),
            ],
        )
        error = data.curvature_bound * math.sqrt(drift_squares / self.costs.rows)
        error += math.sqrt(residual_squares / data.total_weight)
        noise = max(self._compressed.noise if self._compressed else 0.0, tuning.FLOAT32_NOISE)
        return not tuning.NOISE_MARGIN * noise * sensitivity * error < gap < math.inf

    def give_up_rough_products(self) -> None:
        """Progress has stopped: read A exactly, and favour Newton steps."""
        self._rough, self._spent = False, _ANY_PRICE
        self.first_order.forget_momentum()

    # Rounds.

    def improve(
        self, problem: SparseProblem, now: Evaluation, chosen: Array, goal: float, finest: float
    ) -> Round:
        """Bring the gap on `chosen` down to `goal`, or to `finest` where that is as cheap."""
        size = chosen.shape[0]
        # Newton steps pay once pDCAe has spent as much, over the whole path, as they would cost.
        price = self.costs.second_order(size, self.gram.missing(chosen))
        price /= self.costs.iteration(size)
        if price <= max(self._spent, tuning.FEW_ITERATIONS):
            new, iterations = self._second_order_round(problem, now, chosen, finest), 1
        else:
            new, iterations = yield from self._first_order_round(problem, now, chosen, goal, price)
        if not (new.exact or math.isfinite(new.loss)):
            self.give_up_rough_products()
            new = self.exact(now)
        return new, iterations

    def _second_order_round(
        self, problem: SparseProblem, now: Evaluation, chosen: Array, goal: float
    ) -> Evaluation:
        self.first_order.forget_momentum()
        has_residual = now.exact or self._has_exact_product(now)
        x, product, intercept = self.second_order.improve(problem, now, chosen, goal, has_residual)
        self._last_exact = self._exact_product_of = x
        self._exact_gradients += 1
        compress = self._rough and self._exact_gradients > tuning.COMPRESSION_PRICE
        return problem.evaluate_from(x, product, intercept, self._compressed if compress else None)

    def _first_order_round(
        self, problem: SparseProblem, now: Evaluation, chosen: Array, goal: float, price: float
    ) -> Round:
        compressed = self._compressed if self._rough else None
        budget = min(tuning.MOST_ITERATIONS, price - self._spent + tuning.FEW_ITERATIONS)
        if self._rough:
            renewal = self.costs.renewal(compressed is not None)
            renewal /= self.costs.iteration(chosen.shape[0])
            budget = min(budget, tuning.RENEWALS_PER_ROUND * renewal + tuning.FEW_ITERATIONS)
        subproblem = problem.restricted(chosen, self._columns(chosen, compressed)).around(now)
        x, product, intercept, iterations = yield from self.first_order.improve(
            subproblem, now, goal, int(budget), self._allowance
        )
        self._spent += self.first_order.count
        if not (self._rough and (compressed or ops.is_single(subproblem.operator.model))):
            return self.exact(dataclasses.replace(now, x=x, intercept=intercept)), iterations
        rough = compressed or problem.operator
        return problem.evaluate_from(x, product, intercept, rough), iterations

    def _columns(self, chosen: Array, compressed: Operator | None) -> Operator:
        operator = compressed or self.problem.operator
        if chosen.shape[0] == operator.shape[1]:
            return operator
        return operator.rough_columns(chosen) if self._rough else operator.columns(chosen)


def _suits_float32(problem: SparseProblem, start: Evaluation) -> bool:
    xp, squares = ops.namespace(problem.squares), ops.nonzero_or_one(problem.squares)
    residual_squares, least, most = problem.data.read(
        [ops.inner(start.residual, start.residual)], [xp.min(squares), xp.max(squares)]
    )
    sizes = (math.sqrt(v) for v in (residual_squares or 1.0, least, most))
    return all(1 / tuning.FLOAT32_RANGE < size < tuning.FLOAT32_RANGE for size in sizes)
