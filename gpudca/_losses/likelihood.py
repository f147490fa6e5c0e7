"""A loss bound to its data, in float64 on the host. The CPU kernels can compile these."""

import abc
import math

import numpy as np

from .._arrays import Array, Record, blas
from .base import Loss

#: A few are usual. Only an intercept that heads for infinity takes this many.
_INTERCEPT_STEPS = 200
#: The intercepts are right once the residuals of each output cancel to this share of their size.
_CANCELLED = 1e-11
#: The damping of their Newton steps: the least, the least after a failure, and its two factors.
_LEAST_DAMPING, _FIRST_DAMPING, _AFTER_SUCCESS, _AFTER_FAILURE = 1e-13, 1e-3, 0.1, 10.0
_ROUNDING = 2.0**-52
#: A loss's terms may cancel, so a good step may seem to raise it by this many roundings.
NOISY_VALUES = 800


class Likelihood(Record, abc.ABC):
    """Its predictors `z`, and all that is like them, have a row for each output."""

    #: False for a user's loss that no kernel can be made from.
    is_traced = True
    #: Whether a common shift of all outputs changes nothing. Their intercepts then sum to zero.
    ignores_shifts = False

    def __init__(self, outputs: int, rows: int) -> None:
        #: Those that had any curvature at the last `freeze`, if the loss has linear pieces.
        self.curved_rows = math.inf
        self._direction, self._hv = np.empty((2, outputs, rows))
        #: The Hessian of the intercepts, and beside it their slopes.
        self._system = np.empty((outputs, outputs + 1))
        self._pivot_column, self._pivot_row = np.empty(outputs), np.empty(outputs + 1)

    @abc.abstractmethod
    def evaluate(self, z: Array, residual: Array) -> float:
        """The loss. Its gradient goes into `residual`."""

    @abc.abstractmethod
    def freeze(self, z: Array, damping: float) -> None:
        """Keep the Hessian at z, with `damping` times a curvature that no step can overshoot."""

    @abc.abstractmethod
    def curve(self, direction: Array, hv: Array) -> None:
        """The Hessian that was kept, times `direction`."""

    @abc.abstractmethod
    def diagonal(self) -> np.ndarray:
        """About that of the Hessian that was kept."""

    @abc.abstractmethod
    def orderings(self) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of places in the flat z, where −1 stands for the number zero.

        The loss never rises along a direction that is at least as high at the first of each pair
        as at the second. Along any other it grows without bound.
        """

    def curve_column(self, output: int, column: Array) -> Array:
        """`curve` for a direction in one output. The next call overwrites it."""
        self._direction[:] = 0.0
        self._direction[output] = column
        self.curve(self._direction, self._hv)
        return self._hv

    def fit_intercepts(
        self, z: Array, residual: Array, intercepts: Array, left: float = 0.0
    ) -> float:
        """`evaluate`, after shifting each output of z and its intercept to where that is least.

        It may stop sooner, once only the share `left` of their first slopes remains.
        An output with no events would go to −∞, and stops at rounding.
        """
        value, damping = self.evaluate(z, residual), _LEAST_DAMPING
        steps, first_size = self._system[:, len(z)], abs(residual).sum()
        enough = 0.0
        for _ in range(_INTERCEPT_STEPS):
            for output in range(len(z)):
                steps[output] = -residual[output].sum()
            size = abs(residual).sum()
            if not abs(steps).sum() > _CANCELLED * size + _ROUNDING * first_size + enough:
                break
            enough = enough or left * abs(steps).sum()
            self._solve_for_steps(z, damping)
            if not abs(steps).sum() > _ROUNDING * abs(z).max(initial=0.0):
                break
            self._hv[:] = z
            for output in range(len(z)):
                self._hv[output] += steps[output]
            new = self.evaluate(self._hv, residual)
            if new <= value + NOISY_VALUES * _ROUNDING * abs(value):
                z[:] = self._hv
                intercepts += steps
                value, damping = new, max(_AFTER_SUCCESS * damping, _LEAST_DAMPING)
            else:
                self.evaluate(z, residual)
                damping = max(_AFTER_FAILURE * damping, _FIRST_DAMPING)
        if self.ignores_shifts:
            intercepts -= intercepts.sum() / len(z)
        return value

    def _solve_for_steps(self, z: Array, damping: float) -> None:
        """Newton's, by Gauss–Jordan elimination."""
        system, column, row = self._system, self._pivot_column, self._pivot_row
        self.freeze(z, damping)
        self._curve_shifts(system)
        for output in range(len(z)):
            column[:] = system[:, output]
            row[:] = system[output] / system[output, output]
            blas.subtract_outer(system, column, row)
            system[output] = row

    def _curve_shifts(self, system: Array) -> None:
        """The Hessian that was kept, between shifts of the outputs, into the leading square.

        This is for outputs that the loss does not couple.
        """
        self._direction[:] = 1.0
        self.curve(self._direction, self._hv)
        system[:, : len(system)] = 0.0
        for output in range(len(system)):
            system[output, output] = self._hv[output].sum()

    # For callers that are not compiled.

    def value(self, z: np.ndarray) -> float:
        return float(self.evaluate(z, np.empty(z.shape)))

    def residual(self, z: np.ndarray) -> np.ndarray:
        found = np.empty(z.shape)
        self.evaluate(z, found)
        return found

    def gram(self, z: np.ndarray, directions: np.ndarray, damping: float) -> np.ndarray:
        """The Hessian between directions that are like `z`, one for each first index."""
        hvs = np.empty(directions.shape)
        self.freeze(z, damping)
        for direction, hv in zip(directions, hvs, strict=True):
            self.curve(direction, hv)
        found = directions.reshape(len(hvs), -1) @ hvs.reshape(len(hvs), -1).T
        return 0.5 * (found + found.T)


def evaluate_each(
    likelihood: Likelihood,
    zs: Array,
    has_intercepts: bool,
    intercepts: Array,
    residuals: Array,
    values: Array,
    left: float,
) -> None:
    """At each first index of `zs`."""
    for k in range(len(zs)):
        if has_intercepts:
            values[k] = likelihood.fit_intercepts(zs[k], residuals[k], intercepts[k], left)
        else:
            values[k] = likelihood.evaluate(zs[k], residuals[k])


class CoupledLoss(Loss):
    """Its target is a matrix, with a row for each row of A."""

    @abc.abstractmethod
    def bound(self, b: np.ndarray, weights: np.ndarray) -> Likelihood: ...

    @abc.abstractmethod
    def outputs(self, b: Array) -> int: ...

    def value(self, z: Array, b: Array) -> Array:
        return self.bound(b, np.ones(len(b))).value(z)

    def derivative(self, z: Array, b: Array) -> Array:
        return self.bound(b, np.ones(len(b))).residual(z)
