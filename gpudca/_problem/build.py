"""From the caller's arrays to a checked `Problem`."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

from .._arrays import checks, ops
from .._arrays.ops import Array
from .._arrays.place import Place, like
from .._losses import Loss, Squared
from .._operators.base import Operator
from .._operators.centred import Centred
from .._operators.convert import Source, require_finite
from .._operators.dense import Dense
from .._operators.shards import Shards
from .._penalties import Penalty, built_in
from .fit import Fit
from .problem import Problem

#: A dense matrix up to this many entries is centred in a copy, which keeps more digits.
_CENTRE_IN_COPY = 2**22


@dataclasses.dataclass(frozen=True)
class Data:
    """The caller's data, checked for shape and still where the caller keeps them."""

    source: Source
    b: Array
    weights: Array | None
    loss: Loss
    fit_intercept: bool
    ridge: float

    @classmethod
    def of(
        cls, A: Any, b: Any, weights: Any, loss: Loss, fit_intercept: bool, ridge: float
    ) -> "Data":
        source = Source.of(A, b)
        rows = source.shape[0]
        b = checks.vector("b", b, rows, "row of A")
        if weights is not None:
            weights = checks.vector("sample_weight", weights, rows, "row of A")
            checks.real("sample_weight", weights)
        data = cls(source, b, weights, loss, fit_intercept, ridge)
        if data.is_complex and type(loss) is not Squared:
            raise ValueError(
                f"Complex data need loss='squared', got {type(loss).__name__}; use that loss, or "
                "stack the real and imaginary parts."
            )
        return data

    @property
    def is_complex(self) -> bool:
        return "complex" in self.source.precision or ops.is_complex(self.b)

    def dtype(self, precision: str | None = None) -> str:
        """The name of the working dtype; by default, in A's own precision."""
        return self.source.dtype(precision, self.is_complex)


def build_problem(
    data: Data,
    penalty: Penalty,
    place: Place,
    dtype: str,
    shards: Shards,
    adopt: Callable[[Operator], Operator] = lambda operator: operator,
) -> Problem:
    """`adopt` may swap the operator for one with faster products."""
    with shards.together():
        target = data.loss._target(checks.finite("b", place.put(data.b, dtype)))
        weights = data.weights
        if weights is not None:
            weights = like(weights, target, ops.real_dtype(target))
            checks.nonnegative("sample_weight", weights)
        operator = adopt(data.source.operator(place, dtype))
        # One pass over A serves both the finiteness check and the step sizes.
        if data.fit_intercept:
            rows = ops.full(target.shape[0], 1, target) if weights is None else weights
            sums = ops.conj(operator.rmatvec(ops.cast(rows, target.dtype)))
        else:
            sums = operator.square_sums(weights, None)
        require_finite(operator, sums)
        if weights is not None and ops.count(weights == 0):  # products may skip those rows
            require_finite(operator, operator.rmatvec(ops.full(target.shape[0], 1, target)))
        penalty = _bound(penalty, ops.full(operator.shape[1], 0, target))
        _check_loss(data.loss, target)

    xp = ops.namespace(target)
    total = shards.read([float(target.shape[0]) if weights is None else xp.sum(weights)])[0]
    if not total > 0:
        raise ValueError("sample_weight is zero everywhere; give some row a positive weight.")
    fit = Fit(data.loss, target, weights, total, shards)
    problem = Problem(operator, fit, penalty, data.ridge, shards.sum(sums))
    if data.fit_intercept:
        problem = _centred(problem, problem.squares / total, adopt)
    zero = problem.evaluate(ops.full(operator.shape[1], 0, target))
    if not math.isfinite(zero.loss + ops.max_abs(zero.gradient)):
        raise ValueError(
            f"The loss at x = 0 is {zero.loss}, or its gradient is not finite in {dtype}; "
            "rescale A and b."
        )
    return dataclasses.replace(problem, zero=zero)


def _centred(problem: Problem, means: Array, adopt: Callable[[Operator], Operator]) -> Problem:
    """Centre the columns, which makes the intercept orthogonal to them."""
    fit, shards, base, xp = problem.fit, problem.shards, problem.operator, ops.namespace(means)
    rows = ops.full(base.shape[0], 1, means) if fit.weights is None else fit.weights
    rows = ops.cast(rows, means.dtype)
    not_in_copy = not isinstance(base, Dense) or base.entries > _CENTRE_IN_COPY
    entries, implicit = shards.combine([float(base.shape[0]), float(not_in_copy)])
    operator: Operator = Centred(base, means)
    if isinstance(base, Dense) and not implicit:
        matrix = base.matrix - means
        rest = shards.sum(rows @ matrix) / fit.total_weight  # the rounding error of the means
        matrix -= rest
        means, operator = means + rest, adopt(Dense(matrix))
    squares = shards.sum(operator.square_sums(fit.weights, None))
    require_finite(base, squares)
    noise = min(entries * ops.epsilon(means.dtype), 1e-6) * xp.abs(means)
    squares = squares * ops.cast(xp.sqrt(squares / fit.total_weight) > noise, squares.dtype)

    target_mean: complex = 0.0
    if fit.quadratic:
        target = fit.target
        for _ in range(2):  # the second round makes a constant target exactly zero
            mean = shards.sum(xp.reshape(rows @ target, (1,)))[0] / fit.total_weight
            target = target - mean
            target_mean += complex(mean) if ops.is_complex(mean) else float(mean)
        size = shards.read([ops.inner(target, rows * target)])[0] / fit.total_weight
        if math.sqrt(size) <= 0.1 * ops.epsilon(means.dtype) * abs(target_mean):
            target = 0 * target
        fit = dataclasses.replace(fit, target=target)
    else:
        fit = dataclasses.replace(fit, floating=True)
    return Problem(operator, fit, problem.penalty, problem.ridge, squares, means, target_mean)


def _require_like(call: str, result: Any, model: Array) -> None:
    wanted = (Place.of(model), ops.precision(model.dtype), tuple(model.shape))
    found = (
        Place.of(result),
        ops.precision(getattr(result, "dtype", type(result).__name__)),
        tuple(getattr(result, "shape", ())),
    )
    if found != wanted:
        want, got = (f"{p.backend} {d} of shape {s} on {p.device}" for p, d, s in (wanted, found))
        raise TypeError(f"{call} must return an array like its argument ({want}), got {got}.")


def _bound(penalty: Penalty, x: Array) -> Penalty:
    """Ready a built-in for `x`'s device; try out a user's own before any loop calls it."""
    if known := built_in(penalty):
        return known._bound(x)
    name = type(penalty).__name__
    _require_like(f"{name}.convex_prox", penalty.convex_prox(ops.copy(x), 1.0), x)
    _require_like(f"{name}.concave_subgradient", penalty.concave_subgradient(ops.copy(x)), x)
    return penalty


def _check_loss(loss: Loss, target: Array) -> None:
    zero, name = 0 * target, type(loss).__name__
    _require_like(f"{name}.value", loss.value(zero, target), ops.real(zero))
    _require_like(f"{name}.derivative", loss.derivative(zero, target), zero)
