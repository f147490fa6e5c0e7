"""The proximal difference-of-convex algorithm with extrapolation (Wen, Chen and Pong, 2017).

Symbols: L is the step constant, β the extrapolation weight and θ the sequence that it comes from.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from .._arrays import checks, ops
from .._kernels.portable import Point, Steps, Sums
from .base import Method, State, Task

_DECAY = 0.99  # of a local L, per iteration
_RAISE = 1.3
_RETRIES = 100


def _fista_betas() -> Iterator[float]:
    theta_before = theta = 1.0
    while True:
        yield (theta_before - 1) / theta
        theta_before, theta = theta, (1 + math.sqrt(1 + 4 * theta**2)) / 2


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

    def _betas(self) -> Iterator[float]:
        if isinstance(self.beta, tuple):
            return itertools.chain(self.beta, itertools.repeat(self.beta[-1]))
        if callable(self.beta):
            return map(_checked_beta, map(self.beta, itertools.count()))
        return _fista_betas()

    def _states(self, task: Task) -> Iterator[State]:
        yield State.at(task.start)
        yield from self._from_start(
            task, task.lipschitz(), task.problem.fit.loss.smoothness is None
        )

    def _from_start(self, task: Task, L: float, local: bool) -> Iterator[State]:
        steps, start = task.kernels.steps(task.problem), task.start
        point = Point(start.x, start.z, start.intercept)
        for state, sums in pdcae(steps, Momentum(point, point, L), self, local):
            yield State.after_step(state.now, sums.gap, sums.move, sums.size)


@dataclasses.dataclass(frozen=True)
class PDCA(Method):
    """Settings of pDCA, which is pDCAe with ``β = 0``. It has none to change."""

    name = "pdca"

    def _states(self, task: Task) -> Iterator[State]:
        return PDCAe(beta=0.0)._states(task)


class Momentum(NamedTuple):
    """Where pDCAe stands between two iterations; it can go on from here on other columns."""

    now: Point
    before: Point
    L: float
    betas: Iterator[float] | None = None


def pdcae(
    steps: Steps, start: Momentum, settings: PDCAe, local: bool
) -> Iterator[tuple[Momentum, Sums]]:
    """Iterate for ever. L rises if the descent inequality fails, and decays if `local`."""
    now, before, L, betas = start
    betas, rounding = betas or settings._betas(), ops.epsilon(steps.operator.model.dtype)
    for t in itertools.count(1):
        beta = next(betas)
        for _ in range(_RETRIES):
            new, sums = steps.extrapolated(now, before, beta, 1 / L)
            if (needed := _curvature(sums, rounding)) <= L:
                break
            L = max(_RAISE * L, min(1.1 * needed, 100 * L))
        else:
            return
        before, now = now, new
        fixed = settings.restart_every is not None and t % settings.restart_every == 0
        if fixed or (settings.adaptive_restart and sums.restart > 0):
            betas = settings._betas()
        if local and sums.distance > 0:
            L *= _DECAY
        yield Momentum(now, before, L, betas), sums


def _curvature(sums: Sums, rounding: float) -> float:
    """The least L for which the step descends, once rounding in the products is allowed for."""
    if not math.isfinite(sum(sums)):
        return math.inf
    length = math.sqrt(sums.distance) * (1 + rounding**0.5) + 16 * rounding * math.sqrt(sums.size)
    return 2 * sums.divergence / length**2 if length**2 > 0 else 0.0
