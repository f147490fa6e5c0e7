"""The working-set loop of large problems.

A round finds the KKT residual of every feature, chooses the features that matter, and improves x on
those alone: by pDCAe, or by Newton steps if they are cheaper.
"""

import math

from ..._arrays import HOST, memory, ops
from ..._problem import Evaluation, SparseProblem
from ..base import Descent, Kernels, State, Task
from ..newton.steps import is_degenerate
from . import tuning
from .first_order import FirstOrder
from .multistart import escape
from .scan import KKTScan
from .second_order import SecondOrder

#: In iterations: more than any Newton round can cost, if it fits in memory.
_ANY_PRICE = 1e9
#: A stored entry of a sparse matrix costs as much as this many of a dense working set.
_SPARSE_READS = 13
#: The host's fixed work for a new working set, and for one Newton step.
_RENEWAL, _NEWTON_STEP = 1e6, 3e5
#: Packing a working set and an exact gradient, in gradients from the 16-bit copy.
_PACKING = 6
#: On the host, for each entry of a Gram matrix: a sparse product; copies and the like.
_SPARSE_GRAM, _SQUARE = 20.0, 10.0
#: Of the size cubed: a factorisation, and the changes of support, which grow with the size.
_CUBE = 0.1
#: Gathering a column for a Gram matrix, in reads of a working set.
_GATHER = 20
#: A loss other than least squares needs about this many Newton steps a round.
_NEWTON_STEPS = 3
#: And a degenerate one takes this many times as long.
_DEGENERATE = 30
#: The Gram matrix, its submatrix, a damped copy and a factor are held at once.
_GRAM_COPIES = 4


class WorkingSets:
    """Its inner solvers keep their step size and their Gram matrix from one λ to the next."""

    def __init__(self, problem: SparseProblem, kernels: Kernels) -> None:
        L, self._is_on_gpu = problem.data.curvature_bound, kernels.is_on_gpu
        self._costs = Costs(problem, kernels)
        self._pdcae: FirstOrder = kernels.first_order_rounds(L) or FirstOrder(L)
        self._newton = SecondOrder(problem)

    def solve(self, task: Task, is_last: bool, with_newton: bool) -> Descent:
        """Solve one stage. The last goes on until the driver accepts a point, or it stalls."""
        problem, now, tol, pdcae = task.problem, task.start, task.kkt_tol, self._pdcae
        stall, forgiven = _StallCount(problem), self._forgiven_iterations()
        has_escaped = is_in_trouble = False
        pdcae.forget_momentum()
        scan = pdcae.scan(problem, now)
        in_low_precision = scan.fits_float32()

        while stall.rounds < tuning.IDLE_ROUNDS:
            # 1. Scan. Low-precision products may guide a round, but never end the last stage.
            scan = scan if scan.now is now else pdcae.scan(problem, now)
            kkt = scan.kkt
            if not now.exact and (kkt <= (tol if is_last else 0) or scan.is_in_doubt()):
                now = scan.refined(may_end=is_last and kkt <= tol, is_last=is_last)
                continue

            # 2. Stop, unless a free coefficient is unused or the driver refuses the point.
            if kkt <= tol and not has_escaped:
                if not is_last:
                    return now
                if (better := escape(problem, now, tol)) is not None:
                    now, has_escaped = better, True
                    pdcae.forget_momentum()
                    continue
                yield State.at(now, kkt)
                tol = 0.5 * kkt
            has_escaped = False

            # 3. Once progress stops, read A exactly, and take Newton steps at any price.
            stall.record(scan)
            if stall.rounds > tuning.IDLE_ROUNDS_IN_LOW_PRECISION:
                in_low_precision, is_in_trouble = False, True
                pdcae.forget_momentum()
                now = now if now.exact else problem.evaluate(now.x, now.intercept)
                scan = pdcae.scan(problem, now)

            # 4. Choose the inner solver. Newton steps pay once pDCAe has spent their price.
            spent = _ANY_PRICE if is_in_trouble else pdcae.iterations - forgiven
            affordable = max(spent, tuning.FEW_ITERATIONS)
            price = self._newton_price(scan, affordable) if with_newton else math.inf

            # 5. Improve x on the working set.
            goal = tuning.SAFETY * tol
            if price <= affordable:
                pdcae.forget_momentum()
                new = self._newton_round(task, scan, goal, in_low_precision)
                route, iterations = "working-set-newton", 1
            else:
                reduction = tuning.REDUCTION_FAR if kkt > tuning.FAR else tuning.REDUCTION_NEAR
                goal = max(goal, reduction * kkt)
                budget = self._budget(scan, price - spent, in_low_precision)
                new, iterations = yield from pdcae.improve(
                    task, scan, goal, budget, in_low_precision
                )
                route = pdcae.route
            if not (new.exact or math.isfinite(new.loss)):  # low precision has overflowed
                in_low_precision, is_in_trouble = False, True
                pdcae.forget_momentum()
                new = problem.evaluate(now.x, now.intercept)

            now, news = new, f"stationarity {kkt:.1e}" if is_last else "warming up"
            yield State.at(now, math.inf, news=news, iterations=iterations, route=route)
        return now

    def _forgiven_iterations(self) -> int:
        """Those of earlier stages that do not count towards the price of Newton steps."""
        if not self._is_on_gpu:
            return 0
        return max(self._pdcae.iterations - tuning.CREDIT_BESIDE_A_GPU, 0)

    def _newton_price(self, scan: KKTScan, affordable: float) -> float:
        """In iterations. The features stay on a device if a lower bound is already too high."""
        costs, gram, size = self._costs, self._newton.gram, scan.size
        least = costs.second_order(size, max(size - gram.size, 0)) / costs.iteration(size)
        if least > affordable:
            return least
        if costs.exceeds_memory(size):
            lacks_room = not memory.has_room(HOST, 8 * _GRAM_COPIES * (size**2 - gram.size**2))
            if scan.problem.design.on_any_process(lacks_room):
                return math.inf
        price = costs.second_order(size, gram.missing(scan.chosen)) / costs.iteration(size)
        is_narrow = is_degenerate(size, scan.problem.data.curved_rows(scan.now.z))
        return _DEGENERATE * price if is_narrow else price

    def _budget(self, scan: KKTScan, until_newton: float, in_low_precision: bool) -> int:
        """The most iterations of a pDCAe round."""
        budget, costs = until_newton, self._costs
        if in_low_precision:
            renewal = costs.renewal(scan.problem.design.low_precision is not None)
            budget = min(budget, tuning.RENEWALS_PER_ROUND * renewal / costs.iteration(scan.size))
        return int(min(budget + tuning.FEW_ITERATIONS, tuning.MOST_ITERATIONS))

    def _newton_round(
        self, task: Task, scan: KKTScan, goal: float, in_low_precision: bool
    ) -> Evaluation:
        problem, copy = scan.problem, None
        x, product, intercept = self._newton.improve(task, scan.now, scan.chosen, goal)
        copy_pays = self._newton.rounds > tuning.COMPRESSION_PRICE or self._pdcae.iterations > 0
        if in_low_precision and copy_pays:
            copy = problem.design.low_precision
        return problem.smooth.evaluate_from(x, product, intercept, copy)


class _StallCount:
    """The rounds in a row that have lowered neither the objective nor the KKT residual."""

    def __init__(self, problem: SparseProblem) -> None:
        self.rounds, self._best_kkt, self._best_objective = 0, math.inf, math.inf
        self._rounding = 4 * ops.epsilon(problem.squares.dtype)

    def record(self, scan: KKTScan) -> None:
        is_lower = scan.objective < self._best_objective - self._rounding * abs(scan.objective)
        is_nearer = scan.kkt < tuning.PROGRESS * self._best_kkt
        self.rounds = 0 if is_lower or is_nearer else self.rounds + 1
        self._best_kkt = min(scan.kkt, self._best_kkt)
        self._best_objective = min(scan.objective, self._best_objective)


class Costs:
    """Approximate prices of the two inner solvers, in nanoseconds. Only their ratio matters.

    They depend on sizes alone, never on a clock, so a solve is repeatable.
    """

    def __init__(self, problem: SparseProblem, kernels: Kernels) -> None:
        self.rows, self.columns, entries = problem.design.size
        self.height = entries / self.columns  # stored entries in a column
        self.dense = self.height >= self.rows
        prices = kernels.call_price, kernels.read_price, kernels.flop_price, kernels.trips_price
        self.call, self.read, self.flop, self.trips = problem.read(*prices)
        self.memory = max(tuning.GRAM_MEMORY_SHARE * entries, tuning.GRAM_MEMORY_FLOOR)
        self.newton_steps = 1 if problem.data.quadratic else _NEWTON_STEPS
        #: A Hessian that couples the rows is formed from the columns in full, this long each.
        self.full_height = 0 if problem.data.is_entrywise else problem.operator.shape[0]
        self.has_gram = problem.design.has_gram

    def iteration(self, size: float) -> float:
        """One pDCAe iteration on `size` columns."""
        return self.call + self.read * (1 if self.dense else _SPARSE_READS) * self.height * size

    def renewal(self, compressed: bool) -> float:
        """A new working set: a full gradient and, without a 16-bit copy, packing the columns."""
        passes = _PACKING if self.dense and not compressed else 1
        return _RENEWAL + passes * self.iteration(self.columns)

    def second_order(self, size: int, new: int) -> float:
        """A round on the Gram matrix of `size` columns, of which `new` are not cached."""
        if not self.has_gram or _GRAM_COPIES * self.full_height * size > self.memory:
            return math.inf
        if (
            size <= tuning.SMALL
            and not self.trips
            and self.full_height * size <= tuning.SMALL_ENTRIES
        ):
            return 0.0
        if size > tuning.LARGEST_GRAM:
            return math.inf
        gram = (self.flop * self.height if self.dense else _SPARSE_GRAM) * size * new
        gram += self.full_height * size * (_SQUARE + 2 * self.flop * size)
        gather = _GATHER * self.read * self.height * (new + size)
        model = _SQUARE * size**2 + _CUBE * size**3
        price = self.newton_steps * (gram + gather + model + _NEWTON_STEP + self.trips)
        return price * (tuning.PRICE_BEYOND_MEMORY if self.exceeds_memory(size) else 1)

    def exceeds_memory(self, size: int) -> bool:
        return _GRAM_COPIES * size**2 > self.memory
