"""Rough prices, in nanoseconds on a CPU, that decide between the two inner solvers.

Only their ratio matters. They depend on sizes alone, never on a clock, so a solve is repeatable.
"""

import math

from ..._arrays import ops
from ..._problem.problem import Problem

_CALL = 100_000  # the interpreter's share of one iteration
_READ = 0.15  # one entry of a dense working set
_SPARSE_READ = 2.0
_FLOP = 0.025  # one multiply-add in a matrix product
_CUBE = 0.1  # of the size: sweeps, whose number grows with it, and a factorisation
_ALWAYS_NEWTON = 64  # features
#: The Gram matrix and its factors may hold this share of A's entries, or this many if that is more.
_MEMORY_SHARE, _MEMORY_FLOOR = 0.25, 2**23
_MAX_GRAM = 3000  # keeps one factorisation well under a second


class Costs:
    def __init__(self, problem: Problem) -> None:
        operator = problem.operator
        self.rows, entries = problem.shards.combine([operator.shape[0], operator.entries])
        self.columns = operator.shape[1]
        self.height = entries / operator.shape[1]  # stored entries in a column
        self.dense = self.height >= self.rows
        self.memory = max(_MEMORY_SHARE * entries, _MEMORY_FLOOR)
        self.newton_steps = 1 if problem.fit.quadratic else 3
        self.has_gram = operator.has_columns and not ops.is_complex(operator.model)

    def iteration(self, size: int) -> float:
        """One pDCAe iteration on `size` columns."""
        return _CALL + (_READ if self.dense else _SPARSE_READ) * self.height * size

    def renewal(self, compressed: bool) -> float:
        """A new working set: a full gradient and, without a 16-bit copy, packing the columns."""
        return 10 * _CALL + self.iteration(self.columns) * (
            1 if compressed or not self.dense else 6
        )

    def second_order(self, size: int, new: int) -> float:
        """A round on the Gram matrix of `size` columns, of which `new` are not cached."""
        if not self.has_gram:
            return math.inf
        if size <= _ALWAYS_NEWTON:
            return 0.0
        if size > _MAX_GRAM or 4 * size**2 > self.memory:
            return math.inf
        gram = _FLOP * self.height * size * new if self.dense else 20.0 * size * new
        model = 10 * size**2 + _CUBE * size**3
        return self.newton_steps * (gram + model + 3 * self.height * (new + size) + 5 * _CALL)
