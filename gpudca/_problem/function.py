"""The objective for a caller's own smooth function, of which nothing else is known."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import Array, ops, to_numpy
from .._arrays.tally import Tally
from .._paper.interface import StepSums, TrialSums
from .._paper.power import power_iteration
from .._penalties.regularisers.sparse import SparseRegulariser
from .composite import Composite, stationarity_scale
from .points import Evaluation, Point

#: A value may err by so many roundings of its size, or of the first value's.
_ROUNDINGS = 32
#: The curvature is read over a step of this power of the rounding, relative to the size of x.
_PROBE_POWER = 1 / 3
#: A probe that leaves the domain is shortened by this factor, at most so many times.
_SHORTER, _MOST_PROBES = 0.01, 8
#: Power iteration stops once it gains less than this share, or after so many steps.
_POWER_TOL, _MOST_POWERS = 1e-3, 50
#: It errs low, by up to about this factor.
_POWER_MARGIN = 1.1
#: Barzilai and Borwein's shorter step is taken where it is below this share of the longer one. On
#: ill-conditioned problems, that saves up to two thirds of the calls.
_SHORT_STEP_BELOW = 0.5
#: In float64, a problem with no threshold at all is judged this much more strictly than in
#: `solve`, as nothing is known of the conditioning.
_STRICTER = 0.01
#: Where f is linear, the scale is this many roundings of the gradient, which the default tolerance
#: brings down to ten.
_LEAST_SCALE = 1e6


@dataclasses.dataclass(slots=True)
class FunctionPoint(Point):
    """Outside the domain, its value is infinite and it has no gradient."""

    value: float = math.inf
    #: The value again, as the sum of the changes that led here, which keep more digits.
    level: float = math.inf
    #: Whether it stands in for an extrapolated point that left the domain.
    is_restart: bool = False


class _FunctionEvaluation(Evaluation):
    @property
    def point(self) -> FunctionPoint:
        return FunctionPoint(self.x, None, gradient=self.gradient, value=self.loss, level=self.loss)


class SmoothFunction:
    """A `Smooth` function. `call` gives its value at a flat x, and there its gradient."""

    metric = 1.0
    #: The first L is a mere guess, and the curvature may change greatly along the way.
    decay = 0.9

    def __init__(
        self, call: Callable[[Array], tuple[float, Array]], x0: Array, lipschitz: float | None
    ) -> None:
        self._call, self.tally, self.rounding = call, Tally(), ops.epsilon(x0.dtype)
        self.first = self._last = self.probe(x0)
        self.typical_curvature = lipschitz or 1.0
        self.has_lipschitz = lipschitz is not None
        if lipschitz is None and self.first.gradient is not None:
            self.typical_curvature = self.curvature_at(self.first) or 1.0

    def probe(self, x: Array) -> FunctionPoint:
        self.tally.add()
        value, gradient = self._call(x)
        if not (math.isfinite(value) and math.isfinite(ops.max_abs(gradient))):
            return FunctionPoint(x, None)
        return FunctionPoint(x, None, gradient=gradient, value=value, level=value)

    def noise(self, point: FunctionPoint) -> float:
        """How much its value may be wrong by."""
        return _ROUNDINGS * self.rounding * max(abs(point.value), abs(self.first.value))

    def change(
        self, new: FunctionPoint, old: FunctionPoint, move: Array
    ) -> tuple[float, float, Array]:
        """f(new) − f(old) − ⟨∇f(old), move⟩; ⟨∇f(new) − ∇f(old), move⟩; and that difference.

        Near a solution the values cancel to their rounding. The trapezoid rule on the gradients
        does not, so it is used wherever the values cannot contradict it. This sets `new.level`.
        """
        turn = new.gradient - old.gradient
        slope, bend = ops.read([ops.inner(old.gradient, move), ops.inner(turn, move)])
        divergence = new.value - old.value - slope
        if abs(divergence - bend / 2) <= self.noise(old):
            divergence = bend / 2
        new.level = old.level + slope + divergence
        return divergence, bend, turn

    # The interface of the methods.

    def at(self, x: Array, near: Any = None) -> FunctionPoint:
        self._last = self.probe(x)
        return self._last

    def step_to(self, x: Array, y: Point, u: Point, L: float) -> FunctionPoint:
        return self.at(x)

    def extrapolate(self, x: FunctionPoint, x_old: Point, beta: float) -> FunctionPoint:
        if beta == 0:
            return x
        y = self.probe(x.x + beta * (x.x - x_old.x))
        return y if y.gradient is not None else dataclasses.replace(x, is_restart=True)

    def value(self, at: FunctionPoint) -> float:
        return at.value

    def gradient(self, at: Point) -> Array:
        return at.x * math.nan if at.gradient is None else at.gradient

    def operand(self, x: Array) -> Array:
        return x

    def evaluate(self, x: Array, intercept: complex = 0.0) -> Evaluation:
        known = (point for point in (self._last, self.first) if point.x is x)
        point = next(known, None) or self.at(x)
        return _FunctionEvaluation(x, None, 0.0, point.value, None, self.gradient(point))

    def uncentred_at(self, at: Evaluation) -> np.ndarray:
        """It has no intercept."""
        return np.zeros((1, 1))

    # Curvatures, by differences of gradients.

    def curvature_at(self, at: FunctionPoint) -> float:
        """Along the gradient."""
        return ops.norm(self._hessian_times(at, _downhill(at)))

    def lipschitz(self, method: str, must_stop: Callable[[], object]) -> float:
        """The largest curvature at the start. For a quadratic, it holds everywhere."""
        hessian, last = functools.partial(self._hessian_times, self.first), 0.0
        estimates = power_iteration(hessian, _downhill(self.first), ops.norm)
        for estimate in itertools.islice(estimates, _MOST_POWERS):
            if estimate <= (1 + _POWER_TOL) * last or must_stop():
                break
            last = estimate
        return _POWER_MARGIN * estimate or 1.0

    def _hessian_times(self, at: FunctionPoint, direction: Array) -> Array:
        """Over a step that is long enough to outweigh rounding."""
        size = ops.norm(at.x) or abs(at.value) / (ops.norm(at.gradient) or 1.0) or 1.0
        length = self.rounding**_PROBE_POWER * size
        for _ in range(_MOST_PROBES):
            if (near := self.probe(at.x + length * direction)).gradient is not None:
                return (near.gradient - at.gradient) / length
            length *= _SHORTER
        return 0 * direction


def _downhill(at: FunctionPoint) -> Array:
    """A unit vector. A random one might leave a domain such as the symmetric matrices."""
    direction = -at.gradient if ops.max_abs(at.gradient) else 1 + 0 * at.x
    direction = direction / ops.max_abs(direction)
    return direction / ops.norm(direction)


@dataclasses.dataclass(frozen=True, eq=False)
class FunctionProblem(Composite[Any]):
    smooth: SmoothFunction

    @classmethod
    def from_start(cls, f: SmoothFunction, penalty: Any) -> "FunctionProblem":
        x, gradient = f.first.x, f.first.gradient
        size = max(ops.max_abs(gradient), f.typical_curvature * ops.max_abs(x)) or 1.0
        return cls.of(f, penalty, ops.full(x.shape[0], size, x, ops.real_dtype(x)))

    def _units(self, at: Any) -> tuple[float, Array]:
        """The start says little of the units of f elsewhere, so the curvature is read at the point.

        Where there is no threshold, the gradient is compared with its change over the size of x.
        """
        f, penalty = self.smooth, self.penalty
        if isinstance(penalty, SparseRegulariser) and not penalty.has_unpenalised:
            return super()._units(at)
        if not math.isfinite(at.loss):
            return super()._units(at)
        curvature = f.curvature_at(at.point)
        change = curvature * max(ops.max_abs(at.x), ops.max_abs(at.x - f.first.x))
        share = 1.0 if ops.is_single(at.x) or np.any(to_numpy(penalty.thresholds)) else _STRICTER
        size = max(share * change, _LEAST_SCALE * f.rounding * ops.max_abs(at.gradient)) or 1.0
        scale = stationarity_scale(penalty.thresholds, 0 * self.gradient_scale + size)
        return max(curvature, f.typical_curvature), scale

    @property
    def suits_gist(self) -> bool:
        """It needs no convex f, and one call a step where pDCAe needs two."""
        return bool(self.penalty.suits_gist(is_preferred=True))

    def measure_step(
        self, x_new: FunctionPoint, x: Point, y: FunctionPoint, L: float, along_move: bool
    ) -> StepSums:
        """It gives no sums along the move, which only least squares asks for."""
        sums = StepSums(0.0, 0.0, 0.0, *self.read(*self._step_sums(x_new.x, x.x, y.x, L)))
        if x_new.gradient is None:  # outside the domain; this divergence makes pDCAe double L
            return sums._replace(divergence=L * sums.distance)
        sums = sums._replace(divergence=self.smooth.change(x_new, y, x_new.x - y.x)[0])
        return sums._replace(restart=1.0) if y.is_restart else sums

    def measure_trial(self, x_new: FunctionPoint, x: FunctionPoint, L: float) -> TrialSums:
        """Its `curvature` gives the adaptive Barzilai–Borwein step of Zhou, Gao and Dai (2006)."""
        sums = self._trial_sums(x_new.x, move := x_new.x - x.x, L)
        if x_new.gradient is None:
            return TrialSums(math.inf, 0.0, *self.read(*sums))
        _, bend, turn = self.smooth.change(x_new, x, move)
        bend = abs(bend)  # where f is concave, that still gives a fair step
        turn *= ops.cast(move != 0, turn.dtype)
        squared_turn, *found = self.read(ops.inner(turn, turn), *sums)
        trial = TrialSums(x_new.level, bend, *found)
        if 0 < bend * bend < _SHORT_STEP_BELOW * squared_turn * trial.move:
            return trial._replace(curvature=squared_turn / bend * trial.move)
        return trial
