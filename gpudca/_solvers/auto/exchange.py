"""Local search among coherent columns, for least squares: it drops, swaps and adds nonzeros.

No descent makes these moves. A coefficient that is spread over like columns, or that sits on the
neighbour of the right one, is a local minimum once the penalty is flat there. As in stepwise
regression, the inverse Hessian on the support gives the gain of every such move with the other
coefficients refitted.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._arrays import Place, like, on_host
from ..._penalties.regularisers.sparse import SparseRegulariser
from ..._problem import Design, Evaluation, SparseProblem
from ..base import Descent

#: Each round makes many moves, so that few are usual.
_MOST_ROUNDS = 30
#: A round must gain this share of the objective, or the search is over.
_LEAST_GAIN = 1e-3
#: A move that promises less than this share of it may be all rounding.
_LEAST_PROMISE = 1e-6
#: Two moves are made together if the partial correlation of their nonzeros is below this.
_INDEPENDENT = 0.3
#: The support's products with the columns that may enter have as many entries as A, within these.
_PRODUCTS = 2**17, 2**22
#: A larger support takes longer to invert than to solve on.
_MOST_NONZEROS = 3000
#: This share is added to the Hessian's diagonal, as the columns may be dependent.
_DAMPING = 1e-10
#: A move is not tried if it has less than this share of its column's curvature.
_FLAT = 1e-7
#: Moves that fail together are tried in halves, up to so many times in a round.
_MOST_TRIALS = 12

Solve = Callable[[SparseProblem, Evaluation], Descent]


def suits(problem: SparseProblem) -> bool:
    penalty = problem.penalty
    is_separable = not (penalty.coupling or penalty.has_groups)
    is_plain = problem.data.quadratic and problem.data.outputs == 1
    return is_plain and is_separable and problem.design.matrix is not None


def search(problem: SparseProblem, now: Evaluation, solve: Solve, only_drops: bool) -> Descent:
    """From a stationary point to a lower one, or the same. Drops read only the support."""
    pool = None
    for _ in range(_MOST_ROUNDS):
        if not 0 < len(support := np.flatnonzero(on_host(now.x))) <= _MOST_NONZEROS:
            break
        if pool is None or not np.isin(support, pool.index).all():
            pool = _Pool(problem.design, support, only_drops)
        before = problem.objective(now)
        if (moved := _moved(problem, now, pool)) is None:
            break
        now = yield from solve(problem, moved)
        if not problem.objective(now) < (1 - _LEAST_GAIN) * before:
            break
    return now


def promised_gains(
    problem: SparseProblem, lams: np.ndarray, xs: np.ndarray, gradients: np.ndarray
) -> np.ndarray:
    """About what a first round would gain, for each target of a batch. All have a row each."""
    pool, found = _Pool(problem.design, np.flatnonzero(xs.any(axis=0)), False), np.zeros(len(xs))
    penalty = problem.penalty.like(xs)
    for row in np.flatnonzero(xs.any(axis=1)):
        moves, inverse = _best_moves(penalty.at(lams[row]), xs[row], gradients[row], pool)
        found[row] = moves.gains[_independent(moves, inverse, 0.0)].sum()
    return found


class _Pool:
    """The columns that may enter, and their products with those of the support."""

    def __init__(self, design: Design, support: np.ndarray, only_drops: bool) -> None:
        self._design, self._rows = design, dict[int, np.ndarray]()
        self.index, self.squares = support, on_host(design.squares)
        room = np.clip(design.operator.entries, *_PRODUCTS) // max(len(support), 1)
        if only_drops or room <= len(support):
            columns = design.operator.columns(Place.of(design.squares).put(support))
            gram = columns.gram(columns, design.weights)
            self._rows = dict(zip(support.tolist(), gram, strict=True))
        elif room >= np.count_nonzero(self.squares):
            self.index = np.flatnonzero(self.squares)
        else:  # those that are most like some nonzero's
            each = (abs(rows).max(axis=0) for rows in design.correlations(support))
            likeness = functools.reduce(np.maximum, each)
            self.index = np.union1d(support, np.argsort(-likeness)[:room])

    def products(self, support: np.ndarray) -> np.ndarray:
        """A row for each nonzero. They are kept for later rounds."""
        if new := [j for j in support.tolist() if j not in self._rows]:
            found = [rows[:, self.index] for rows in self._design.products_with(np.array(new))]
            self._rows |= dict(zip(new, np.concatenate(found), strict=True))
        return np.array([self._rows[j] for j in support.tolist()])


class _Exchanges(NamedTuple):
    """The best move at each nonzero."""

    gains: np.ndarray
    #: Whether that nonzero leaves.
    leaves: np.ndarray
    #: The feature that enters, and about its coefficient; zero if none does.
    entering: np.ndarray
    sizes: np.ndarray


def _best_moves(
    penalty: SparseRegulariser, whole: np.ndarray, gradient: np.ndarray, pool: _Pool
) -> tuple[_Exchanges, np.ndarray]:
    """And the inverse Hessian on the support. `whole` is x, with its zeros."""
    support, index, ridges = np.flatnonzero(whole), pool.index, penalty.ridges + 0 * whole
    x, cross, own = whole[support], pool.products(support), np.searchsorted(index, support)
    squares, rows = (pool.squares + ridges)[index], np.arange(len(support))
    inverse = np.linalg.inv(cross[:, own] + np.diag(ridges[support] + _DAMPING * squares[own]))
    variances, regressions = inverse.diagonal()[:, None], inverse @ cross
    rests = np.maximum(squares - np.einsum("ij,ij->j", cross, regressions), 0) + _DAMPING * squares

    def best_entry(slopes: np.ndarray, curvatures: np.ndarray) -> tuple[np.ndarray, ...]:
        """In each row, along which the loss is a parabola: the gain, the feature and its size."""
        slopes[:, own] = 0
        slopes *= curvatures > _FLAT * squares
        best = (slopes * slopes / curvatures).argmax(axis=1)
        sizes = -slopes[rows, best] / np.broadcast_to(curvatures, slopes.shape)[rows, best]
        sizes = np.clip(sizes, *penalty.restricted(index[best]).box())
        gains = -0.5 * sizes * slopes[rows, best] - penalty.restricted(index[best]).terms(sizes)
        return np.maximum(gains, 0), index[best], sizes * (gains > 0)

    # The refit takes the penalty as linear on the support, so a drop saves only the rest of it.
    saved = penalty.terms(whole)[support] + (gradient + ridges * whole)[support] * x
    dropped = saved - 0.5 * x * x / variances[:, 0]
    slopes = gradient[index] - x[:, None] / variances * regressions
    swaps = best_entry(slopes, rests + regressions * regressions / variances)
    # A feature is added at the nonzero that is most like it.
    nearest = (abs(cross) / np.sqrt(squares[own, None])).argmax(axis=0)
    additions = best_entry(gradient[index] * (nearest == rows[:, None]), rests)

    leaves = dropped + swaps[0] > additions[0]
    gains, entering, sizes = (
        np.where(leaves, *pair) for pair in zip(swaps, additions, strict=True)
    )
    return _Exchanges(gains + dropped * leaves, leaves, entering, sizes), inverse


def _independent(moves: _Exchanges, inverse: np.ndarray, least: float) -> list[int]:
    """The moves that gain most, without those that would disturb a better one."""
    lengths, is_open, chosen = np.sqrt(abs(inverse.diagonal())), moves.gains > least, []
    for k in np.argsort(-moves.gains)[: np.count_nonzero(is_open)]:
        if is_open[k]:
            chosen.append(int(k))
            is_open &= abs(inverse[k]) < _INDEPENDENT * lengths * lengths[k]
            is_open &= (moves.entering != moves.entering[k]) | (moves.sizes == 0)
    return chosen


def _moved(problem: SparseProblem, now: Evaluation, pool: _Pool) -> Evaluation | None:
    """A lower point, by as many of the best moves as can be made together; or None."""
    x, before = on_host(now.x), problem.objective(now)
    support = np.flatnonzero(x)
    moves, inverse = _best_moves(problem.penalty.like(x), x, on_host(now.gradient), pool)
    batches = [_independent(moves, inverse, _LEAST_PROMISE * before)]
    for chosen in itertools.islice(filter(None, batches), _MOST_TRIALS):
        new = x.copy()
        new[support[chosen]] *= ~moves.leaves[chosen]
        np.add.at(new, moves.entering[chosen], moves.sizes[chosen])
        trial = _refitted(problem, now, new, pool)
        if problem.objective(trial) < before:
            return trial
        if half := len(chosen) // 2:
            batches += [chosen[:half], chosen[half:]]
    return None


def _refitted(problem: SparseProblem, now: Evaluation, x: np.ndarray, pool: _Pool) -> Evaluation:
    """A Newton step from x on its support, with the penalty taken as linear.

    It leaves alone the slopes that were there `now`, which dependent columns would magnify.
    """
    moved = problem.evaluate(like(x, now.x))
    if not len(support := np.flatnonzero(x)):
        return moved
    cross, penalty, old = pool.products(support), problem.penalty.like(x), on_host(now.x)
    ridges, hessian = penalty.ridges + 0 * x, cross[:, np.searchsorted(pool.index, support)]
    hessian += np.diag(ridges[support] + _DAMPING * hessian.diagonal())
    slopes = on_host(moved.gradient) + np.where(
        old != 0, -on_host(now.gradient), penalty.gradient(x)
    )
    x[support] -= np.linalg.solve(hessian, slopes[support])
    return problem.evaluate(problem.penalty.feasible(like(x, now.x)))
