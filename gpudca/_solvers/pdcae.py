"""The proximal difference-of-convex algorithm with extrapolation (Wen, Chen and Pong, 2017).

Symbols: L is the step constant, β the extrapolation weight and θ the sequence that it comes from.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from .._arrays import checks, ops
from .._arrays.ops import Array
from .._problem.points import Point
from .._problem.problem import Problem
from .base import Method, State, Task

#: A local L shrinks by this each iteration. A failed step raises L by at least RAISE, to a MARGIN
#: above what it needed, but by at most MOST_RAISE: the need of a far too long step means little.
DECAY, RAISE, MARGIN, MOST_RAISE = 0.99, 1.3, 1.1, 100.0
RETRIES = 100
#: A product errs by about this many roundings of the length of x.
PRODUCT_ROUNDINGS = 16


class Sums(NamedTuple):
    """What a step from x, extrapolated to y, to x⁺ measured. ‖·‖ₘ divides by the metric."""

    divergence: float  #: f(x⁺) − f(y) − ⟨∇f(y), x⁺ − y⟩
    stride: float  #: the same from x in place of y, for settings that follow the curvature
    travel: float  #: ‖x⁺ − x‖ₘ², likewise
    distance: float  #: ‖x⁺ − y‖ₘ²
    restart: float  #: ⟨y − x⁺, x⁺ − x⟩ₘ
    move: float  #: ‖x⁺ − x‖²
    size: float  #: ‖x⁺ − anchor‖ₘ²
    kkt: float  #: the gradient mapping at y, an estimate of the stationarity at x⁺


class Momentum(NamedTuple):
    """Where the sequence of β stands."""

    since_restart: int = 0
    theta_before: float = 1.0
    theta: float = 1.0
    curvature: float = 0.0  #: the loss's, along the last move

    def advanced(self, sums: Sums) -> "Momentum":
        theta = (1 + math.sqrt(1 + 4 * self.theta**2)) / 2
        curvature = 2 * sums.stride / sums.travel if sums.travel > 0 else 0.0
        return Momentum(self.since_restart + 1, self.theta, theta, curvature)


class Iteration:
    """pDCAe on one problem. With `local`, L follows the curvature down as well as up."""

    def __init__(
        self, problem: Problem, settings: "PDCAe", start: Point, L: float, local: bool
    ) -> None:
        self.problem, self.settings, self.local = problem, settings, local
        self.now = self.before = start
        self.L, self.momentum, self.count = L, Momentum(), 0
        self.sums = Sums(*[math.inf] * len(Sums._fields))
        self.rounding = problem.largest(ops.epsilon(problem.operator.model.dtype))

    def step(
        self, beta: float, L: float, ahead: Point, residual: Array
    ) -> tuple[Point, Sequence[Any], Any]:
        """x⁺, its sums over the features, and the intercept's slope. ∇f is taken at `ahead`."""
        problem, penalty, step = self.problem, self.problem.penalty, self.problem.metric / L
        x, (gradient, slope) = self.now.x, problem.gradient(ahead, residual)
        y = x + beta * (x - self.before.x)
        xi = penalty.subgradient(x)
        new = penalty.convex_prox(y - step * (ops.cast(gradient, x.dtype) - xi), step)
        return problem.point(new), self._feature_sums(new, y, L), slope

    def advance(self, most: int, kkt_tol: float, move_tol: float = 0.0) -> int:
        """Do from one to `most` iterations, and none after one that meets a tolerance.

        Returns how many: zero if no step descends. Only a device does more than one.
        """
        settings = self.settings
        for _ in range(RETRIES):
            new, sums = self._trial()
            needed = self._least_L(sums)
            if needed <= self.L:
                break
            self.L = max(RAISE * self.L, min(MARGIN * needed, MOST_RAISE * self.L))
        else:
            return 0
        self.before, self.now, self.sums = self.now, new, sums
        self.count += 1
        fixed = settings.restart_every is not None and self.count % settings.restart_every == 0
        adaptive = settings.adaptive_restart and sums.restart > 0
        self.momentum = Momentum() if fixed or adaptive else self.momentum.advanced(sums)
        if self.local and sums.distance > 0:
            self.L *= DECAY
        return 1

    def _trial(self) -> tuple[Point, Sums]:
        """`step`, with the intercept as one more coordinate, and all sums read."""
        data, images = self.problem.data, self.now._replace(x=None)
        beta, lead, L = self.settings._coefficients(self.momentum, self.L)
        ahead = images.extrapolated(self.before, lead)
        y = ahead if lead == beta else images.extrapolated(self.before, beta)
        residual = data.residual(ahead.z)
        new, (*of_features, kkt), slope = self.step(beta, L, ahead, residual)
        distance = restart = 0.0  # the intercept's parts
        if data.has_intercept:
            metric = self.problem.intercept_metric
            change = -metric / L * slope
            intercept = y.intercept + change
            new = new._replace(z=new.z + intercept, intercept=intercept)
            distance = change * change / metric
            restart = -change * (intercept - self.now.intercept) / metric
        divergence = ops.namespace(residual).sum(data.divergences(new.z, y.z, residual))
        stride, travel = self.settings._measure_move(self, new)
        found = data.read([divergence, stride], [distance, restart], [travel, *of_features], [kkt])
        sums = Sums(*found[:2], *found[4:])
        return new, sums._replace(
            distance=sums.distance + found[2], restart=sums.restart + found[3]
        )

    def _feature_sums(self, new: Array, y: Array, L: float) -> Sequence[Any]:
        problem, xp = self.problem, ops.namespace(new)
        d, move, offset = new - y, new - self.now.x, problem.offset(new)
        scaled = d / problem.metric
        return (
            ops.inner(scaled, d),
            -ops.inner(scaled, move),
            ops.inner(move, move),
            ops.inner(offset / problem.metric, offset),
            xp.max(xp.abs(scaled) / problem.scale) * L,
        )

    def _least_L(self, sums: Sums) -> float:
        """The least L for which the step descends, once rounding in the products is allowed for."""
        if not math.isfinite(sum(sums)):
            return math.inf
        length = math.sqrt(sums.distance) * (1 + math.sqrt(self.rounding))
        length += PRODUCT_ROUNDINGS * self.rounding * math.sqrt(sums.size)
        return 2 * sums.divergence / length**2 if length**2 > 0 else 0.0


def _checked_beta(beta: float) -> float:
    if checks.number("beta", beta) >= 1:
        raise ValueError(f"beta must lie in [0, 1), got {beta!r}; use smaller weights.")
    return float(beta)


@dataclasses.dataclass(frozen=True, kw_only=True)
class PDCAe(Method):
    """Settings of pDCAe: ``x⁺ = prox of P1/L at y − (∇f(y) − ξ(x))/L``, ``y = x + β(x − x⁻)``.

    Parameters
    ----------
    restart_every : int or None, default 200
        Restart the β sequence at every multiple of this many iterations; None for never.
    adaptive_restart : bool, default True
        Restart it whenever ``⟨y − x⁺, x⁺ − x⟩ > 0``.
    beta : float, sequence or callable, optional
        Weights in ``[0, 1)`` in place of FISTA's. A sequence is indexed, and a function called,
        with the number of iterations since the last restart; a sequence's last value repeats.
    """

    restart_every: int | None = 200
    adaptive_restart: bool = True
    beta: float | Sequence[float] | Callable[[int], float] | None = None
    name = "pdcae"

    def __post_init__(self) -> None:
        if self.restart_every is not None:
            checks.integer("restart_every", self.restart_every, minimum=1)
        checks.flag("adaptive_restart", self.adaptive_restart)
        if self.beta is not None and not callable(self.beta):
            given = checks.as_array("beta", self.beta)
            given = checks.vector("beta", given[None] if given.ndim == 0 else given)
            object.__setattr__(self, "beta", tuple(_checked_beta(beta) for beta in given))

    def _beta(self, momentum: Momentum) -> float:
        if isinstance(self.beta, tuple):
            return float(self.beta[min(momentum.since_restart, len(self.beta) - 1)])
        if callable(self.beta):
            return _checked_beta(self.beta(momentum.since_restart))
        return (momentum.theta_before - 1) / momentum.theta

    def _coefficients(self, momentum: Momentum, L: float) -> tuple[float, float, float]:
        """β, the weight of the point at which the gradient is taken, and the step constant."""
        beta = self._beta(momentum)
        return beta, beta, L

    def _measure_move(self, iteration: Iteration, new: Point) -> tuple[Any, Any]:
        """`Sums.stride` and `Sums.travel`, of which pDCAe needs neither."""
        return 0.0, 0.0

    def _states(self, task: Task) -> Iterator[State]:
        yield State.at(task.start)
        unbounded = task.problem.data.loss.smoothness is None
        yield from iterate(task, self, task.lipschitz(), local=unbounded)


@dataclasses.dataclass(frozen=True)
class PDCA(Method):
    """Settings of pDCA, which is pDCAe with ``β = 0``. It has none to change."""

    name = "pdca"

    def _states(self, task: Task) -> Iterator[State]:
        return PDCAe(beta=0.0)._states(task)


def iterate(task: Task, settings: PDCAe, L: float, local: bool) -> Iterator[State]:
    """The states that follow the start."""
    iteration = task.kernels.twin(Iteration)(task.problem, settings, task.start.point, L, local)
    while count := iteration.advance(task.allowance(), task.kkt_tol, task.move_tol):
        now, sums = iteration.now, iteration.sums
        yield State.after_step(now.x, now.intercept, sums.kkt, sums.move, sums.size, count)
