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
#: A mean of this many spreads costs a product one digit.
_FAR = 10


@dataclasses.dataclass(frozen=True)
class Centring:
    """What was taken from the columns and from the target; nothing, without an intercept."""

    means: Array | None = None  #: in the widest precision
    target_mean: complex = 0.0

    @classmethod
    def of(
        cls, base: Operator, data: DataTerm, sums: Array, kernels: Kernels
    ) -> tuple["Centring", Operator, DataTerm, Array]:
        """Also the centred operator and data term, and the columns' new sums of squares."""
        ranks, means = data.ranks, sums / data.total_weight
        too_large = not isinstance(base, Dense) or base.entries > _CENTRE_IN_COPY
        rows, implicit = ranks.combine([float(base.shape[0]), float(too_large)])
        if isinstance(base, Dense) and not implicit:
            matrix = base.matrix - (rounded := ops.cast(means, base.model.dtype))
            rest = ranks.sum(column_sums(Dense(matrix), data.weights)) / data.total_weight
            matrix -= ops.cast(rest, matrix.dtype)
            means, operator = ops.widen(rounded) + rest, kernels.adopt(Dense(matrix))
        else:
            operator = centred(base, means, data.weights)
        squares = ranks.sum(operator.square_sums(data.weights, None))
        require_finite(base, squares)
        squares = _unless_constant(squares, means, data.total_weight, rows)
        if not data.quadratic:
            return cls(means), operator, dataclasses.replace(data, has_intercept=True), squares
        target, target_mean = _centred_target(data)
        return cls(means, target_mean), operator, dataclasses.replace(data, target=target), squares

    def cancels_digits(self, problem: Problem) -> bool:
        """Whether some column lies far from zero, for its spread."""
        if self.means is None:
            return False
        variances = ops.widen(problem.squares) / problem.data.total_weight
        far = ops.modulus_squared(self.means) > _FAR**2 * variances
        return ops.count(far & (variances > 0)) > 0

    def intercept(self, problem: Problem, at: Evaluation) -> complex:
        """The intercept for the caller's columns."""
        if self.means is None:
            return 0.0
        shift = complex(self.means @ ops.cast(at.x, self.means.dtype))
        shift = complex(*problem.read(shift.real, shift.imag))
        return (
            self.target_mean + at.intercept - (shift if ops.is_complex(self.means) else shift.real)
        )


def column_sums(operator: Operator, weights: Array | None) -> Array:
    """Σᵢ wᵢ Aᵢⱼ, in the widest precision."""
    wide = operator.widened()
    rows = ops.full(wide.shape[0], 1, wide.model) if weights is None else weights
    return ops.widen(ops.conj(wide.rmatvec(ops.cast(rows, wide.model.dtype))))


def spreads(operator: Operator, weights: Array) -> Array:
    """The columns' standard deviations, under weights that sum to one; zero for a constant."""
    means = column_sums(operator, weights)
    squares = centred(operator, means, weights).widened().square_sums(weights, None)
    return _unless_constant(squares, means, 1.0, operator.shape[0]) ** 0.5


def _unless_constant(squares: Array, means: Array, total_weight: float, rows: float) -> Array:
    xp = ops.namespace(squares)
    noise = min(rows * ops.epsilon(means.dtype), _CONSTANT) * xp.abs(means)
    spread = xp.sqrt(ops.widen(squares) / total_weight)
    return squares * ops.cast(spread > noise, squares.dtype)


def _centred_target(data: DataTerm) -> tuple[Array, complex]:
    xp, target, total_mean = ops.namespace(data.target), ops.widen(data.target), 0j
    weights = None if data.weights is None else ops.widen(data.weights)
    for _ in range(2):  # the second round makes a constant target exactly zero
        own = xp.sum(ops.times(target, weights), keepdims=True)
        mean = data.ranks.sum(own)[0] / data.total_weight
        target, total_mean = target - mean, total_mean + complex(mean)
    (squares,) = data.read([ops.inner(target, ops.times(target, weights))])
    if math.sqrt(squares / data.total_weight) <= 0.1 * ops.epsilon(target.dtype) * abs(total_mean):
        target = 0 * target
    target = ops.cast(target, data.target.dtype)
    return target, total_mean if ops.is_complex(target) else total_mean.real
