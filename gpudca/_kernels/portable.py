"""The kernel interface, and its one portable implementation, which the fused ones must match."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from .._arrays import ops
from .._arrays.ops import Array
from .._operators.base import Operator
from .._problem.problem import Problem


class Point(NamedTuple):
    """An iterate. No step writes into the arrays of an earlier one."""

    x: Array
    z: Array  #: the predictor: A(x − anchor) + intercept
    intercept: float = 0.0
    gradient: Array | None = None  #: over this process's rows, where a step has it for free


class Sums(NamedTuple):
    """What a step from x, extrapolated to y, to x⁺ measured. ‖·‖ₘ divides by the metric."""

    divergence: float  #: f(x⁺) − f(y) − ⟨∇f(y), x⁺ − y⟩
    distance: float  #: ‖x⁺ − y‖ₘ²
    restart: float  #: ⟨y − x⁺, x⁺ − x⟩ₘ
    move: float  #: ‖x⁺ − x‖²
    size: float  #: ‖x⁺ − anchor‖ₘ²
    gap: float  #: the gradient mapping at y, an estimate of the stationarity at x⁺


class Trial(NamedTuple):
    """What a step on the whole nonconvex penalty, from x to x⁺, measured."""

    objective: float  #: F(x⁺)
    curvature: float  #: ⟨∇f(x⁺) − ∇f(x), x⁺ − x⟩
    move: float
    size: float
    gap: float


class Update(NamedTuple):
    """The feature side of a step. `sums` may still be on the device."""

    x: Array
    shift: Array  #: x⁺ − anchor, in the operator's dtype
    sums: Sequence[Any]


class Steps:
    """The steps of pDCAe and GIST on one problem."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.fit, self.operator = problem, problem.fit, problem.operator
        self._carries_gradient = self.fit.quadratic and self.operator.one_pass
        # The intercept is stepped as one more column, as long as a typical one.
        typical = problem.unit / problem.curvature_bound if problem.metric is None else 1.0
        self._intercept_metric = typical / self.fit.total_weight

    def extrapolated(
        self, now: Point, before: Point, beta: float, step: float
    ) -> tuple[Point, Sums]:
        """One step of pDCAe: x⁺ = prox of step·P1 at y − step·(∇f(y) − ξ(x))."""
        z_y = now.z + beta * (now.z - before.z)
        residual = self.fit.residual(z_y)
        new, sums, pull = self._sweep(now, before, beta, step, residual)
        if not self.fit.floating:
            divergence = self.fit.divergence(new.z, z_y, residual)
            return new, Sums(*self.fit.shards.read([divergence], sums))

        c_y = now.intercept + beta * (now.intercept - before.intercept)
        change = -step * self._intercept_metric * pull
        z = new.z + (c_y + change)
        divergence = self.fit.divergence(z, z_y, residual)
        *read, change = self.fit.shards.read([divergence], [*sums, change])
        found, c, weight = Sums(*read), c_y + change, 1 / self._intercept_metric
        return new._replace(z=z, intercept=c), found._replace(
            distance=found.distance + weight * change * change,
            restart=found.restart - weight * change * (c - now.intercept),
        )

    def _sweep(
        self, now: Point, before: Point, beta: float, step: float, residual: Array
    ) -> tuple[Point, Sequence[Any], Any]:
        """The work on A: x⁺ with its product, the feature sums, and the intercept's gradient."""
        xp, shards, pull = ops.namespace(residual), self.fit.shards, 0.0
        if self._carries_gradient and now.gradient is not None and before.gradient is not None:
            gradient = now.gradient + beta * (now.gradient - before.gradient)
        else:
            gradient = self.operator.rmatvec(ops.cast(residual, self.operator.model.dtype))
        if self.fit.floating:
            own = ops.cast(xp.reshape(xp.sum(residual), (1,)), gradient.dtype)
            both = shards.sum(xp.concat([gradient, own]))
            gradient, pull = both[:-1], ops.cast(both[-1], residual.dtype)
        else:
            gradient = shards.sum(gradient)
        update = self._update(now, before, beta, step, gradient)
        return self._point(update), update.sums, pull

    def _update(
        self, now: Point, before: Point, beta: float, step: float, gradient: Array
    ) -> Update:
        problem, x, xp = self.problem, now.x, ops.namespace(now.x)
        y = x + beta * (x - before.x)
        steps = step if problem.metric is None else step * problem.metric
        slope = ops.cast(gradient, x.dtype) - problem.subgradient(x)
        slope = slope if problem.tilt is None else slope + problem.tilt
        new = problem.convex_prox(y - steps * slope, steps)

        def over_metric(v: Array) -> Array:
            return v if problem.metric is None else v / problem.metric

        d, move = new - y, new - x
        shift, scaled = new if problem.anchor is None else new - problem.anchor, over_metric(d)
        sums = [
            ops.inner(scaled, d),
            -ops.inner(scaled, move),
            ops.inner(move, move),
            ops.inner(over_metric(shift), shift),
            xp.max(xp.abs(scaled) / problem.scale) / step,
        ]
        return Update(new, ops.cast(shift, self.operator.model.dtype), sums)

    def _point(self, update: Update) -> Point:
        if self._carries_gradient:
            z, gradient = self.operator.least_squares(
                update.shift, self.fit.target, self.fit.weights
            )
            return Point(update.x, z, gradient=gradient)
        return Point(update.x, ops.cast(self.operator.matvec(update.shift), self.fit.target.dtype))

    def gradient(self, at: Point) -> Array:
        own = self.operator.rmatvec(self.fit.residual(at.z)) if at.gradient is None else at.gradient
        return self.fit.shards.sum(own)

    def nonconvex(self, now: Point, gradient: Array, step: float) -> tuple[Point, Trial]:
        """One trial of GIST: x⁺ = prox of step·P at x − step·∇f(x), with its best intercept."""
        update = self._nonconvex_update(now, gradient, step)
        new = self._point(update)
        if self.fit.floating:
            intercept = self.fit.best_intercept(new.z, now.intercept)
            new = new._replace(z=new.z + intercept, intercept=intercept)
        bend = ops.inner(self.fit.residual(new.z) - self.fit.residual(now.z), new.z - now.z)
        loss, bend, value, *rest = self.fit.shards.read([self.fit.value(new.z), bend], update.sums)
        return new, Trial(loss + value, bend, *rest)

    def _nonconvex_update(self, now: Point, gradient: Array, step: float) -> Update:
        problem, xp = self.problem, ops.namespace(gradient)
        new = problem.prox(now.x - step * gradient, step)
        move = new - now.x
        gap = xp.max(xp.abs(move) / problem.scale) / step
        sums = [problem.penalty_value(new), ops.inner(move, move), ops.inner(new, new), gap]
        return Update(new, new, sums)


class Sketch(NamedTuple):
    """A rough, compact copy of A, and the error of a column relative to its length."""

    operator: Operator
    noise: float


#: (problem, Hessian, x, gradient, goal, most sweeps) → (x, gradient)
Descent = Callable[[Problem, Array, Array, Array, float, int], tuple[Array, Array]]


class Kernels:
    """A family of kernels, chosen once per solve. This one runs on any Array API library."""

    name = "portable"
    #: A compiled loop for a quadratic model; with None, the solver runs pDCAe on the model.
    descent: Descent | None = None

    def active(self) -> contextlib.AbstractContextManager[object]:
        """The settings that these kernels need while they run."""
        return contextlib.nullcontext()

    def adopt(self, operator: Operator) -> Operator:
        """The same matrix with faster products, if this family has any."""
        return operator

    def steps(self, problem: Problem) -> Steps:
        return Steps(problem)

    def sketch(self, problem: Problem) -> Sketch | None:
        """A copy of A that is quicker to read, if this family can make one."""
        return None
