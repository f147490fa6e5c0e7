"""Approximate prices, in nanoseconds, that decide between the two inner solvers.

Only their ratio matters. They depend on sizes alone, never on a clock, so a solve is repeatable.
"""

import math

from ..._problem.problem import SparseProblem
from ..base import Kernels
from . import tuning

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
#: The Gram matrix, its submatrix, a damped copy and a factor are held at once.
_GRAM_COPIES = 4


class Costs:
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
        if size <= tuning.SMALL and not self.trips:
            return 0.0
        if size > tuning.LARGEST_GRAM or _GRAM_COPIES * size**2 > self.memory:
            return math.inf
        gram = (self.flop * self.height if self.dense else _SPARSE_GRAM) * size * new
        gram += self.full_height * size * (_SQUARE + 2 * self.flop * size)
        gather = _GATHER * self.read * self.height * (new + size)
        model = _SQUARE * size**2 + _CUBE * size**3
        return self.newton_steps * (gram + gather + model + _NEWTON_STEP + self.trips)
