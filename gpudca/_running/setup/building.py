"""From the caller's arrays to a checked `Problem`."""

import dataclasses
import math
from collections.abc import Hashable
from typing import Any

import numpy as np

from ..._arrays import Array, Place, autograd, checks, like, ops, to_numpy
from ..._arrays.place import require_like
from ..._losses import LOSSES, Loss, Squared
from ..._losses.cox import Cox
from ..._losses.cox.timeline import require_event
from ..._losses.likelihood import CoupledLoss, Likelihood
from ..._operators.base import Operator, precise
from ..._operators.centred import centred
from ..._operators.convert import require_finite
from ..._operators.prepared import Kept
from ..._operators.ranks import Ranks
from ..._operators.repeated import Repeated
from ..._operators.split import ColumnSplit, RowSplit
from ..._penalties.regularisers.general import Regulariser
from ..._penalties.regularisers.sparse import SparseRegulariser
from ..._problem import (
    CoupledTerm,
    DataTerm,
    Design,
    Evaluation,
    LinearLoss,
    Problem,
    gradient_scale,
)
from ..._solvers.base import Kernels
from ..arguments.inputs import Inputs
from .centring import cancels_digits, centre_columns, column_sums

#: Beyond this many terms, a float32 sum may err by more than the default tolerance allows.
_LONG_SUM = 2**16
#: From this length, a coupled loss repays the compilation of its likelihood.
_LONG_PREDICTOR = 2**14


@dataclasses.dataclass(frozen=True)
class Targets:
    """Checked, in the working place, and with a row for each output."""

    inputs: Inputs
    values: Array
    offsets: Array | None
    weights: Array | None

    @classmethod
    def of(cls, inputs: Inputs, model: Array) -> "Targets":
        """For an operator with this `model`."""
        xp, loss, offsets = ops.namespace(model), inputs.loss, inputs.offset
        b = checks.finite("b" if inputs.b.ndim == 1 else "B", like(inputs.b, model))
        values = b[None, :] if b.ndim == 1 else b.T
        values = xp.reshape(loss._target(xp.reshape(values, (-1,))), values.shape)
        if offsets is not None:
            offsets = checks.finite("offset", like(offsets, model)).T
            offsets = offsets + 0 * values[: inputs.outputs, :]
        if offsets is not None and type(loss) is Squared:
            values, offsets = values - offsets, None
        if type(loss) not in LOSSES.values():
            _check_loss(loss, values[0, :])
        return cls(inputs, values, offsets, inputs.weights_like(model))

    def centred(self, total_weight: float, ranks: Ranks) -> tuple["Targets", np.ndarray]:
        """Less each output's weighted mean, and those means."""
        xp, values = ops.namespace(self.values), ops.widen(self.values)
        means: Array = 0
        weights = None if self.weights is None else ops.widen(self.weights)

        def mean(rows: Array) -> Array:
            return ranks.sum(xp.sum(ops.times(rows, weights), axis=1))[:, None] / total_weight

        for _ in range(2):  # the second round makes a constant target exactly zero
            found = mean(values)
            values, means = values - found, means + found
        spreads = mean(ops.modulus_squared(values)) ** 0.5
        varies = spreads > 0.1 * ops.epsilon(means.dtype) * abs(means)
        values = ops.cast(values * ops.cast(varies, values.dtype), self.values.dtype)
        return dataclasses.replace(self, values=values), to_numpy(means)[:, 0]

    def for_all_outputs(self, v: Array | None) -> Array:
        """Repeated for each."""
        outputs = self.inputs.outputs
        return v if v is None or outputs == 1 else ops.namespace(v).concat([v] * outputs)

    def data_term(self, design: Design, has_intercept: bool) -> DataTerm:
        """Of all outputs together."""
        loss, outputs, xp = self.inputs.loss, self.inputs.outputs, ops.namespace(self.values)
        if outputs == 1 and not isinstance(loss, CoupledLoss):
            target = ops.packed(self.values[0, :])
            offset = None if self.offsets is None else ops.packed(self.offsets[0, :])
            rows = (design.weights, design.total_weight, design.ranks)
            return DataTerm(loss, target, *rows, has_intercept, offset=offset)
        flat = xp.reshape(self.values[:outputs, :], (-1,))
        whole: dict[str, Any] = {"weights": design.weights, "total_weight": design.total_weight}
        if self.offsets is not None:
            whole["offset"] = ops.widen(xp.reshape(self.offsets, (-1,)))
        separate = DataTerm(
            loss, flat, outputs=outputs, curvature_bound=loss.smoothness or 1.0, **whole
        )
        if separate.quadratic and not has_intercept:
            return separate
        if isinstance(loss, CoupledLoss):
            likelihood = self._bound(loss)
            has_intercept = has_intercept and not isinstance(loss, Cox)  # a shift changes nothing
        else:
            likelihood = separate.host_likelihood()
        guess = np.zeros(outputs if has_intercept else 0)
        return CoupledTerm(loss, flat, outputs=outputs, likelihood=likelihood, guess=guess, **whole)

    def _bound(self, loss: CoupledLoss) -> Likelihood:
        b, weights = to_numpy(self.inputs.b).astype(np.float64), self.inputs.weights
        weights = np.ones(len(b)) if weights is None else to_numpy(weights).astype(np.float64)
        if isinstance(loss, Cox):
            require_event("b", b[:, -1] * weights)
        return loss.bound(b, weights)


def _check_loss(loss: Loss, target: Array) -> None:
    zero, name = 0 * target, type(loss).__name__
    require_like(f"{name}.value", autograd.call(loss.value, zero, target), ops.real(zero))
    require_like(f"{name}.derivative", autograd.call(loss.derivative, zero, target), zero)


def build_problem(
    inputs: Inputs,
    place: Place,
    dtype: str,
    kernels: Kernels,
    ranks: Ranks,
    chooses_route: bool,
    kept: Kept | None = None,
) -> tuple[Problem[Any], Evaluation]:
    """The problem, and its point x = 0. `chooses_route` is the method's."""
    key = kept and (place, dtype, kernels.arrangement, *_rows_of(inputs))
    design, gradient = kept and kept.designs.get(key), None
    with ranks.together():
        operator = (
            design.operator if design else kernels.adopt(inputs.source.operator(place, dtype))
        )
        targets = Targets.of(inputs, operator.model)
        x = ops.full(inputs.outputs * inputs.source.shape[1], 0, operator.model)
        penalty = inputs.regulariser(inputs.penalty, x)
        if not design:
            sums, gradient = _first_pass(operator, targets, ranks)

    design = design or _design(operator, targets, ranks.sum(sums), kernels, ranks)
    if kept:
        kept.add(key, design)
        design = design.for_one_call()
    # Steps on all columns may need sums in double precision. A defect correction never does.
    is_corrected = chooses_route and isinstance(penalty, SparseRegulariser)
    if ops.is_single(x) and not is_corrected:
        is_long = design.operator.shape[0] > _LONG_SUM
        if is_long or cancels_digits(design):
            design = design.for_one_call(precise(design.operator))
    return problem_on(design, targets, penalty, kernels, gradient)


def _rows_of(inputs: Inputs) -> tuple[Hashable, ...]:
    """All that a design takes from the call."""
    weights = inputs.weights
    if weights is not None:
        weights = to_numpy(weights).astype(np.float64).tobytes()
    return weights, inputs.fit_intercept, inputs.outputs


def _design(
    operator: Operator, targets: Targets, sums: Array, kernels: Kernels, ranks: Ranks
) -> Design:
    """`sums` are those of the columns if they are to be centred, and else of their squares."""
    inputs = targets.inputs
    weights = None if targets.weights is None else ops.copy(targets.weights)  # it may outlive them
    own = operator.shape[0] if weights is None else ops.total(ops.widen(weights))
    (total_weight,) = ranks.combine([float(own)])
    if not total_weight > 0:
        raise ValueError("sample_weight is zero everywhere; give some row a positive weight.")
    means, squares = inputs.means, sums
    if inputs.fit_intercept:
        rows = (weights, total_weight, ranks)
        means, operator, squares = centre_columns(operator, sums, *rows, kernels)
    return Design(
        operator=_whole(operator, inputs, ranks),
        weights=targets.for_all_outputs(weights),
        total_weight=inputs.outputs * total_weight,
        squares=targets.for_all_outputs(squares),
        ranks=ranks,
        means=means,
        conjugate_means=inputs.conjugate_means,
    )


def problem_on(
    design: Design, targets: Targets, penalty: Regulariser, kernels: Kernels, gradient: Array = None
) -> tuple[Problem[Any], Evaluation]:
    """The problem, with the scales that it takes from x = 0; and that point.

    `gradient` is that of least squares there, if it is known.
    """
    smooth = _smooth(design, targets)
    x, data = ops.full(design.operator.shape[1], 0, design.operator.model), smooth.data
    if isinstance(data, CoupledTerm):
        if data.likelihood.is_traced and data.target.shape[0] >= _LONG_PREDICTOR:
            data = dataclasses.replace(data, run=kernels.run)
        data = data.near(0 * data.target)  # every later search starts from the intercepts there
        smooth = dataclasses.replace(smooth, data=data)
    if gradient is None:
        zero = smooth.evaluate(x)
    else:
        design.tally.add()
        z = 0 * data.target
        zero = Evaluation(x, z, 0.0, float(data.value(z)), data.residual(z), gradient)
    if not math.isfinite(zero.loss + ops.max_abs(zero.gradient)):
        raise ValueError(
            f"The loss at x = 0 is {zero.loss}, or its gradient is not finite in "
            f"{ops.precision(x.dtype)}; rescale A and b."
        )
    smooth = _with_curvature_bound(smooth, _curvature_bound(data, zero))
    return Problem.of(smooth, penalty, gradient_scale(design.squares, zero.gradient)), zero


def _smooth(design: Design, targets: Targets, centres_target: bool = True) -> LinearLoss:
    """Least squares needs no intercept once its target is centred too."""
    inputs = targets.inputs
    if inputs.fit_intercept and type(inputs.loss) is Squared and centres_target:
        targets, means = targets.centred(design.total_weight / inputs.outputs, design.ranks)
        return LinearLoss(design, targets.data_term(design, has_intercept=False), means)
    return LinearLoss(design, targets.data_term(design, inputs.fit_intercept), inputs.target_mean)


def _with_curvature_bound(smooth: LinearLoss, bound: float) -> LinearLoss:
    return dataclasses.replace(smooth, data=dataclasses.replace(smooth.data, curvature_bound=bound))


def on_callers_data(inputs: Inputs, working: Problem[Any]) -> Problem[Any]:
    """The problem in the data's own precision. It takes its scales from the `working` copy."""
    operator = inputs.source.operator(inputs.source.home, inputs.dtype())
    model, means = operator.model, working.design.means
    targets, real = Targets.of(inputs, model), ops.real_dtype(model)
    if inputs.fit_intercept:
        means = like(means, model, ops.widest(model))
        operator = centred(operator, means, targets.weights)
    design = dataclasses.replace(
        working.design,
        operator=_whole(operator, inputs, working.design.ranks),
        weights=targets.for_all_outputs(targets.weights),
        squares=like(working.squares, model, real),
        means=means,
    )
    # An intercept of its own leaves nothing to the rounding of the working copy's means.
    smooth = _smooth(design, targets, centres_target=inputs.outputs > 1)
    smooth = _with_curvature_bound(smooth, working.data.curvature_bound)
    return Problem.of(
        smooth, working.penalty.like(model), like(working.gradient_scale, model, real)
    )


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
    return sums, gradient


def _curvature_bound(data: DataTerm, zero: Evaluation) -> float:
    if data.loss.smoothness is not None:
        return data.loss.smoothness
    (total,) = data.read([ops.namespace(zero.z).sum(data.curvature(zero.z))])
    return total / data.total_weight or 1.0
