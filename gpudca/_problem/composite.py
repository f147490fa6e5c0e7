"""The objective F = f + P for any smooth f, and its KKT residual. A problem never changes."""

import dataclasses
import math
from typing import Any, Generic, Self, TypeVar

from .._arrays import Array, ops
from .._penalties.regularisers.general import Regulariser
from .points import Evaluation

#: With no threshold to divide by, stationarity is relative to this share of the first gradient.
_SHARE_OF_GRADIENT = 0.01

AnyRegulariser = TypeVar("AnyRegulariser", bound=Regulariser)


@dataclasses.dataclass(frozen=True, eq=False)
class Composite(Generic[AnyRegulariser]):
    """A subclass knows its kind of f, and adds the sums along a step of `_paper/interface.py`."""

    smooth: Any
    penalty: AnyRegulariser
    #: The size of the first gradient of f, in the units of each feature.
    gradient_scale: Array
    #: What each feature's violation is divided by: a number, or one per feature.
    scale: Array

    @classmethod
    def of(cls, smooth: Any, penalty: Any, gradient_scale: Array) -> Self:
        scale = stationarity_scale(penalty.thresholds, gradient_scale)
        return cls(smooth, penalty, gradient_scale, scale)

    def with_penalty(self, penalty: AnyRegulariser) -> Self:
        scale = stationarity_scale(penalty.thresholds, self.gradient_scale)
        return dataclasses.replace(self, penalty=penalty, scale=scale)

    def at(self, lam: float | None) -> Self:
        """At another strength, if one is given."""
        return self if lam is None else self.with_penalty(self.penalty.at(lam))

    @property
    def is_sparse(self) -> bool:
        """Whether it has columns, and a penalty that keeps zeros at zero, as working sets need."""
        return False

    @property
    def is_left_on_host(self) -> bool:
        """Whether the host evaluates f, though the solve is on a GPU."""
        return False

    @property
    def suits_gist(self) -> bool:
        """Whether the default method on all features is GIST, and not pDCAe."""
        return self.penalty.suits_gist(is_preferred=False)

    def read(self, *values: Array) -> list[float]:
        """0-d arrays or numbers as floats, in one read from the device."""
        return ops.read(values)

    def total(self, value: Array) -> float:
        """The same for a sum over the features."""
        return float(value)

    def largest(self, value: Array) -> float:
        """The same for a maximum over the features."""
        return float(value)

    def evaluate(self, x: Array, intercept: complex = 0.0) -> Evaluation:
        found: Evaluation = self.smooth.evaluate(x, intercept)
        return found

    def objective(self, at: Evaluation) -> float:
        return at.loss + self.total(self.penalty.value(at.x))

    def kkt(self, at: Evaluation) -> tuple[Array, float]:
        """Each feature's violation of the first-order conditions; and the largest, in its scale.

        The point keeps them, as a solver and the driver both ask.
        """
        problem, violations, largest = at.kkt_memo[0]
        if problem is not self:
            curvature, scale = self._units(at)
            violations = self.penalty.violations(at.x, at.gradient, curvature)
            own = float(ops.namespace(violations).max(violations / scale))
            largest = self.largest(math.inf if math.isnan(own) else max(own, 0.0))
            at.kkt_memo[0] = self, violations, largest
        return violations, largest

    def _units(self, at: Evaluation) -> tuple[float, Array]:
        """The curvature and the scale with which a point is judged."""
        return self._curvature, self.scale

    def stationarity(self, at: Evaluation) -> float:
        return self.kkt(at)[1]

    def checked_stationarity(self, at: Evaluation) -> float:
        """Of a point that may lie outside the constraints."""
        return math.inf if self.is_outside(at.x) else self.stationarity(at)

    def is_outside(self, x: Array) -> bool:
        """Of the constraints, as far as the penalty knows them."""
        return bool(self.total(ops.count(self.penalty.feasible(x) != x)))

    def first_lam(self, gradient: Array) -> float:
        """The smallest λ at which the penalty holds zero against `gradient`."""
        return self.largest(self.penalty.first_lam(gradient, self._curvature))

    @property
    def _curvature(self) -> float:
        """For a penalty that is known only by its prox, which needs a step."""
        return 1.0 if self.is_sparse else self.smooth.typical_curvature

    def tidy(self, x: Array) -> Array:
        """`x` with zeros on the features that have no effect, as far as they are known."""
        return x

    def gradient_mapping(self, step: Array, L: float) -> Array:
        """The size of a step of length 1/L, which estimates the stationarity at its end."""
        if isinstance(self.scale, float):
            return self.penalty.dual_norm(step) * (L / self.scale)
        return self.penalty.dual_norm(step / self.scale) * L

    def _step_sums(self, x_new: Array, x: Array, y: Array, L: float) -> list[Array]:
        """Those of `StepSums` from `distance` on, over the features."""
        f = self.smooth
        step, move, operand = x_new - y, x_new - x, f.operand(x_new)
        scaled = step / f.metric
        return [
            ops.inner(scaled, step),
            -ops.inner(scaled, move),
            ops.inner(move, move),
            ops.inner(operand / f.metric, operand),
            self.gradient_mapping(scaled, L),
        ]

    def _trial_sums(self, x_new: Array, move: Array, L: float) -> list[Array]:
        """Those of `TrialSums` from `penalty` on."""
        return [
            self.penalty.value(x_new),
            ops.inner(move, move),
            ops.inner(x_new, x_new),
            self.gradient_mapping(move, L),
        ]


def stationarity_scale(thresholds: Array, gradient_scale: Array) -> Array:
    """A feature's threshold; or where it has none, a size that follows its own column's units.

    That is no coarser, per unit of length, than any threshold, or its error would swamp theirs.
    `thresholds` is a number, a vector, or a vector in each row.
    """
    if isinstance(thresholds, float):
        return thresholds or _SHARE_OF_GRADIENT * gradient_scale
    xp, has_one = ops.namespace(thresholds), (thresholds > 0) & (thresholds < math.inf)
    if xp is ops.NUMPY and has_one.all():
        return thresholds
    shares = xp.where(has_one, thresholds / gradient_scale, _SHARE_OF_GRADIENT)
    share = ops.at_most(xp.min(shares, axis=-1, keepdims=True), _SHARE_OF_GRADIENT)
    return xp.where(has_one, thresholds, share * gradient_scale)
