"""Measures real least squares at many points at once, each at its own strength."""

import numpy as np

from .._arrays import ops
from .._arrays.ops import Array
from .._arrays.place import like, to_numpy
from .problem import stationarity_scale
from .working_set import SparseProblem

#: A Gram matrix may stand in for the data if its worst rounding is this share of the tolerance.
_NEGLIGIBLE = 0.01
#: Up to this many entries, reading the data for every point costs little.
_CHEAP = 2**22


def _on_data(problem: SparseProblem, xs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The losses, gradients and intercepts."""
    data, operator = problem.data, problem.operator.widened()
    shifts = np.zeros(len(xs))
    if data.has_intercept:  # one more row shows what a shift by one does to the gradient
        xs, shifts = np.vstack([xs, xs[-1]]), np.append(shifts, 1.0)
    points, moves, target = (like(v, operator.model) for v in (xs, shifts, data.target))
    weights = None if data.weights is None else like(data.weights, operator.model)
    found = operator.least_squares_many(points, moves, target, weights)
    squares, totals, gradients = map(to_numpy, found)
    if not data.has_intercept:
        return 0.5 * squares, gradients, shifts
    intercepts = -totals[:-1] / data.total_weight
    gradients = gradients[:-1] + np.outer(intercepts, gradients[-1] - gradients[-2])
    return 0.5 * (squares[:-1] + intercepts * totals[:-1]), gradients, intercepts


def _from_the_last(
    problem: SparseProblem, xs: np.ndarray, gram: np.ndarray, allowed: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """`_on_data` at the last point, carried to the others; None if that may err by `allowed`."""
    changes, lengths = xs - xs[-1], np.sqrt(gram.diagonal())
    rounding = sum(problem.operator.shape) * ops.epsilon(gram.dtype)  # a bound for any such sum
    if not (rounding * np.outer(np.abs(changes) @ lengths, lengths) <= allowed).all():
        return None
    loss, gradient, _ = _on_data(problem, xs[-1:])
    images = changes @ gram
    losses = loss + ((gradient + 0.5 * images) * changes).sum(axis=1)
    return losses, gradient + images, np.zeros(len(xs))


def measure(
    problem: SparseProblem, xs: Array, lams: np.ndarray, gram: np.ndarray | None, tol: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The loss, objective, stationarity and intercept at each row of `xs`, on the host."""
    xs = to_numpy(xs).astype(np.float64, copy=False)
    penalty, found = problem.penalty.like(xs), None
    thresholds = penalty.thresholds_at(lams[:, None])
    scales = stationarity_scale(thresholds, to_numpy(problem.gradient_scale))
    if gram is not None and problem.operator.entries > _CHEAP:
        found = _from_the_last(problem, xs, gram, _NEGLIGIBLE * tol * scales)
    losses, gradients, intercepts = found or _on_data(problem, xs)
    values, violations = penalty.measure_rows(lams, xs, gradients)
    gaps = (violations / scales).max(axis=1, initial=0)
    return losses, losses + values, np.where(np.isnan(gaps), np.inf, gaps), intercepts
