"""Sets up the default method's batch of targets, and checks its answers at once."""

import dataclasses
import math
from typing import Any

import numpy as np

from .._arrays import ops
from .._arrays.ops import Array
from .._arrays.place import Place, like, to_numpy
from .._arrays.settings import working_on
from .._operators.precise import precise
from .._problem.problem import gradient_scale, stationarity_scale
from .._problem.working_set import SparseProblem
from .._solvers import Auto
from .._solvers.auto import shared_gram
from .._solvers.auto.batch import Many, advance_together
from .session import Session, Solved
from .targets import Targets

#: From this many targets, a batch pays even if each ends with a solve of its own, as for other
#: losses than least squares; and on a GPU, it keeps its vectors there.
MANY = 16


def goes_together(session: Session, count: int) -> bool:
    problem, options = session.problem, session.options
    if not isinstance(problem, SparseProblem) or problem.penalty.has_groups:
        return False
    if not (problem.data.quadratic or count >= MANY):
        return False
    has_products = problem.operator.has_columns and not session.inputs.is_complex
    return has_products and isinstance(options.method, Auto) and not options.is_watched


def solve_together(
    session: Session, targets: Targets, starts: Array | None
) -> tuple[Array, Array, Any]:
    """The points, their iterations, and the solve of each that passes its check, or else None."""
    problem, inputs, xp = session.problem, targets.inputs, ops.namespace(targets.values)
    assert isinstance(problem, SparseProblem)
    if problem.data.quadratic and inputs.fit_intercept:
        targets, _ = targets.centred(problem.data.total_weight, session.ranks)
    starts = None if starts is None else problem.penalty.feasible(problem.tidy(starts))
    many = Many(targets.values, targets.offsets, None, None, starts)
    residuals = many.flat(problem.data).residual(
        ops.full(math.prod(many.targets.shape), 0, many.targets)
    )
    gradients = precise(problem.operator).rmatmat(xp.reshape(residuals, many.targets.shape))
    needs_scales = problem.penalty.has_unpenalised or problem.penalty.weights is not None
    scales = (
        gradient_scale(problem.squares, gradients) if needs_scales else 1 + 0 * gradients[:, :1]
    )
    many = many._replace(gradients=gradients, gradient_scales=scales)
    task = session.task(session.zero, False)
    on_gram = shared_gram.suits(task, many, not session.place.is_cuda)
    xs, counts = (shared_gram.solve_on_gram if on_gram else advance_together)(task, many)
    xs = like(xs, session.zero.x)
    if not problem.data.quadratic:  # each needs its own search for the intercept, in any case
        return xs, counts, [None] * len(counts)
    return xs, counts, _checked(session, inputs, xs, counts, to_numpy(many.gradient_scales))


def _checked(
    session: Session, inputs: Any, working: Array, counts: Array, gradient_scales: Array
) -> list[Solved | None]:
    """Least squares, on the caller's data, by two matrix products."""
    (reference, centring), xs = session.callers_data, to_numpy(working).astype(np.float64)
    assert isinstance(reference, SparseProblem)
    operator, total_weight = reference.operator.widened(), reference.data.total_weight
    means: Array = 0.0
    with working_on(Place.of(operator.model)):
        targets, xp = Targets.of(inputs, reference.operator.model), ops.namespace(operator.model)
        residuals = operator.matmat(like(xs, operator.model)) - ops.widen(targets.values)
        weights = None if targets.weights is None else ops.widen(targets.weights)
        if inputs.fit_intercept:
            means = xp.sum(ops.times(residuals, weights), axis=1) / total_weight
            residuals, means = residuals - means[:, None], to_numpy(means)
        weighted = ops.times(residuals, weights)
        losses = 0.5 * to_numpy(xp.sum(weighted * residuals, axis=1))
        gradients = to_numpy(operator.rmatmat(weighted))
        intercepts = dataclasses.replace(centring, target_means=0.0).intercepts(xs, -means)
        penalty = reference.penalty.like(xs)
    values, violations = penalty.measure_rows(np.full(len(xs), penalty.lam), xs, gradients)
    gaps = (violations / stationarity_scale(penalty.thresholds, gradient_scales)).max(
        axis=1, initial=0
    )
    exported, seconds, found = session.export(working), session.lap() / len(xs), []
    columns = (losses, losses + values, gaps, intercepts, counts)
    for j, (loss, objective, gap, c, count) in enumerate(
        zip(*(v.tolist() for v in columns), strict=True)
    ):
        passes = gap <= session.options.tol and not penalty.free_slots(xs[j])
        own = {"x": exported[j, :], "intercept": c, "objective": objective, "stationarity": gap}
        own |= {"n_iter": count, "seconds": seconds, "lam": penalty.lam, "history": None}
        found.append(
            Solved(session.result(status="converged", **own), loss, None, False) if passes else None
        )
    return found
