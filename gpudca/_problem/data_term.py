"""The data term: a loss bound to its target and sample weights."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import ClassVar

import numpy as np

from .._arrays import Array, autograd, ops, to_numpy
from .._losses import Loss, Squared
from .._losses.entrywise import Entrywise
from .._losses.likelihood import Likelihood
from .._operators.base import Operator
from .._operators.ranks import Ranks
from .points import Evaluation

#: A few are usual. Only an intercept that heads for infinity takes this many.
_INTERCEPT_STEPS = 200
#: A Newton step for the intercept is trusted if the last one cut the slope to this share.
_GOOD_DECREASE = 0.3


@dataclasses.dataclass(frozen=True)
class DataTerm:
    """Σᵢ wᵢ ℓ(zᵢ, bᵢ). Its methods work on this process's rows, and `read` completes their sums."""

    loss: Loss
    target: Array
    weights: Array | None
    total_weight: float
    ranks: Ranks = dataclasses.field(default_factory=Ranks)
    #: Whether the intercept is a variable. Least squares needs none: its data are centred instead.
    has_intercept: bool = False
    #: The loss's bound on ℓ″, or where it has none, the mean of ℓ″ at x = 0.
    curvature_bound: float = 1.0
    #: What is added to each predictor. Least squares has none: it is taken from the target.
    offset: Array | None = None
    #: Its vectors hold this many outputs, one after another. They share the weights.
    outputs: int = 1

    #: The fields with an entry per row.
    ROW_FIELDS: ClassVar[tuple[str, ...]] = ("target", "weights", "offset")
    #: Whether each row's loss depends on one entry of the predictor alone.
    is_entrywise: ClassVar[bool] = True

    @property
    def quadratic(self) -> bool:
        return type(self.loss) is Squared

    def read(
        self,
        row_sums: Sequence[Array],
        others: Sequence[Array] = (),
        sums: Sequence[Array] = (),
        maxima: Sequence[Array] = (),
    ) -> list[float]:
        """Sums over all rows, `others`, and `sums` and `maxima` over all features, as numbers that
        are the same on every process.

        Whatever steers a solver comes through here, in one read from the device.
        """
        values = ops.read([*row_sums, *others, *sums, *maxima])
        if self.ranks.size == 1:
            return values
        each = iter(values)
        return self.ranks.combine(
            *([next(each) for _ in v] for v in (row_sums, others, sums, maxima))
        )

    def around(self, z: Array, residual: Array, model: Array) -> "DataTerm":
        """The loss of a change from `z`, less its linear part.

        Rounding errors then scale with the change, so products may have the dtype of `model`.
        """
        if self.quadratic:
            weights = self.weights
            weights = None if weights is None else ops.cast(weights, ops.real_dtype(model))
            return dataclasses.replace(self, target=ops.full(z.shape[0], 0, model), weights=weights)
        target, z, residual = (ops.cast(v, ops.widest(z)) for v in (self.target, z, residual))
        return _Change(**vars(self) | {"target": target}, anchor=z, anchor_residual=residual)

    def near(self, z: Array) -> "DataTerm":
        """The same function, with any search that it needs started from its answer at `z`."""
        return self

    def predictor(self, z: Array) -> Array:
        return z if self.offset is None else z + self.offset

    def _each(self, formula: Callable[[Array, Array], Array], z: Array) -> Array:
        return ops.times(autograd.call(formula, self.predictor(z), self.target), self.weights)

    def terms(self, z: Array) -> Array:
        return self._each(self.loss.value, z)

    def value(self, z: Array) -> Array:
        return ops.total(self.terms(z))

    def residual(self, z: Array) -> Array:
        """The gradient with respect to the predictor."""
        return self._each(self.loss.derivative, z)

    def curvature(self, z: Array) -> Array:
        return self._each(self.loss.curvature, z)

    def curved_rows(self, z: Array) -> float:
        """How many have any curvature, if the loss has linear pieces; else infinity."""
        if not (self.loss._has_linear_pieces and self.is_entrywise):
            return math.inf
        return self.read([ops.count(self.curvature(z) != 0)])[0]

    def safe_curvature(self, z: Array) -> Array:
        """What a Newton step is damped with: a curvature that no step can overshoot."""
        found = self.loss._safe_curvature(self.predictor(z), self.target)
        return ops.times(0 * z + self.curvature_bound if found is None else found, self.weights)

    def divergences(self, new: Array, old: Array, residual: Array) -> Array:
        """How far each term at `new` lies above its tangent at `old`, whose residual is given."""
        xp, change = ops.namespace(new), new - old
        if self.quadratic:
            return 0.5 * ops.times(ops.modulus_squared(change), self.weights)
        high, low, linear = self.terms(new), self.terms(old), residual * change
        direct = high - low - linear
        # Over a short move the values cancel to noise, and the trapezoid rule is exact instead.
        trapezoid = 0.5 * (self.residual(new) - residual) * change
        noise = ops.epsilon(new.dtype) ** 0.75 * (xp.abs(high) + xp.abs(low) + xp.abs(linear))
        return xp.where(trapezoid <= noise, trapezoid, direct)

    def hessian(self, columns: Operator, z: Array, damping: float) -> np.ndarray:
        """In the coefficients of `columns`, with the intercept always at its best.

        `damping` times the safe curvature is added.
        """
        curvature = self.curvature(z) + damping * self.safe_curvature(z)
        hessian = columns.gram(columns, curvature)
        if self.has_intercept:
            sums, total = columns.widened().rmatvec_and_sum(ops.widen(curvature))
            coupling, total = to_numpy(sums).astype(np.float64), float(total)
            if total > 1e-300:
                return hessian - np.outer(coupling, coupling / total)
        return hessian

    # In float64 on the host, with a row for each output.

    @property
    def fits_intercepts(self) -> bool:
        return self.has_intercept

    def intercepts_at(self, at: Evaluation) -> np.ndarray:
        return np.full(self.outputs, at.intercept)

    def _host_rows(self, v: Array) -> np.ndarray:
        return np.ascontiguousarray(to_numpy(v), np.float64).reshape(self.outputs, -1)

    def host_weights(self) -> np.ndarray:
        rows = self.target.shape[0] // self.outputs
        return np.ones(rows) if self.weights is None else self._host_rows(self.weights)[0]

    def host_offset(self) -> np.ndarray:
        return self._host_rows(np.zeros(self.target.shape) if self.offset is None else self.offset)

    def host_rows_around(self) -> np.ndarray:
        """Of one output: what is added to the predictor, what is taken from the residual, the
        target and the weights.
        """
        rows = np.zeros((4, self.target.shape[0]))
        rows[0], rows[2], rows[3] = self.host_offset(), to_numpy(self.target), self.host_weights()
        return rows

    def host_likelihood(self) -> Likelihood:
        rows = (self._host_rows(self.target), self.host_weights())
        return Entrywise(self.loss, *rows, self.curvature_bound, self.target)

    # The intercept.

    def best_intercept(self, z: Array, start: complex) -> complex:
        """The shift of `z` that minimises the loss; zero if the intercept is no variable."""
        if not self.has_intercept:
            return 0.0
        if not self.quadratic:
            return self._search_intercept(z, start.real)
        xp, residual = ops.namespace(z), self.residual(z)
        if not ops.is_complex(z):
            return -self.read([ops.total(residual)])[0] / self.total_weight
        parts = self.read([ops.total(xp.real(residual)), ops.total(xp.imag(residual))])
        return -complex(*parts) / self.total_weight

    def _search_intercept(self, z: Array, c: float) -> float:
        """Newton's method, kept inside a bracket."""
        xp, eps = ops.namespace(z), ops.epsilon(z.dtype)
        low, high = -math.inf, math.inf
        reach, previous_slope, first_size = 1.0, math.inf, 0.0
        for _ in range(_INTERCEPT_STEPS):
            residual = self.residual(z + c)
            sums = [
                ops.total(residual),
                ops.total(self.curvature(z + c)),
                ops.total(xp.abs(residual)),
            ]
            slope, curvature, size = self.read(sums)
            first_size = first_size or size
            # With one class only, or no counts, the best intercept is infinite: stop at rounding.
            if not abs(slope) > 2 * eps * size or size <= eps * first_size:
                break
            low, high = (low, c) if slope > 0 else (c, high)
            new = c - slope / curvature if curvature > 0 else math.nan
            if abs(new - c) <= eps * abs(c):
                break
            useful = low < new < high and abs(slope) < _GOOD_DECREASE * previous_slope
            if math.isinf(high - low):
                if not (useful and abs(new - c) <= reach):
                    new, reach = c - math.copysign(reach, slope), 2 * reach
            elif not useful:
                new = 0.5 * (low + high)
                if high - low <= 2 * eps * abs(new) or size * eps**0.75 > abs(slope):
                    break
            c, previous_slope = new, abs(slope)
        return c


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Change(DataTerm):
    """See `DataTerm.around`."""

    anchor: Array
    anchor_residual: Array

    ROW_FIELDS = (*DataTerm.ROW_FIELDS, "anchor", "anchor_residual")

    def host_rows_around(self) -> np.ndarray:
        rows = super().host_rows_around()
        rows[:2] += to_numpy(self.anchor), to_numpy(self.anchor_residual)
        return rows

    def terms(self, z: Array) -> Array:
        return super().terms(self.anchor + z) - self.anchor_residual * z

    def residual(self, z: Array) -> Array:
        return super().residual(self.anchor + z) - self.anchor_residual
