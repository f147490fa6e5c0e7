"""What pDCAe and GIST see of a problem: a smooth function, a penalty, and sums along a step."""

from typing import Any, NamedTuple, Protocol

from .._arrays.ops import Array

#: What a smooth function returns for a vector. Its attribute `x` is that vector. The rest is the
#: function's own: a loss of A x keeps the product there, so extrapolation needs no new one.
Point = Any


class Smooth(Protocol):
    """f. It may have unpenalised variables of its own, such as an intercept."""

    @property
    def metric(self) -> Array:
        """Each variable's factor on the step size. The paper has 1."""

    @property
    def typical_curvature(self) -> float:
        """Along one variable. It is 1 on the paper's instances."""

    @property
    def rounding(self) -> float:
        """The machine epsilon of its arithmetic."""

    @property
    def has_lipschitz(self) -> bool:
        """Whether its curvature is known to have a bound."""

    @property
    def decay(self) -> float:
        """A local L shrinks by this in each iteration, to follow the curvature down as well."""

    def at(self, x: Array, near: Point) -> Point:
        """The point x, with its own variables at their best. Their search starts from `near`."""

    def step_to(self, x: Array, y: Point, u: Point, L: float) -> Point:
        """The point x. Its own variables step from y against their gradient at u, by 1/L."""

    def extrapolate(self, x: Point, x_old: Point, beta: float) -> Point:
        """x + β(x − x⁻)."""

    def gradient(self, at: Point) -> Array: ...


class DCPenalty(Protocol):
    """P = P1 − P2."""

    def subgradient(self, x: Array) -> Array:
        """ξ ∈ ∂P2(x)."""

    def convex_prox(self, v: Array, step: Array) -> Array:
        """The prox of step·P1."""

    def prox(self, v: Array, step: float) -> Array:
        """The prox of step·P."""


class StepSums(NamedTuple):
    """Of pDCAe's step from x, extrapolated to y, to x⁺. The norm ‖·‖ₘ divides by the metric."""

    divergence: float  #: f(x⁺) − f(y) − ⟨∇f(y), x⁺ − y⟩
    move_divergence: float  #: the same with x in place of y, if it was asked for
    scaled_move: float  #: ‖x⁺ − x‖ₘ², likewise
    distance: float  #: ‖x⁺ − y‖ₘ²
    restart: float  #: ⟨y − x⁺, x⁺ − x⟩ₘ
    move: float  #: ‖x⁺ − x‖²
    size: float  #: ‖x⁺‖ₘ², of the vector that f multiplies by a matrix
    kkt: float  #: the gradient mapping at y, which estimates the KKT residual at x⁺


class TrialSums(NamedTuple):
    """Of GIST's trial step from x to x⁺."""

    smooth: float  #: f(x⁺)
    curvature: float  #: ⟨∇f(x⁺) − ∇f(x), x⁺ − x⟩
    penalty: float  #: P(x⁺)
    move: float  #: ‖x⁺ − x‖²
    size: float  #: ‖x⁺‖²
    kkt: float  #: the gradient mapping at x


class DCProblem(Protocol):
    """F = f + P. The sums of a step come together, as a GPU is slow to give one number."""

    @property
    def smooth(self) -> Smooth: ...

    @property
    def penalty(self) -> DCPenalty: ...

    def measure_step(
        self, x_new: Point, x: Point, y: Point, L: float, along_move: bool
    ) -> StepSums: ...

    def measure_trial(self, x_new: Point, x: Point, L: float) -> TrialSums: ...
