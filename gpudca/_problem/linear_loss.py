"""The smooth function f(x) = Σᵢ wᵢ ℓ((A x)ᵢ + c, bᵢ), with its intercept c inside."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import Array, ops, to_numpy
from .._operators.base import Operator, precise
from .._paper.pdcae import DECAY
from .data_term import DataTerm
from .design import Design
from .points import Accuracy, Evaluation, Point

#: The estimate of λ_max errs low, by about this much. pDCAe's backtracking covers the rest.
_LIPSCHITZ_MARGIN = 1.01


@dataclasses.dataclass(frozen=True, eq=False)
class LinearLoss:
    """A `Smooth` function, as `_paper/interface.py` describes one."""

    design: Design
    data: DataTerm
    #: What centring took from the target: a number, or one for each output.
    target_means: Any = 0.0
    metric: Array = 1.0
    decay = DECAY

    @property
    def rounding(self) -> float:
        return self.design.rounding

    @property
    def typical_curvature(self) -> float:
        return self.design.mean_square * self.data.curvature_bound or 1.0

    @property
    def has_lipschitz(self) -> bool:
        """Whether `lipschitz` holds everywhere, and not only near the start."""
        return self.data.loss.smoothness is not None

    def lipschitz(self, method: str, must_stop: Callable[[], object]) -> float:
        """Of the gradient."""
        eigenvalue = _LIPSCHITZ_MARGIN * self.design.largest_eigenvalue(method, must_stop)
        return max(eigenvalue * self.data.curvature_bound, self.typical_curvature)

    # The points of first-order methods.

    def at(self, x: Array, near: Point) -> Point:
        point = self._product(x, self.design.operator)
        if intercept := self.data.best_intercept(point.z, near.intercept):
            point = Point(x, point.z + intercept, intercept)
        point.data = (near.data or self.data).near(point.z)
        return point

    def step_to(self, x: Array, y: Point, u: Point, L: float, product: Array = None) -> Point:
        """A fused step passes the `product` that it has found.

        With split columns, the predictor is only this process's part until the step is measured.
        """
        ranks, own_columns = self.design.ranks, self.design.operator.own_columns
        point = self._product(x, own_columns) if product is None else Point(x, product)
        self.design.tally.add(0 if product is None else 2)
        if self.data.has_intercept:
            intercept = y.intercept - self.intercept_metric / L * u.slope
            has_it = ranks.leads or not ranks.splits_columns
            point = Point(x, point.z + intercept if has_it else point.z, intercept)
        point.data = (y.data or self.data).near(point.z)
        return point

    def extrapolate(self, x: Point, x_old: Point, beta: float) -> Point:
        y = Point(x.x + beta * (x.x - x_old.x), x.z + beta * (x.z - x_old.z), data=x.data)
        y.intercept = x.intercept + beta * (x.intercept - x_old.intercept)
        if x.own_gradient is not None and x_old.own_gradient is not None:
            y.own_gradient = x.own_gradient + beta * (x.own_gradient - x_old.own_gradient)
        return y

    def value(self, at: Point) -> float:
        return self.data.read([(at.data or self.data).value(at.z)])[0]

    def residual(self, at: Point) -> Array:
        if at.residual is None:
            at.residual = (at.data or self.data).residual(at.z)
        return at.residual

    def gradient(self, at: Point) -> Array:
        if at.gradient is None:
            at.gradient = self._gradient(at)
        return at.gradient

    def _gradient(self, at: Point) -> Array:
        operator = self.design.operator
        self.design.tally.add()
        if self.data.has_intercept:
            gradient, at.slope = operator.rmatvec_and_sum(self.residual(at))
        elif at.own_gradient is None:
            gradient = operator.rmatvec(ops.cast(self.residual(at), operator.model.dtype))
        else:
            gradient = operator.total(at.own_gradient)
        return ops.cast(gradient, at.x.dtype)

    def _product(self, x: Array, columns: Operator) -> Point:
        """With no intercept yet."""
        data, operator = self.data, columns.local
        operand = ops.cast(self.operand(x), operator.model.dtype)
        self.design.tally.add()
        if data.quadratic and operator.one_pass and not self.design.ranks.splits_columns:
            z, gradient = operator.least_squares(operand, data.target, data.weights)
            return Point(x, z, own_gradient=gradient)
        return Point(x, ops.cast(operator.matvec(operand), data.target.dtype))

    def operand(self, x: Array) -> Array:
        """The vector that goes through the operator."""
        return x

    @property
    def intercept_metric(self) -> float:
        """The intercept is stepped as one more column, as long as a typical one."""
        return self.typical_curvature / self.data.curvature_bound / self.data.total_weight

    # Evaluations from scratch, with sums in double precision.

    def evaluate(self, x: Array, intercept: complex = 0.0) -> Evaluation:
        """The search for the best intercept starts at the one given."""
        data, operator = self.data, precise(self.design.operator)
        x = operator.agreed(x)
        self.design.tally.add(2)
        if data.has_intercept or not data.quadratic:
            return self.evaluate_from(x, operator.matvec(x), intercept)
        z, gradient = operator.least_squares(x, data.target, data.weights)
        return Evaluation(x, z, 0.0, data.read([data.value(z)])[0], data.residual(z), gradient)

    def evaluate_from(
        self,
        x: Array,
        product: Array,
        intercept: complex,
        low_precision: Operator | None = None,
        anchor: Array | None = None,
    ) -> Evaluation:
        """`evaluate` given A x, with the gradient from a `low_precision` copy of A if there is one.

        With an `anchor`, the product is in low precision too.
        """
        data, operator = self.data, low_precision or precise(self.design.operator)
        intercept = data.best_intercept(product, intercept)
        z = product + intercept if intercept else product
        data = data.near(z)
        (loss,), residual = data.read([data.value(z)]), data.residual(z)
        gradient = ops.cast(operator.rmatvec(ops.cast(residual, operator.model.dtype)), x.dtype)
        accuracy = Accuracy.ALL
        if low_precision:
            accuracy = Accuracy.RESIDUAL if anchor is None else Accuracy.NONE
        return Evaluation(x, z, intercept, loss, residual, gradient, accuracy, anchor)

    # Intercepts for the caller's own columns, on the host: a row an x, and a column an output.

    def uncentred(self, xs: np.ndarray, intercepts: np.ndarray) -> np.ndarray:
        """From the `intercepts` of the centred columns."""
        if self.design.means is None:
            return np.zeros(intercepts.shape)
        shifts = xs.reshape(*intercepts.shape, -1) @ to_numpy(self.design.means)
        if self.design.conjugate_means is None:
            return self.target_means + intercepts - shifts
        shifts += xs.conj().reshape(*intercepts.shape, -1) @ to_numpy(self.design.conjugate_means)
        return np.real_if_close(self.target_means + intercepts - shifts)  # for real measurements

    def centred(self, xs: np.ndarray, intercepts: np.ndarray) -> np.ndarray:
        """The inverse of `uncentred`."""
        return intercepts - self.uncentred(xs, 0 * intercepts)

    def uncentred_at(self, at: Evaluation) -> np.ndarray:
        """For one point, alike on every process."""
        if self.design.means is None:
            return np.zeros((1, self.data.outputs))
        centred = self.data.intercepts_at(at)[None]
        found = self.uncentred(to_numpy(at.x), centred)
        if self.design.ranks.size == 1:
            return found
        # With split columns, each process has taken off the means of its own.
        common = (self.target_means + centred).astype(found.dtype)
        parts = (v.view(np.float64)[0].tolist() for v in (common, found - common))
        return np.reshape(self.data.read((), *parts), (2, 1, -1)).sum(axis=0).view(found.dtype)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Correction(LinearLoss):
    """Defect correction: the same function, around an anchor at which its gradient is exact.

    Only x − anchor goes through the operator, so its rounding errors shrink with the steps. The
    predictor and the intercept of a point are changes from those of the anchor.
    """

    anchor: Array
    anchor_gradient: Array

    @property
    def start(self) -> Point:
        return Point(self.anchor, 0 * self.data.target)

    @property
    def intercept_metric(self) -> float:
        return 1 / self.data.total_weight

    def operand(self, x: Array) -> Array:
        return x - self.anchor

    def _gradient(self, at: Point) -> Array:
        return self.anchor_gradient + super()._gradient(at)
