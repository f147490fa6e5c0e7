"""Finds a direction along which the loss only falls and the penalty stays as it is.

A fit with one has no finite minimiser: its gradient is small only because it has gone far. The
direction may use the intercepts, and the features on which the penalty is flat. Each likelihood
says which directions it allows by linear inequalities, so one test serves every loss.
"""

import math
from typing import Any

import numpy as np

from ..._arrays import Place, like, ops, to_numpy
from ..._arrays.lazy import lazy
from ..._losses.likelihood import Likelihood
from ..._operators.base import Operator
from ..._problem import Problem

#: A slope below this share of the threshold is flat; a margin below it, of the largest, is zero.
_ROUNDING = 1e-9
#: A penalty of unknown form is flat if it grows by at most _LEVEL between these multiples of x.
_FAR_OUT, _LEVEL = (1e4, 1e6), 1.01
#: Along such a direction Newton's step moves the predictors by about one, however far out it is
#: taken. So a step below this shows that there is none.
_SETTLED = 0.05
#: The penalised features hold a fit away from the least loss, which takes a few steps to reach.
_NEWTON_STEPS, _HALVINGS = 8, 10
#: Directions are formed for so many entries at a time. Combinations of them are searched only if
#: they are at most so many.
_ENTRIES, _MOST_COMBINED = 2**23, 1000
#: The linear program cannot be interrupted, and may take hours. So it is tried only up to so many
#: entries, and given up after it has read about so many: a few seconds.
_PROGRAM_ENTRIES, _PROGRAM_READS = 2**20, 2**29


class SeparationTest:
    """For one set of data. It remembers which sets of variables have been found harmless."""

    def __init__(self, problem: Problem[Any]) -> None:
        self._problem, self._harmless = problem, np.zeros(0, np.int64)
        self._has_looked = False

    @lazy
    def _likelihood(self) -> Likelihood:
        return self._problem.data.host_likelihood()

    @lazy
    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        return self._likelihood.orderings()

    def find(self, problem: Problem[Any], x: np.ndarray, z: np.ndarray) -> np.ndarray | None:
        """The variables of such a direction, if there is one. `z` is the whole predictor at x."""
        free = _flat_variables(problem, x)
        up, down = _open_sides(problem, free)
        is_held = len(free) < np.count_nonzero(x) or not np.where(x[free] > 0, up, down).all()
        may_grow = not problem.largest(float(is_held))
        if self._has_looked and np.isin(free, self._harmless).all():
            return None
        found = self._search(problem, free, may_grow, z)
        if found is None:
            self._harmless, self._has_looked = free, True
        return found

    def _margins(self, directions: np.ndarray) -> np.ndarray:
        """Of each direction of the predictor, on each of the likelihood's inequalities."""
        flat, (high, low) = directions.reshape(-1, math.prod(directions.shape[1:])), self._pairs
        padded = np.c_[flat, np.zeros(len(flat))]
        return padded[:, high] - padded[:, low]

    def _over_rows(self, counts: list[float]) -> list[float]:
        """With split columns, each process searches among its own, and waits for no other."""
        data = self._problem.data
        return counts if data.ranks.splits_columns else data.read(counts)

    def _is_ray(self, margins: np.ndarray) -> bool:
        """Over the rows of all processes."""
        noise = _ROUNDING * abs(margins).max(initial=0.0)
        counts = [float((margins < -noise).sum()), float((margins > noise).sum())]
        rises, falls = self._over_rows(counts)
        return falls > 0 and not rises

    def _has_endless_intercept(self, outputs: int, rows: int) -> bool:
        """Whether some output is only ever on one side of its inequalities with others."""
        high, low = (side // rows for side in self._pairs)
        counts = [
            np.bincount(side[high != low] + 1, minlength=outputs + 1)[1:] for side in (high, low)
        ]
        totals = np.array(self._over_rows(np.ravel(counts).astype(float).tolist()))
        above, below = totals.reshape(2, -1) > 0
        return bool((above != below).any())

    def _search(
        self, problem: Problem[Any], free: np.ndarray, may_grow: bool, z: np.ndarray
    ) -> np.ndarray | None:
        """`may_grow` says whether x itself is a direction in those variables."""
        data, (up, down) = problem.data, _open_sides(problem, free)
        if data.fits_intercepts and self._has_endless_intercept(*z.shape):
            return free[:0]
        if not len(free):
            return None
        if may_grow and self._is_ray(self._margins((z - data.host_offset())[None])):
            return free
        if (
            data.ranks.size > 1 and not data.ranks.splits_columns
        ):  # no process has the rows for more
            return None

        columns = problem.operator.own_columns.columns(Place.of(problem.squares).put(free))
        if (runs := self._runs_alone(columns, z.shape, data.fits_intercepts, up, down)).any():
            return free[runs]
        entries = len(free) * max(len(self._pairs[0]), z.size)
        if len(free) > _MOST_COMBINED or entries > _PROGRAM_ENTRIES:
            return None
        directions = columns.dense_columns().reshape(-1, *z.shape)
        shifts = np.eye(len(z))[: len(z) * data.fits_intercepts, :, None].repeat(z.shape[1], axis=2)
        directions = np.concatenate([directions, shifts])
        margins = self._margins(directions)
        if self._has_settled(z, directions, margins):
            return None
        both = np.ones(len(shifts), bool)
        ray = _sparsest_ray(margins, np.r_[up, both], np.r_[down, both])
        return None if ray is None else free[ray[: len(free)] != 0]

    def _runs_alone(
        self, columns: Operator, shape: Any, may_shift: bool, up: np.ndarray, down: np.ndarray
    ) -> np.ndarray:
        """With intercepts, a column is taken from its usual value: a rare flag, from zero."""
        extremes, is_dense = np.zeros((2, columns.shape[1])), np.ones(columns.shape[1], bool)
        if (sparse := columns.sparse_columns()) is not None and len(self._pairs[0]):
            is_dense = 2 * np.diff(sparse.indptr) >= shape[1]  # the usual value of another is zero
            margins = sparse @ self._differences(sparse.shape[1])
            extremes[:] = [way(axis=1).toarray().ravel() for way in (margins.min, margins.max)]
        dense, height = np.flatnonzero(is_dense), max(1, _ENTRIES // math.prod(shape))
        for some in (dense[top : top + height] for top in range(0, len(dense), height)):
            own = columns.columns(Place.of(columns.model).put(some))
            directions = own.dense_columns().reshape(-1, *shape)
            if may_shift:
                directions = directions - self._usual(directions)
            margins = self._margins(directions)
            extremes[:, some] = margins.min(axis=1, initial=0.0), margins.max(axis=1, initial=0.0)
        least, most = np.minimum(extremes[0], 0), np.maximum(extremes[1], 0)
        return (up & (-least < _ROUNDING * most)) | (down & (most < -_ROUNDING * least))

    def _usual(self, directions: np.ndarray) -> np.ndarray:
        """The median over the rows that have weight."""
        has_weight = self._problem.data.host_weights() > 0
        return np.median(directions[:, :, has_weight], axis=2, keepdims=True)

    def _differences(self, size: int) -> Any:
        """The sparse matrix that takes directions to their margins."""
        import scipy.sparse

        places, count = np.concatenate(self._pairs), len(self._pairs[0])
        signs, own, is_used = np.repeat([1.0, -1.0], count), np.tile(range(count), 2), places >= 0
        entries = signs[is_used], (places[is_used], own[is_used])
        return scipy.sparse.csr_array(entries, (size, count))

    def _has_settled(self, z: np.ndarray, directions: np.ndarray, margins: np.ndarray) -> bool:
        """Whether Newton's steps become short. A curvature lost in rounding shows nothing."""
        lengths = ops.nonzero_or_one(np.linalg.norm(margins, axis=1))
        sizes, basis = np.linalg.eigh(margins @ margins.T / np.outer(lengths, lengths))
        if not (is_kept := sizes > _ROUNDING * sizes[-1]).any():
            return True
        basis = basis[:, is_kept] / np.sqrt(sizes[is_kept]) / lengths[:, None]
        flat = basis.T @ directions.reshape(len(directions), -1)
        for _ in range(_NEWTON_STEPS):
            hessian = self._likelihood.gram(z, flat.reshape(-1, *z.shape), 0.0)
            if not np.isfinite(hessian).all():
                return False
            curvatures, axes = np.linalg.eigh(hessian)
            if not curvatures[0] > _ROUNDING * max(curvatures[-1], _ROUNDING):
                return False
            slopes = flat @ self._likelihood.residual(z).ravel()
            step = (axes @ (axes.T @ slopes / curvatures) @ flat).reshape(z.shape)
            if abs(step).max() < _SETTLED:
                return True
            value, shares = self._likelihood.value(z), 0.5 ** np.arange(_HALVINGS)
            z = next(
                (z - t * step for t in shares if self._likelihood.value(z - t * step) < value), z
            )
        return False


def _flat_variables(problem: Problem[Any], x: np.ndarray) -> np.ndarray:
    penalty, support = problem.penalty, np.flatnonzero(x)
    if penalty.ridge:
        return support[:0]
    if not problem.is_sparse:
        far, farther = (like(factor * x, problem.operator.model) for factor in _FAR_OUT)
        values = problem.read(penalty.value(far), penalty.value(farther))
        return support if values[1] <= _LEVEL * values[0] < math.inf else support[:0]
    own = problem.penalty.like(x)
    is_flat = np.zeros(len(x), bool) | (own.thresholds == 0)
    if own.is_concave:
        slopes = own.magnitudes(np.where(x != 0, own.gradient(x), 0.0))
        is_flat |= (x != 0) & (slopes <= _ROUNDING * own.thresholds)
    return np.flatnonzero(is_flat & (own.ridges == 0) & (to_numpy(problem.squares) > 0))


def _open_sides(problem: Problem[Any], free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each may rise without limit, and fall."""
    low, high = -math.inf, math.inf
    if problem.is_sparse:
        low, high = problem.penalty.like(np.zeros(0)).box()
    size = problem.operator.shape[1]
    up, down = (np.isinf(np.broadcast_to(side, size)[free]) for side in (high, low))
    return up, down


def _sparsest_ray(margins: np.ndarray, up: np.ndarray, down: np.ndarray) -> np.ndarray | None:
    """The combination of least ℓ1 norm with no negative margin and a positive sum, if any."""
    from scipy.optimize import linprog

    margins = margins / ops.nonzero_or_one(abs(margins).max(axis=1, keepdims=True))
    signed = np.concatenate([margins, -margins]).T  # a variable for each way
    limits: Any = [(0, None if is_open else 0) for is_open in np.r_[up, down]]
    rows, sides = -np.r_[signed, signed.sum(axis=0)[None]], -np.r_[np.zeros(len(signed)), 1.0]
    effort = {"maxiter": _PROGRAM_READS // margins.size, "presolve": False}
    found = linprog(np.ones(len(limits)), rows, sides * len(signed), bounds=limits, options=effort)
    if found.status:
        return None
    ray = np.subtract(*found.x.reshape(2, -1))
    return ray * (abs(ray) > math.sqrt(_ROUNDING) * abs(ray).max())
