"""A better minimum among nearly collinear columns, which no descent would reach."""

import numpy as np

from ..._arrays import ops, symmetric
from ..._penalties.sparse_regulariser import SparseRegulariser
from . import tuning


def add_collinear_column(
    penalty: SparseRegulariser, hessian: np.ndarray, x: np.ndarray, gradient: np.ndarray
) -> np.ndarray | None:
    """The stationary `x` with one more feature and the others refitted, if that is lower.

    Such a feature has a small gradient, yet a large coefficient that the others cancel can gain
    much, and a concave penalty charges little for size.
    """
    support, ridge = np.flatnonzero(x), penalty.ridge
    if penalty.coupling or penalty.positive or not len(support):
        return None
    ridged = symmetric.add_diagonal(hessian, ridge) if ridge else hessian
    cross, diagonal = ridged[support], ridged.diagonal()
    paired = cross**2 > tuning.PAIRED * np.outer(diagonal[support], diagonal)
    if not (paired & (x == 0)).any():
        return None
    if (factor := symmetric.cholesky(cross[:, support])) is None:
        return None
    explained = np.linalg.solve(factor, cross)
    unexplained = diagonal - (explained**2).sum(axis=0)
    usable = (x == 0) & (unexplained < tuning.COLLINEAR * diagonal)
    usable &= unexplained > ops.epsilon(x.dtype) ** 0.5 * diagonal
    if not usable.any():
        return None
    size = np.where(usable, -gradient / unexplained, 0.0)
    j = np.argmin(0.5 * size * (gradient - ridge * size) + penalty.terms(size))
    d = -size[j] * ops.scatter(np.linalg.solve(factor.T, explained[:, j]), support, len(x))
    d[j] = size[j]
    after = d @ (gradient + 0.5 * (hessian @ d)) + penalty.value(x + d)
    return x + d if after < (1 - tuning.LEAST_GAIN) * penalty.value(x) else None
