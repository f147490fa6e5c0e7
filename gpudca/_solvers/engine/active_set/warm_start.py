"""Starts the method on many nonzeros with a factor at hand: LAPACK's, or an earlier solve's."""

import math
from typing import NamedTuple

import numpy as np

from ...._arrays import symmetric
from ..features import Features
from .rounds import ActiveSet

#: The method itself takes in this many slots sooner than LAPACK does.
_FEW = 24
#: LAPACK makes a new factor sooner than it is updated, once this share of the slots has changed.
_CHANGED_SHARE = 0.1
#: A new factor is used only if each column keeps this share of its length after those before it.
_INDEPENDENT = 1e-6


class Factor(NamedTuple):
    """What one solve can hand on to another with the same Hessian. A feature that is gone is −1."""

    features: np.ndarray
    matrix: np.ndarray

    @classmethod
    def of(cls, method: ActiveSet) -> "Factor":
        slots, k = method.slots, method.slots.size
        return cls(slots.features[:k], slots.factor[:k, :k])


def _factor_for(method: ActiveSet, support: np.ndarray, known: Factor | None) -> Factor:
    loss, capacity = method.loss, len(method.slots.factor)
    if known is not None and len(known.features) <= capacity:
        shared = np.count_nonzero(method.x[0, known.features[known.features >= 0]])
        if len(support) + len(known.features) - 2 * shared <= 2 + _CHANGED_SHARE * len(support):
            return known
    if _FEW < len(support) <= capacity:
        lines, lengths = loss.lines[support], method.features.lengths[support]
        gram = lines @ lines.T if loss.has_columns else lines.take(support, axis=1)
        lower = symmetric.cholesky(symmetric.add_diagonal(gram, method.features.ridges[support]))
        if lower is not None and (lower.diagonal() > _INDEPENDENT * lengths).all():
            return Factor(support, symmetric.lower_inverse(lower))
    return Factor(support[:0], np.zeros((0, 0)))


def warm_start(method: ActiveSet, known: Factor | None = None) -> None:
    """`method.restart()`, but sooner."""
    slots, x = method.slots, method.x[0]
    slots.size = slots.count = 0
    method.admit(0)
    if not len(support := np.flatnonzero(x)):
        return
    factor, is_outside = _factor_for(method, support, known), x != 0
    is_outside[factor.features[factor.features >= 0]] = False
    features = np.concatenate([factor.features, np.flatnonzero(is_outside)])
    slots.size, slots.count = len(factor.features), len(features)
    slots.features[: slots.count] = features
    slots.factor[: slots.size, : slots.size] = factor.matrix
    slots.table[: Features.ROWS, : slots.count] = method.features.table[:, features]
    slots.x[: slots.count] = np.where(features >= 0, x[features], 0.0)
    slots.barred[support] = math.inf
