"""From the caller's arrays to a checked `Problem`."""

import dataclasses
import math
from typing import Any

import numpy as np

from ..._arrays import ops
from ..._arrays.ops import Array
from ..._arrays.place import Place, like
from ..._losses import Squared
from ..._operators.base import Operator
from ..._operators.centred import centred
from ..._operators.convert import require_finite
from ..._operators.ranks import Ranks
from ..._operators.repeated import Repeated
from ..._operators.split import ColumnSplit, RowSplit
from ..._penalties.regularisers.general import Regulariser
from ..._penalties.regularisers.sparse import SparseRegulariser
from ..._problem.data_term import DataTerm
from ..._problem.points import Evaluation
from ..._problem.problem import Problem, gradient_scale, stationarity_scale
from ..._problem.working_set import SparseProblem
from ..._solvers.base import Kernels
from ..arguments.inputs import Inputs
from .centring import Centring, centre_columns, column_sums
from .targets import Targets


def build_problem(
    inputs: Inputs, place: Place, dtype: str, kernels: Kernels, ranks: Ranks
) -> tuple[Problem, Evaluation, Centring]:
    """The problem, its point x = 0, and what centring took from its data."""
    with ranks.together():
        operator = kernels.adopt(inputs.source.operator(place, dtype))
        targets = Targets.of(inputs, operator.model)
        x = ops.full(inputs.outputs * operator.shape[1], 0, operator.model)
        penalty, weights = inputs.regulariser(inputs.penalty, x), targets.weights
        sums, gradient = _first_pass(operator, targets, ranks)

    own = operator.shape[0] if weights is None else ops.total(ops.widen(weights))
    (total_weight,) = ranks.combine([float(own)])
    if not total_weight > 0:
        raise ValueError("sample_weight is zero everywhere; give some row a positive weight.")
    centring, squares = inputs.centring, ranks.sum(sums)
    if inputs.fit_intercept:
        rows = (weights, total_weight, ranks)
        means, operator, squares = centre_columns(operator, squares, *rows, kernels)
        centring = Centring(means)
    data, centring = data_term(targets, total_weight, ranks, centring)
    squares = ops.namespace(x).concat([squares] * inputs.outputs)
    operator = _whole(operator, inputs, ranks)
    return *starting_point(operator, data, penalty, squares, gradient), centring


def data_term(
    targets: Targets, total_weight: float, ranks: Ranks, centring: Centring
) -> tuple[DataTerm, Centring]:
    """Least squares needs no intercept once its target is centred too."""
    inputs = targets.inputs
    if inputs.fit_intercept and type(inputs.loss) is Squared:
        targets, means = targets.centred(total_weight, ranks)
        return targets.data_term(total_weight, ranks, False), Centring(centring.means, means)
    return targets.data_term(total_weight, ranks, inputs.fit_intercept), centring


def starting_point(
    operator: Operator, data: DataTerm, penalty: Regulariser, squares: Array, gradient: Array = None
) -> tuple[Problem, Evaluation]:
    """The problem, with the scales that it takes from x = 0; and that point.

    `gradient` is that of least squares there, if it is known.
    """
    x = ops.full(operator.shape[1], 0, operator.model)
    if gradient is None:
        zero = Problem(operator, data, penalty, squares, None, None).evaluate(x)
    else:
        z = 0 * data.target
        zero = Evaluation(x, z, 0.0, float(data.value(z)), data.residual(z), gradient)
    if not math.isfinite(zero.loss + ops.max_abs(zero.gradient)):
        raise ValueError(
            f"The loss at x = 0 is {zero.loss}, or its gradient is not finite in "
            f"{ops.precision(x.dtype)}; rescale A and b."
        )
    data = dataclasses.replace(data, curvature_bound=_curvature_bound(data, zero))
    return _make(operator, data, penalty, squares, gradient_scale(squares, zero.gradient)), zero


def on_callers_data(
    inputs: Inputs, working: Problem, centring: Centring, ranks: Ranks
) -> tuple[Problem, Centring]:
    """The problem in the data's own precision. It takes its scales from the `working` copy."""
    operator = inputs.source.operator(inputs.source.home, inputs.dtype())
    model = operator.model
    targets, total_weight = Targets.of(inputs, model), working.data.total_weight / inputs.outputs
    if inputs.fit_intercept:
        centring = Centring(like(centring.means, model, ops.widest(model)))
        operator = centred(operator, centring.means, targets.weights)
    if inputs.outputs == 1:  # an intercept of its own leaves nothing to the working copy's means
        data = targets.data_term(total_weight, ranks, inputs.fit_intercept)
    else:
        data, centring = data_term(targets, total_weight, ranks, centring)
    data = dataclasses.replace(data, curvature_bound=working.data.curvature_bound)
    scales = (
        like(v, model, ops.real_dtype(model)) for v in (working.squares, working.gradient_scale)
    )
    return _make(
        _whole(operator, inputs, ranks), data, working.penalty.like(model), *scales
    ), centring


def narrowed(
    problem: Problem, zero: Evaluation, variables: np.ndarray
) -> tuple[Problem, Evaluation]:
    """A problem of its own in some variables, and its point x = 0."""
    assert isinstance(problem, SparseProblem)
    index = Place.of(problem.squares).put(variables)
    part = problem.restricted(index, problem.operator.standalone(index, problem.data.weights))
    zero = dataclasses.replace(zero, x=part.part(zero.x), gradient=part.part(zero.gradient))
    return _make(part.operator, part.data, part.penalty, part.squares, part.gradient_scale), zero


def _make(operator: Operator, data: DataTerm, penalty: Regulariser, *scales: Array) -> Problem:
    kind: Any = SparseProblem if isinstance(penalty, SparseRegulariser) else Problem
    return kind(operator, data, penalty, *scales, stationarity_scale(penalty.thresholds, scales[1]))


def _whole(operator: Operator, inputs: Inputs, ranks: Ranks) -> Operator:
    if inputs.outputs > 1:
        return Repeated(operator, inputs.outputs)
    if ranks.size == 1:
        return operator
    return (ColumnSplit if ranks.splits_columns else RowSplit)(operator, ranks)


def _first_pass(operator: Operator, targets: Targets, ranks: Ranks) -> tuple[Array, Array | None]:
    """It serves the finiteness check, the means or the step sizes, and maybe the first gradient."""
    inputs, weights, gradient = targets.inputs, targets.weights, None
    operator.foresee(weights, targets.values[: inputs.outputs, :])
    if inputs.fit_intercept:
        sums = column_sums(operator, weights)
    elif type(inputs.loss) is Squared and inputs.outputs == ranks.size == 1:
        residual = ops.times(-targets.values[0, :], weights)
        sums, gradient = operator.square_sums_and_rmatvec(weights, residual)
    else:
        sums = operator.square_sums(weights, None)
    require_finite(operator, sums)
    if weights is not None and ops.count(weights == 0):  # products may skip those rows
        require_finite(operator, column_sums(operator, None))
    return sums, gradient


def _curvature_bound(data: DataTerm, zero: Evaluation) -> float:
    if data.loss.smoothness is not None:
        return data.loss.smoothness
    (total,) = data.read([ops.namespace(zero.z).sum(data.curvature(zero.z))])
    return total / data.total_weight or 1.0
