"""The caller's data and model, read once."""

import dataclasses
from typing import Any

import numpy as np

from ..._arrays import checks, labelled, ops
from ..._arrays.ops import Array
from ..._arrays.place import like
from ..._arrays.settings import working_on
from ..._losses import Loss, Squared
from ..._losses.coupled import CoupledLoss
from ..._losses.cox import Cox
from ..._losses.cox.timeline import read_survival
from ..._losses.multinomial import refuse_common_offset
from ..._operators.convert import Source
from ..._operators.user_products import Stacked, stack
from ..._penalties import Penalty, Thresholded
from ..._penalties.regularisers.binding import bind
from ..._penalties.regularisers.bounded import checked_bounds
from ..._penalties.regularisers.general import Regulariser
from .options import Options


@dataclasses.dataclass(frozen=True)
class Inputs:
    """The caller's data and model, checked for shape and still where the caller keeps them."""

    source: Source
    #: A vector; or a matrix, for a problem whose outputs are solved together.
    b: Array
    weights: Array | None
    loss: Loss
    penalty: Penalty
    fit_intercept: bool = False
    ridge: float = 0.0
    offset: Array | None = None
    bounds: np.ndarray | None = None
    #: Whether the outputs share one support.
    joint: bool = False
    l1_ratio: float = 1.0
    #: The caller's start, with one output after another.
    x0: Array | None = None
    #: What was taken from the columns and from b before set-up, which then fits no intercept.
    means: Array | None = None
    target_mean: complex = 0.0

    @classmethod
    def of(
        cls, A: Any, b: Any, penalty: Penalty, options: Options, joint: bool | None = None
    ) -> "Inputs":
        """With `joint` True or False, `b` is a matrix."""
        source, loss = Source.of(A, b), options.loss
        weights, offset = map(source.by_row, (options.sample_weight, options.offset))
        is_stacked = isinstance(source.data, Stacked)
        rows, columns = source.measurements, source.shape[1]
        if isinstance(loss, Cox):
            b, joint = read_survival("b", b), False
        if joint is None and isinstance(loss, CoupledLoss):
            raise ValueError(
                "loss='multinomial' has several outputs; use DCClassifier, or solve_many or "
                "solve_path with a column for each class."
            )
        if joint is not None and is_stacked:
            raise ValueError("joint=True needs a real A here; stack its real and imaginary parts.")
        b = (
            checks.vector("b", source.by_row(b), rows, "row of A")
            if joint is None
            else checks.targets("b" if isinstance(loss, Cox) else "B", b, rows)
        )
        if weights is not None:
            weights = checks.vector("sample_weight", weights, rows, "row of A")
            checks.real("sample_weight", weights)
        bounds = options.bounds
        bounds = None if bounds is None else checked_bounds(bounds, columns, source.names)
        penalty = penalty._following(source.names) if isinstance(penalty, Thresholded) else penalty
        inputs = cls(
            source,
            b,
            weights,
            loss,
            penalty,
            options.fit_intercept,
            options.ridge,
            bounds=bounds,
            joint=bool(joint),
            l1_ratio=options.l1_ratio,
        )
        if offset is not None:
            offset = checks.offsets(offset, rows, inputs.outputs)
            refuse_common_offset(loss, offset)
            offset = offset if inputs.is_complex or is_stacked else checks.real("offset", offset)
            inputs = dataclasses.replace(inputs, offset=offset)
        if (inputs.is_complex or is_stacked) and type(loss) is not Squared:
            raise ValueError(
                f"Complex data need loss='squared', got {type(loss).__name__}; use that loss, or "
                "stack the real and imaginary parts."
            )
        inputs = inputs._stacked() if is_stacked else inputs
        if options.x0 is None:
            return inputs
        x0 = inputs._flat_start(options.x0)
        return dataclasses.replace(inputs, x0=x0 if inputs.is_complex else checks.real("x0", x0))

    def _stacked(self) -> "Inputs":
        """Real unknowns under complex measurements: a real problem, with a complex intercept."""
        source, means, target_mean = self.source, None, 0j
        with working_on(source.home):
            b = checks.finite("b", source.home.put(self.b, "complex128"))
            if self.offset is not None:
                b = b - checks.finite("offset", source.home.put(self.offset, "complex128"))[:, 0]
            xp, weights = ops.namespace(b), self.weights
            if weights is not None:
                weights = checks.nonnegative("sample_weight", source.home.put(weights, "float64"))
            if self.fit_intercept:
                shares = ops.times(ops.full(b.shape[0], 1, ops.real(b)), weights)
                shares = shares / ops.nonzero_or_one(xp.sum(shares))
                real, imaginary = (
                    source.data.rmatvec(source.home.put(stack(unit * shares), source.dtype()))
                    for unit in (1, 1j)
                )
                means, target_mean = ops.widen(real + 1j * imaginary), complex(xp.sum(shares * b))
                source = dataclasses.replace(source, data=Stacked(source.data.products, shares))
            return dataclasses.replace(
                self,
                source=source,
                b=stack(b - target_mean),
                weights=None if weights is None else xp.concat([weights, weights]),
                fit_intercept=False,
                offset=None,
                means=means,
                target_mean=target_mean,
            )

    @property
    def is_complex(self) -> bool:
        return "complex" in self.source.precision or ops.is_complex(self.b)

    @property
    def outputs(self) -> int:
        if isinstance(self.loss, CoupledLoss):
            return self.loss.outputs(self.b)
        return 1 if self.b.ndim == 1 else int(self.b.shape[1])

    @property
    def shape_of_x(self) -> tuple[int, ...]:
        """As the caller gets it. The solvers have one output after another."""
        is_vector = self.b.ndim == 1 or isinstance(self.loss, Cox)
        return (self.source.shape[1],) if is_vector else (self.outputs, self.source.shape[1])

    def _flat_start(self, x0: Any) -> Array:
        if len(self.shape_of_x) == 1:
            x0 = labelled.aligned("x0", x0, self.source.names)
            return checks.vector("x0", x0, *self.shape_of_x, "column of A")
        x0 = checks.starts(x0, *self.shape_of_x)
        return ops.namespace(x0).reshape(x0, (-1,))

    def regulariser(self, penalty: Penalty, x: Array) -> Regulariser:
        return bind(penalty, self.ridge, x, self.bounds, self.outputs, self.joint, self.l1_ratio)

    def dtype(self, precision: str | None = None) -> str:
        """The name of the working dtype; by default, in A's own precision."""
        return self.source.dtype(precision, self.is_complex)

    def weights_like(self, model: Array) -> Array | None:
        if self.weights is None:
            return None
        return checks.nonnegative("sample_weight", like(self.weights, model, ops.real_dtype(model)))
