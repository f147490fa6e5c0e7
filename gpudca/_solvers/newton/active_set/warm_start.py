"""Starts the method on many nonzeros with a factor at hand: LAPACK's, or an earlier solve's."""

import math
from typing import NamedTuple

import numpy as np

from ...._arrays import symmetric
from ..features import Features
from .rounds import ActiveSet

#: The method itself takes in this many variables sooner than LAPACK does.
_FEW = 24
#: LAPACK makes a new factor sooner than it is updated, once this share of the variables has
#: changed.
_CHANGED_SHARE = 0.1
#: A new factor is used only if each column keeps this share of its length after those before it.
_INDEPENDENT = 1e-6


class InverseFactor(NamedTuple):
    """What one solve can hand on to another with the same Hessian. A feature that is gone is −1."""

    features: np.ndarray
    matrix: np.ndarray

    @classmethod
    def of(cls, method: ActiveSet) -> "InverseFactor":
        active, k = method.active, method.active.size
        return cls(active.features[:k], active.factor[:k, :k])


def _factor_for(
    method: ActiveSet, support: np.ndarray, known: InverseFactor | None
) -> InverseFactor:
    loss, capacity = method.loss, len(method.active.factor)
    if known is not None and len(known.features) <= capacity:
        shared = np.count_nonzero(method.x[0, known.features[known.features >= 0]])
        if len(support) + len(known.features) - 2 * shared <= 2 + _CHANGED_SHARE * len(support):
            return known
    if _FEW < len(support) <= capacity:
        columns, lengths = loss.columns[support], method.features.lengths[support]
        gram = columns @ columns.T if loss.has_columns else columns.take(support, axis=1)
        lower = symmetric.cholesky(symmetric.add_diagonal(gram, method.features.ridges[support]))
        if lower is not None and (lower.diagonal() > _INDEPENDENT * lengths).all():
            return InverseFactor(support, symmetric.lower_inverse(lower))
    return InverseFactor(support[:0], np.zeros((0, 0)))


def warm_start(method: ActiveSet, known: InverseFactor | None = None) -> None:
    """`method.restart()`, but sooner."""
    active, x = method.active, method.x[0]
    active.size = active.count = 0
    method.admit(0)
    if not len(support := np.flatnonzero(x)):
        return
    factor, is_outside = _factor_for(method, support, known), x != 0
    is_outside[factor.features[factor.features >= 0]] = False
    features = np.concatenate([factor.features, np.flatnonzero(is_outside)])
    active.size, active.count = len(factor.features), len(features)
    active.features[: active.count] = features
    active.factor[: active.size, : active.size] = factor.matrix
    active.table[: Features.ROWS, : active.count] = method.features.table[:, features]
    active.x[: active.count] = np.where(features >= 0, x[features], 0.0)
    active.excluded[support] = math.inf
