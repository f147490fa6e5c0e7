"""The active-set method as its callers see it: NumPy arrays in, and NumPy arrays out."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import symmetric
from ..._penalties.sparse_regulariser import SparseRegulariser
from . import records
from .records import COUNT, IDLE, SIZE, STAGE, ActiveSet, Penalty, Quadratic, Stages
from .rounds import IDLE_TO_FAIL, follow

#: A call returns after about this many multiply-adds, so that Ctrl-C and `max_time` are noticed.
_WORK_PER_CALL = 2e8
#: Only rounding makes a stage go on for more rounds than this.
MOST_ROUNDS = 300
#: LAPACK makes a new factor sooner than it is updated, once this share of the slots has changed.
_CHANGED_SHARE = 0.1
#: A new factor is used only if each column keeps this share of its length after those before it.
_INDEPENDENT = 1e-6


class Factor(NamedTuple):
    """What one solve can hand on to another with the same Hessian."""

    features: np.ndarray
    matrix: np.ndarray


class Solver:
    """It holds one quadratic and one x, and takes them through stages."""

    #: The compiled twin replaces these three. It takes in this many slots sooner than LAPACK does.
    _few = 2
    _follow: Callable[..., None] = staticmethod(follow)

    @staticmethod
    def _formulas(penalty: SparseRegulariser) -> Any:
        return penalty

    def __init__(
        self, loss: Quadratic, x: np.ndarray, capacity: int, known: Factor | None = None
    ) -> None:
        """`capacity` limits the nonzeros. A feature of `known` that is gone is given as −1."""
        n, rows = loss.lines.shape
        support = np.flatnonzero(x)
        known = _starting_factor(loss, x, support, known, capacity, self._few)
        size, outside = len(known.features), x != 0
        outside[known.features[known.features >= 0]] = False
        features = np.concatenate([known.features, np.flatnonzero(outside)])
        count, room = len(features), n + size + 2
        self.loss = loss
        self._active = active = ActiveSet(
            counts=np.array([size, count, 0, 0, 0]),
            features=np.zeros(room, np.int64),
            slots=np.zeros((records.ROWS, room)),
            factor=np.empty((max(capacity, size),) * 2),
            residual=np.empty(rows),
            barred=np.where(loss.lengths > 0, 0.0, math.inf),
            candidates=np.empty(n, np.int64),
            order=np.arange(n),
            spare=np.empty((4, n)),
            spare_residual=np.empty(rows),
        )
        active.features[:count], active.factor[:size, :size] = features, known.matrix
        active.slots[records.X, :count] = np.where(features >= 0, x[features], 0.0)
        active.slots[records.LENGTH, :count] = loss.lengths[features]
        active.barred[support] = math.inf

    def begin(
        self,
        penalty: SparseRegulariser,
        settings: np.ndarray,
        thresholds: np.ndarray | float,
        scales: np.ndarray | float,
        bases: np.ndarray | None = None,
    ) -> None:
        """The arguments are as in `Stages`. Without `bases`, `settings` ends before PROBLEM."""
        if bases is None:
            bases, given = self.loss.base[None], settings
            settings = np.full((len(given), given.shape[1] + 1), -1.0)
            settings[:, :-1] = given
        active, n, count = self._active, len(self.loss.lengths), len(settings)
        features, (low, high) = np.empty((3, n)), penalty.box()
        features[0] = 1.0 if penalty.weights is None else penalty.weights
        features[1], features[2] = low, high
        may_jump = penalty.is_plain and not (penalty.coupling or penalty.positive)
        weights, lows, highs = features
        formulas, free_count = self._formulas(penalty), penalty.free_count
        self._penalty = Penalty(formulas, weights, lows, highs, free_count, may_jump)
        tables, rounds = np.zeros((3, count, n)), np.zeros(count, np.int64)
        tables[0], tables[1] = thresholds, scales
        self.stages = Stages(settings, tables[0], tables[1], tables[2], rounds, bases)
        active.counts[STAGE] = active.counts[IDLE] = 0
        slots = slice(active.counts[COUNT])
        rows = [records.WEIGHT, records.LOW, records.HIGH]
        active.slots[rows, slots] = features[:, active.features[slots]]

    @property
    def solved(self) -> int:
        """How many stages are."""
        return int(self._active.counts[STAGE])

    @property
    def goes_on(self) -> bool:
        """False once all stages are solved, or one has failed."""
        rounds, is_idle = self.stages.rounds, self._active.counts[IDLE] >= IDLE_TO_FAIL
        return self.solved < len(rounds) and not is_idle and rounds[self.solved] < MOST_ROUNDS

    def advance(self, most: int, most_in_stage: int = MOST_ROUNDS) -> int:
        """Do up to `most` rounds, and return how many."""
        if not self.goes_on:
            return 0
        before = self.stages.rounds.sum()
        self._follow(*self.arguments(most, most_in_stage))
        return int(self.stages.rounds.sum() - before)

    def arguments(self, most: int, most_in_stage: int) -> tuple[Any, ...]:
        """Those of `follow`."""
        active, size = self._active, len(self._active.factor)
        steps = 1 + int(_WORK_PER_CALL / (size * (size + len(active.residual))))
        return self.loss, self._penalty, self.stages, active, (most, steps, most_in_stage)

    @property
    def x(self) -> np.ndarray:
        active, x = self._active, np.zeros(len(self.loss.lengths))
        slots = slice(active.counts[COUNT])
        np.add.at(x, active.features[slots], active.slots[records.X, slots])
        return x

    @property
    def factor(self) -> Factor:
        size = self._active.counts[SIZE]
        return Factor(self._active.features[:size], self._active.factor[:size, :size])


def _starting_factor(
    loss: Quadratic,
    x: np.ndarray,
    support: np.ndarray,
    known: Factor | None,
    capacity: int,
    few: int,
) -> Factor:
    if known is not None:
        shared = np.count_nonzero(x[known.features[known.features >= 0]])
        if len(support) + len(known.features) - 2 * shared <= 2 + _CHANGED_SHARE * len(support):
            return known
    if few < len(support) <= capacity:
        lines = loss.lines[support]
        gram = lines.take(support, axis=1) if loss.is_gram else lines @ lines.T
        lower = symmetric.cholesky(symmetric.add_diagonal(gram, loss.ridge))
        if lower is not None and (lower.diagonal() > _INDEPENDENT * loss.lengths[support]).all():
            return Factor(support, symmetric.lower_inverse(lower))
    return Factor(support[:0], np.zeros((0, 0)))


def quadratic(
    lines: np.ndarray, is_gram: bool, base: np.ndarray, ridge: float, is_exact: bool
) -> Quadratic:
    squares = lines.diagonal() if is_gram else np.einsum("ij,ij->i", lines, lines)
    lengths = np.where(squares > 0, np.sqrt(np.abs(squares) + ridge), 0.0)
    return Quadratic(np.ascontiguousarray(lines), is_gram, base, lengths, ridge, is_exact)
