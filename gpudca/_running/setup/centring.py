"""Centring the columns, which makes the intercept orthogonal to them."""

from ..._arrays import Array, ops
from ..._operators.base import Operator
from ..._operators.centred import centred
from ..._operators.convert import require_finite
from ..._operators.dense import Dense
from ..._operators.ranks import Ranks
from ..._problem import Design
from ..._solvers.base import Kernels

#: A dense matrix up to this many entries is centred in a copy, which keeps more digits.
_CENTRE_IN_COPY = 2**22
#: A column is constant if its spread is within the rounding of its mean, and below this share.
_CONSTANT = 1e-6
#: A mean of this many spreads costs a product one digit.
_FAR = 10


def _is_far(means: Array, variances: Array) -> Array:
    return ops.modulus_squared(means) > _FAR**2 * variances


def cancels_digits(design: Design) -> bool:
    """Whether some centred column lies far from zero, for its spread."""
    if design.means is None:
        return False
    variances = ops.widen(design.squares[: design.means.shape[0]]) / design.total_weight
    return ops.count(_is_far(design.means, variances) & (variances > 0)) > 0


def centre_columns(
    base: Operator,
    sums: Array,
    weights: Array | None,
    total_weight: float,
    ranks: Ranks,
    kernels: Kernels,
) -> tuple[Array, Operator, Array]:
    """The means, the centred operator, and its columns' sums of squares."""
    means = sums / total_weight
    too_large = not isinstance(base, Dense) or base.entries > _CENTRE_IN_COPY
    rows, implicit = ranks.combine([float(base.shape[0]), float(too_large)])
    if isinstance(base, Dense) and not implicit:
        rounded = ops.cast(means, base.model.dtype)
        matrix = ops.copy(base.matrix)  # CuPy's difference would be row-major
        matrix -= rounded
        operator = kernels.adopt(Dense(matrix))
        squares = None if ops.is_single(matrix) else ranks.sum(operator.square_sums(weights, None))
        if squares is None or ops.count(_is_far(means, squares / total_weight)):
            # The rounding of such a mean is itself a mean, which a second pass takes out.
            rest = ranks.sum(column_sums(Dense(matrix), weights)) / total_weight
            matrix -= ops.cast(rest, matrix.dtype)
            means, operator = ops.widen(rounded) + rest, kernels.adopt(Dense(matrix))
            squares = ranks.sum(operator.square_sums(weights, None))
    else:
        operator = centred(base, means, weights)
        squares = ranks.sum(operator.square_sums(weights, None))
    require_finite(base, squares)
    return means, operator, _unless_constant(squares, means, total_weight, rows)


def column_sums(operator: Operator, weights: Array | None) -> Array:
    """Σᵢ wᵢ Aᵢⱼ, in the widest precision."""
    wide = operator.widened()
    rows = ops.full(wide.shape[0], 1, wide.model) if weights is None else weights
    return ops.widen(ops.conj(wide.rmatvec(ops.cast(rows, wide.model.dtype))))


def spreads(operator: Operator, weights: Array) -> Array:
    """The columns' standard deviations, under weights that sum to one; zero for a constant."""
    means = column_sums(operator, weights)
    require_finite(operator, means)
    squares = centred(operator, means, weights).widened().square_sums(weights, None)
    return _unless_constant(squares, means, 1.0, operator.shape[0]) ** 0.5


def _unless_constant(squares: Array, means: Array, total_weight: float, rows: float) -> Array:
    xp = ops.namespace(squares)
    noise = min(rows * ops.epsilon(means.dtype), _CONSTANT) * xp.abs(means)
    spread = xp.sqrt(ops.widen(squares) / total_weight)
    return squares * ops.cast(spread > noise, squares.dtype)
