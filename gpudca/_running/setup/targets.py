"""From the caller's targets and offsets to a data term."""

import dataclasses
from typing import Any

import numpy as np

from ..._arrays import autograd, checks, ops
from ..._arrays.ops import Array
from ..._arrays.place import like, require_like, to_numpy
from ..._losses import LOSSES, Loss, Squared
from ..._losses.coupled import CoupledLoss
from ..._losses.cox import Cox
from ..._losses.cox.timeline import require_event
from ..._losses.likelihood import Likelihood
from ..._operators.ranks import Ranks
from ..._problem.coupled_term import CoupledTerm
from ..._problem.data_term import DataTerm
from ..._problem.design import Design
from ..arguments.inputs import Inputs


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
