"""From the caller's arrays to a checked `Problem`."""

import dataclasses
import math
from typing import Any

from .._arrays import autograd, ops
from .._arrays.ops import Array
from .._arrays.place import Place, require_like
from .._losses import LOSSES, Loss
from .._operators.base import Operator
from .._operators.convert import require_finite
from .._operators.ranks import Ranks
from .._operators.split import RowSplit
from .._penalties.binding import bind
from .._penalties.regulariser import Regulariser
from .._penalties.sparse_regulariser import SparseRegulariser
from .._problem.data_term import DataTerm
from .._problem.points import Evaluation
from .._problem.problem import Problem, gradient_scale, stationarity_scale
from .._problem.working_set import SparseProblem
from .._solvers.base import Kernels
from .centring import Centring, column_sums
from .inputs import Inputs


def build_problem(
    inputs: Inputs, place: Place, dtype: str, kernels: Kernels, ranks: Ranks
) -> tuple[Problem, Evaluation, Centring]:
    """The problem, its point x = 0, and what centring took from its data."""
    with ranks.together():
        operator = kernels.adopt(inputs.source.operator(place, dtype))
        target, weights = inputs.rows_like(operator.model)
        x = ops.full(operator.shape[1], 0, target)
        penalty = bind(inputs.penalty, inputs.ridge, x)
        if type(inputs.loss) not in LOSSES.values():
            _check_loss(inputs.loss, target)
        sums = _checked_column_sums(operator, weights, squared=not inputs.fit_intercept)

    own = target.shape[0] if weights is None else ops.namespace(target).sum(ops.widen(weights))
    (total_weight,) = ranks.combine([float(own)])
    if not total_weight > 0:
        raise ValueError("sample_weight is zero everywhere; give some row a positive weight.")
    data = DataTerm(inputs.loss, target, weights, total_weight, ranks)
    if inputs.fit_intercept:
        centring, operator, data, squares = Centring.of(operator, data, ranks.sum(sums), kernels)
    else:
        centring, squares = inputs.centring, ranks.sum(sums)

    operator = split(operator, ranks)
    zero = Problem(operator, data, penalty, squares, None, None).evaluate(x)
    if not math.isfinite(zero.loss + ops.max_abs(zero.gradient)):
        raise ValueError(
            f"The loss at x = 0 is {zero.loss}, or its gradient is not finite in {dtype}; "
            "rescale A and b."
        )
    data = dataclasses.replace(data, curvature_bound=_curvature_bound(data, zero))
    scale = gradient_scale(squares, zero.gradient)
    return make_problem(operator, data, penalty, squares, scale), zero, centring


def make_problem(
    operator: Operator, data: DataTerm, penalty: Regulariser, squares: Array, gradient_size: Array
) -> Problem:
    kind: Any = SparseProblem if isinstance(penalty, SparseRegulariser) else Problem
    scale = stationarity_scale(penalty.thresholds, gradient_size)
    return kind(operator, data, penalty, squares, gradient_size, scale)


def split(operator: Operator, ranks: Ranks) -> Operator:
    return RowSplit(operator, ranks) if ranks.size > 1 else operator


def _checked_column_sums(operator: Operator, weights: Array | None, squared: bool) -> Array:
    """One pass over A serves both the finiteness check and the step sizes or the means."""
    sums = operator.square_sums(weights, None) if squared else column_sums(operator, weights)
    require_finite(operator, sums)
    if weights is not None and ops.count(weights == 0):  # products may skip those rows
        require_finite(operator, column_sums(operator, None))
    return sums


def _curvature_bound(data: DataTerm, zero: Evaluation) -> float:
    if data.loss.smoothness is not None:
        return data.loss.smoothness
    (total,) = data.read([ops.namespace(zero.z).sum(data.curvature(zero.z))])
    return total / data.total_weight or 1.0


def _check_loss(loss: Loss, target: Array) -> None:
    zero, name = 0 * target, type(loss).__name__
    require_like(f"{name}.value", autograd.call(loss.value, zero, target), ops.real(zero))
    require_like(f"{name}.derivative", autograd.call(loss.derivative, zero, target), zero)
