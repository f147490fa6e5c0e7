"""The search for a lower minimum than the one that continuation has found.

Among coherent columns, continuation commits early to the wrong one of several, which the ℓ1 fit
does not. Or it spreads one true coefficient over a run of them: each holds too little for the
concave part to favour it, but together they show where the coefficient belongs.
"""

import math

import numpy as np

from ..._arrays import Array, like, on_host, ops, to_numpy
from ..._operators.base import precise
from ..._problem import Evaluation, SparseProblem
from ..base import Answers, Descent, State, TargetRows
from . import exchange, tuning


def is_coherent(problem: SparseProblem, gradient: Array) -> bool:
    """Correlated columns have similar gradients, so the few with the largest tell."""
    slopes = abs(gradient) / ops.nonzero_or_one(problem.squares) ** 0.5
    share = problem.design.correlated_share(slopes, tuning.COHERENCE_SAMPLE, tuning.ALIKE)
    return share >= tuning.COHERENT_SHARE


def has_rivals(problem: SparseProblem, now: Evaluation) -> bool:
    """Whether many nonzeros have a column like their own that is not just a copy of it.

    A few repeated columns can fill the sample of `is_coherent`, and yet repay no more starts.
    """
    support = np.flatnonzero(to_numpy(now.x))
    if problem.design.matrix is None or problem.data.outputs > 1 or not len(support):
        return True
    sample = support[:: -(-len(support) // tuning.COHERENCE_SAMPLE)]
    copy = 1 - max(tuning.COPY, 8 * problem.design.rounding)
    squares = (rows * rows for rows in problem.design.correlations(sample))
    count = sum(((v > tuning.ALIKE) & (v < copy)).any(axis=1).sum() for v in squares)
    return bool(count >= tuning.COHERENT_SHARE * len(sample))


def lowest(
    problem: SparseProblem,
    first: Evaluation,
    start: Evaluation,
    solve: exchange.Solve,
    is_cheap: bool,
) -> Descent:
    """The lowest of `first` and the minima from up to two more starts.

    The third start takes several solves, so it is tried only where a solve `is_cheap`.
    """
    second = yield from behind(first, _from_l1(problem, start, solve))
    best, other = sorted((first, second), key=problem.objective)
    if math.isclose(*map(problem.objective, (best, other)), rel_tol=tuning.DIFFERENT_MINIMA):
        return best
    if not (is_cheap and problem.data.quadratic) or problem.penalty.has_groups:
        return best
    third = yield from behind(best, _from_reweighted_l1(problem, first, solve))
    return min(best, third, key=problem.objective)


def _from_l1(problem: SparseProblem, start: Evaluation, solve: exchange.Solve) -> Descent:
    convex = yield from solve(problem.with_penalty(problem.penalty.as_l1()), start)
    return (yield from solve(problem, convex))


def _from_reweighted_l1(
    problem: SparseProblem, first: Evaluation, solve: exchange.Solve
) -> Descent:
    now = first
    for _ in range(tuning.REWEIGHTINGS):
        if (lighter := _reweighted(problem, now.x)) is None:
            break
        now = yield from solve(lighter, now)
    return first if now is first else (yield from solve(problem, now))


def _reweighted(problem: SparseProblem, x: Array) -> SparseProblem | None:
    """ℓ1 with lower weights on the columns that are correlated with large coefficients of x.

    None if x is zero.
    """
    if not len(support := np.flatnonzero(to_numpy(x))):
        return None
    correlations = np.concatenate([*problem.design.correlations(support)])
    mass = abs(to_numpy(problem.design.lengths * x)[support] @ (correlations * abs(correlations)))
    factors = 1 - tuning.LIGHTENING * mass / mass.max()
    return problem.with_penalty(problem.penalty.as_l1(like(factors, x)))


def behind(best: Evaluation, attempt: Descent) -> Descent:
    """If the driver stops meanwhile, it gets `best`."""
    try:
        while True:
            state = next(attempt)
            yield State.at(best, math.inf, iterations=state.iterations, route=state.route)
    except StopIteration as end:
        return end.value


def lower_of(problem: SparseProblem, rows: TargetRows, first: Answers, second: Answers) -> Answers:
    """For each target, the answer with the lower objective, and whether a search may gain much."""
    (one, gradients), (other, others) = (_measured(problem, rows, v.xs) for v in (first, second))
    is_second, gains = other < one, abs(other - one)
    if exchange.suits(problem):
        lower = np.where(is_second[:, None], (second.xs, others), (first.xs, gradients))
        gains = np.maximum(gains, exchange.promised_gains(problem, rows.lams, *lower))
    is_unsure = gains > tuning.WORTH_A_SEARCH * abs(one)
    chosen = np.arange(len(is_second)) + len(is_second) * is_second
    counts, iterates = np.concatenate([first.iterations, second.iterations]), None
    if first.iterates and second.iterates:
        ends = np.cumsum(counts)
        steps = np.concatenate([np.arange(ends[row] - counts[row], ends[row]) for row in chosen])
        points, shifts = map(np.concatenate, zip(first.iterates, second.iterates, strict=True))
        iterates = points[steps], shifts[steps]
    xs = np.concatenate([first.xs, second.xs])
    intercepts = np.concatenate([first.intercepts, second.intercepts])
    return Answers(xs[chosen], intercepts[chosen], counts[chosen], iterates, None, is_unsure)


def _measured(
    problem: SparseProblem, rows: TargetRows, xs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The objective of each row, and the gradient of its loss."""
    xp, operator = ops.namespace(rows.targets), precise(problem.operator)
    zs, data = operator.matmat(like(xs, rows.targets)), rows.data_term(problem.data)
    terms, residuals = (way(xp.reshape(zs, (-1,))) for way in (data.terms, data.residual))
    losses = to_numpy(xp.sum(xp.reshape(ops.widen(terms), zs.shape), axis=1))
    gradients = on_host(operator.rmatmat(xp.reshape(residuals, zs.shape)))
    return losses + problem.penalty.like(xs).measure_rows(rows.lams, xs, 0 * xs)[0], gradients


def escape(problem: SparseProblem, now: Evaluation, tol: float) -> Evaluation | None:
    """A better point that uses coefficients the penalty gives away, if there is one.

    ℓ1−ℓ2 charges nothing for the first nonzero, nor trimmed ℓ1 for the first k, yet the
    subgradient at zero does not show it.
    """
    penalty, xp, x = problem.penalty, ops.namespace(now.x), now.x
    if not penalty.free_count or not (count := int(problem.read(penalty.unused_free_count(x))[0])):
        return None
    descent = -now.gradient * ops.cast((x == 0) & (problem.squares > 0), x.dtype)
    curvature = ops.nonzero_or_one(problem.data.curvature_bound * problem.squares + penalty.ridges)
    descent = penalty.feasible(descent / curvature) * curvature
    index = penalty.penalty._top(ops.modulus_squared(descent) / curvature, count)
    direction = ops.scatter(ops.take(descent / curvature, index), index, x.shape[0])

    # Under a huge λ every gradient is within tolerance, so measure it against the data too.
    scale = ops.at_most(problem.scale + 0 * curvature, problem.gradient_scale)
    strength = problem.largest(xp.max(xp.abs(direction) * curvature / scale))
    if strength <= max(tol, ops.epsilon(x.dtype) ** 0.5):
        return None
    before = problem.objective(now)
    for halvings in range(tuning.ESCAPE_HALVINGS):
        trial = problem.evaluate(penalty.feasible(x + 0.5**halvings * direction), now.intercept)
        if problem.objective(trial) < before - 4 * ops.epsilon(x.dtype) * abs(before):
            return trial
    return None
