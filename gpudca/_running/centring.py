"""Centring the columns, which makes the intercept orthogonal to them."""

import dataclasses
import math

from .._arrays import ops
from .._arrays.ops import Array
from .._operators.base import Operator
from .._operators.centred import centred
from .._operators.convert import require_finite
from .._operators.dense import Dense
from .._problem.data_term import DataTerm
from .._problem.points import Evaluation
from .._problem.problem import Problem
from .._solvers.base import Kernels

#: A dense matrix up to this many entries is centred in a copy, which keeps more digits.
_CENTRE_IN_COPY = 2**22
#: A column is constant if its spread is within the rounding of its mean, and below this share.
_CONSTANT = 1e-6


@dataclasses.dataclass(frozen=True)
class Centring:
    """What was taken from the columns and from the target; nothing, without an intercept."""

    means: Array | None = None
    target_mean: complex = 0.0

    @classmethod
    def of(
        cls, base: Operator, data: DataTerm, sums: Array, kernels: Kernels
    ) -> tuple["Centring", Operator, DataTerm, Array]:
        """Also the centred operator and data term, and the columns' new sums of squares."""
        ranks, xp, means = data.ranks, ops.namespace(sums), sums / data.total_weight
        weights = ops.times(ops.full(base.shape[0], 1, means), data.weights)
        too_large = not isinstance(base, Dense) or base.entries > _CENTRE_IN_COPY
        rows, implicit = ranks.combine([float(base.shape[0]), float(too_large)])
        if isinstance(base, Dense) and not implicit:
            matrix = base.matrix - means
            error = ranks.sum(weights @ matrix) / data.total_weight  # of the means, by rounding
            matrix -= error
            means, operator = means + error, kernels.adopt(Dense(matrix))
        else:
            operator = centred(base, means)
        squares = ranks.sum(operator.square_sums(data.weights, None))
        require_finite(base, squares)
        noise = min(rows * ops.epsilon(means.dtype), _CONSTANT) * xp.abs(means)
        squares = squares * ops.cast(xp.sqrt(squares / data.total_weight) > noise, squares.dtype)
        if not data.quadratic:
            return cls(means), operator, dataclasses.replace(data, has_intercept=True), squares
        target, target_mean = _centred_target(data, weights)
        return cls(means, target_mean), operator, dataclasses.replace(data, target=target), squares

    def intercept(self, problem: Problem, at: Evaluation) -> complex:
        """The intercept for the caller's columns."""
        if self.means is None:
            return 0.0
        wide = ops.widest(at.x)
        shift = complex(ops.cast(self.means, wide) @ ops.cast(at.x, wide))
        shift = complex(*problem.read(shift.real, shift.imag))
        return self.target_mean + at.intercept - (shift if ops.is_complex(at.x) else shift.real)


def _centred_target(data: DataTerm, weights: Array) -> tuple[Array, complex]:
    xp, target, total_mean = ops.namespace(weights), data.target, 0j
    for _ in range(2):  # the second round makes a constant target exactly zero
        mean = data.ranks.sum(xp.reshape(weights @ target, (1,)))[0] / data.total_weight
        target, total_mean = target - mean, total_mean + complex(mean)
    (squares,) = data.read([ops.inner(target, weights * target)])
    if math.sqrt(squares / data.total_weight) <= 0.1 * ops.epsilon(target.dtype) * abs(total_mean):
        target = 0 * target
    return target, total_mean if ops.is_complex(target) else total_mean.real
