"""The proximal difference-of-convex algorithm with extrapolation.

    y = x + β(x − x⁻),    ξ ∈ ∂P2(x),    x⁺ = prox of P1/L at y − (∇f(y) − ξ)/L

The paper takes L as known. Here it rises whenever a step fails the descent inequality, so an
estimate will do.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import ClassVar, NamedTuple

from .interface import DCProblem, Point, StepSums

#: A failed step raises L by at least RAISE, to a MARGIN above what it needed, but by at most
#: MOST_RAISE: the need of a far too long step means little.
RAISE, MARGIN, MOST_RAISE = 1.3, 1.1, 100.0
#: After this many failed steps in a row, no step will descend.
RETRIES = 100
#: `Smooth.decay`, where a failed step costs as much as a good one.
DECAY = 0.99
#: A product errs by about this many roundings of the length of x.
PRODUCT_ROUNDINGS = 16

#: A kernel's way from x, y, u and L to x⁺.
FusedStep = Callable[[Point, Point, Point, float], Point]


def pdcae(
    problem: DCProblem,
    start: "PDCAeState",
    rule: "Extrapolation",
    local: bool = False,
    fused_step: FusedStep | None = None,
) -> Iterator["PDCAeState"]:
    """The iterates that follow `start`. They end only if no step descends."""
    f, P = problem.smooth, problem.penalty
    x, x_old, L, momentum = start.x, start.x_old, start.L, start.momentum
    t, failures = start.t, 0
    while failures < RETRIES:
        # The gradient is taken at u, and the step is 1/L_t. The paper has u = y and L_t = L.
        beta, beta_u, L_t = rule.coefficients(momentum, L)
        y = f.extrapolate(x, x_old, beta)
        u = y if beta_u == beta else f.extrapolate(x, x_old, beta_u)

        if fused_step is None:
            xi = P.subgradient(x.x)
            tau = f.metric / L_t
            x_new = f.step_to(P.convex_prox(y.x - tau * (f.gradient(u) - xi), tau), y, u, L_t)
        else:
            x_new = fused_step(x, y, u, L_t)

        sums = problem.measure_step(x_new, x, y, L_t, rule.follows_curvature)
        needed = least_L(sums.divergence, sums.distance, sums.size, sum(sums), f.rounding)
        if not needed <= L:
            L, failures = raised(L, needed), failures + 1
            continue

        x_old, x, t, failures = x, x_new, t + 1, 0
        is_due = rule.restart_every is not None and t % rule.restart_every == 0
        overshoots = rule.adaptive_restart and sums.restart > 0
        momentum = Momentum() if is_due or overshoots else momentum.advanced(sums)
        if local and sums.distance > 0:
            L *= f.decay
        yield PDCAeState(x, x_old, L, momentum, t, sums)


class Momentum(NamedTuple):
    """Where the sequence of β stands. FISTA's is β = (θ⁻ − 1)/θ."""

    since_restart: int = 0
    theta_before: float = 1.0
    theta: float = 1.0
    curvature: float = 0.0  #: that of f along the last move

    @property
    def beta(self) -> float:
        return (self.theta_before - 1) / self.theta

    def advanced(self, sums: StepSums | None = None) -> "Momentum":
        curvature = 0.0 if sums is None else curvature_along(sums.move_divergence, sums.scaled_move)
        return Momentum(self.since_restart + 1, self.theta, next_theta(self.theta), curvature)


class PDCAeState(NamedTuple):
    """All that the loop needs to go on; and its count of iterations, and the last one's sums."""

    x: Point
    x_old: Point
    L: float
    momentum: Momentum = Momentum()
    t: int = 0
    sums: StepSums = StepSums(*[math.inf] * len(StepSums._fields))


@dataclasses.dataclass(frozen=True)
class Extrapolation:
    """The choice of β, and of when to restart it."""

    restart_every: int | None
    adaptive_restart: bool = True
    #: In place of FISTA's: a constant, or a function of the iterations since the last restart.
    beta: float | Callable[[int], float] | None = None

    #: Whether `coefficients` reads `Momentum.curvature`, which costs two more sums.
    follows_curvature: ClassVar[bool] = False

    def weight(self, momentum: Momentum) -> float:
        if self.beta is None:
            return momentum.beta
        return self.beta(momentum.since_restart) if callable(self.beta) else self.beta

    def coefficients(self, momentum: Momentum, L: float) -> tuple[float, float, float]:
        """β, the β of the point at which the gradient is taken, and the inverse of the step."""
        beta = self.weight(momentum)
        return beta, beta, L


# Functions of plain numbers, which the CPU kernels compile as they are.


def least_L(
    divergence: float, distance: float, size: float, all_sums: float, rounding: float
) -> float:
    """The least L with f(x⁺) ≤ f(y) + ⟨∇f(y), x⁺ − y⟩ + (L/2)‖x⁺ − y‖², but for rounding."""
    if not abs(all_sums) < math.inf:
        return math.inf
    length = math.sqrt(distance) * (1 + math.sqrt(rounding))
    length += PRODUCT_ROUNDINGS * rounding * math.sqrt(size)
    return 2 * divergence / (length * length) if length * length > 0 else 0.0


def raised(L: float, needed: float) -> float:
    return max(RAISE * L, min(MARGIN * needed, MOST_RAISE * L))


def next_theta(theta: float) -> float:
    return (1 + math.sqrt(1 + 4 * theta * theta)) / 2


def curvature_along(divergence: float, squared_length: float) -> float:
    return 2 * divergence / squared_length if squared_length > 0 else 0.0
