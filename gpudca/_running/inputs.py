"""The caller's data and model, read once."""

import dataclasses
from typing import Any

from .._arrays import checks, ops
from .._arrays.ops import Array
from .._arrays.place import like
from .._arrays.settings import working_on
from .._losses import Loss, Squared
from .._operators.convert import Source
from .._operators.user_products import Stacked, stack
from .._penalties import Penalty
from .centring import Centring


@dataclasses.dataclass(frozen=True)
class Inputs:
    """The caller's data and model, checked for shape and still where the caller keeps them."""

    source: Source
    b: Array
    weights: Array | None
    loss: Loss
    penalty: Penalty
    fit_intercept: bool = False
    ridge: float = 0.0
    #: What was taken from the data before set-up, which then fits no intercept of its own.
    centring: Centring = dataclasses.field(default_factory=Centring)

    @classmethod
    def of(cls, A: Any, b: Any, weights: Any, loss: Loss, *model: Any) -> "Inputs":
        source = Source.of(A, b)
        is_stacked = isinstance(source.data, Stacked)
        rows = source.shape[0] // (2 if is_stacked else 1)
        b = checks.vector("b", b, rows, "row of A")
        if weights is not None:
            weights = checks.vector("sample_weight", weights, rows, "row of A")
            checks.real("sample_weight", weights)
        inputs = cls(source, b, weights, loss, *model)
        if (inputs.is_complex or is_stacked) and type(loss) is not Squared:
            raise ValueError(
                f"Complex data need loss='squared', got {type(loss).__name__}; use that loss, or "
                "stack the real and imaginary parts."
            )
        return inputs._stacked() if is_stacked else inputs

    def _stacked(self) -> "Inputs":
        """Real unknowns under complex measurements: a real problem, with a complex intercept."""
        source, centring = self.source, self.centring
        with working_on(source.home):
            b = checks.finite("b", source.home.put(self.b, "complex128"))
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
                centring = Centring(ops.widen(real + 1j * imaginary), complex(xp.sum(shares * b)))
                source = dataclasses.replace(source, data=Stacked(source.data.products, shares))
            return dataclasses.replace(
                self,
                source=source,
                b=stack(b - centring.target_mean),
                weights=None if weights is None else xp.concat([weights, weights]),
                fit_intercept=False,
                centring=centring,
            )

    @property
    def is_complex(self) -> bool:
        return "complex" in self.source.precision or ops.is_complex(self.b)

    def dtype(self, precision: str | None = None) -> str:
        """The name of the working dtype; by default, in A's own precision."""
        return self.source.dtype(precision, self.is_complex)

    def rows_like(self, model: Array) -> tuple[Array, Array | None]:
        """The checked target and weights, as vectors for an operator with this `model`."""
        target = self.loss._target(checks.finite("b", like(self.b, model)))
        if self.weights is None:
            return target, None
        weights = like(self.weights, target, ops.real_dtype(target))
        return target, checks.nonnegative("sample_weight", weights)
