"""The slopes and curvatures of a fit's summed loss along its centred columns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Place, ops, to_numpy, working_on
from ..._losses import Squared
from ..._losses.cox import Cox
from ..._operators.base import Operator
from ..._operators.centred import centred
from ..._running.setup.centring import column_sums, spreads
from ..sample import Sample

#: Products and columns are formed for this many entries at a time.
_ENTRIES = 2**22
#: A column depends on others if they leave less than this share of its curvature.
_DEPENDENT = 1e-10

Hessian = Callable[[np.ndarray], np.ndarray]


class Moments(NamedTuple):
    """An entry for each column z, with W the loss's Hessian in the predictor."""

    negative_gradient: np.ndarray  #: minus the slope
    curvatures: np.ndarray  #: zᵀW z; zero for a constant
    row_curvatures: np.ndarray  #: the same with the diagonal of W alone
    own_curvatures: np.ndarray  #: what the intercept and the other selected columns leave of it
    squares: float | None  #: of the residuals, for least squares


def moments(model: Any, sample: Sample, rows: float) -> Moments:
    """The weights are scaled to sum to `rows`."""
    sample, coef, loss = sample.on_all_rows(), model.coef_.reshape(1, -1), model._loss()
    weights, place, is_cox = rows * sample.shares, sample.place, isinstance(loss, Cox)
    z = sample.predictors(0, coef.astype(np.float64), model.intercept_)[0]
    slopes, diagonal, hessian = (_of_cox if is_cox else _of_rows)(
        loss, sample.targets[0], weights, z
    )
    with working_on(place):
        operator = sample.source.operator(place, sample.source.dtype())
        shares = place.put(sample.shares)
        is_used = np.ones(coef.size, bool)
        if model.fit_intercept:
            is_used = to_numpy(spreads(operator, shares)) > 0
            operator = centred(operator, column_sums(operator, shares), shares)
        wide = operator.widened()
        negative_gradient = -to_numpy(wide.rmatvec(place.put(slopes)))
        curvatures = by_rows = is_used * to_numpy(wide.square_sums(place.put(diagonal), None))
        if is_cox:
            curvatures = is_used * _curvatures(operator, hessian)
        has_ones = model.fit_intercept and not is_cox
        own = _left_over(operator, hessian, curvatures, np.flatnonzero(coef), has_ones)
    squares = float(weights @ (z - sample.targets[0]) ** 2) if isinstance(loss, Squared) else None
    return Moments(negative_gradient, curvatures, by_rows, own, squares)


def _of_rows(
    loss: Any, b: np.ndarray, weights: np.ndarray, z: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Hessian]:
    """The gradient in the predictor, the Hessian's diagonal, and its product with some rows."""
    b, z = loss._target(b), np.where(weights > 0, z, 0.0)
    diagonal = weights * loss.curvature(z, b)
    return weights * loss.derivative(z, b), diagonal, lambda vectors: vectors * diagonal


def _of_cox(
    loss: Cox, b: np.ndarray, weights: np.ndarray, z: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Hessian]:
    """The diagonal is Σ π(1 − π), over a row's shares π of the events' whole risk sets."""
    likelihood = loss.bound(b, weights)
    timeline, slopes = likelihood.timeline, likelihood.residual(z[None])[0]
    z = np.where(weights > 0, z - z[weights > 0].max(), 0.0)
    log_sets, (first, last) = likelihood.log_sets(z[None]), timeline.spans

    def summed_shares(power: int) -> np.ndarray:
        running = np.r_[0, np.cumsum(timeline.deaths * np.exp(-power * log_sets))]
        return np.asarray(np.exp(power * z) * (running[last] - running[first]))

    def hessian(vectors: np.ndarray) -> np.ndarray:
        hvs = np.empty(vectors.shape)
        for vector, hv in zip(vectors, hvs, strict=True):
            likelihood.curve(vector[None], hv[None])
        return hvs

    likelihood.freeze(z[None], 0.0)
    return slopes, weights * np.maximum(summed_shares(1) - summed_shares(2), 0.0), hessian


def _columns(operator: Operator, index: np.ndarray) -> np.ndarray:
    if not len(index):
        return np.zeros((0, operator.shape[0]))
    return operator.columns(Place.of(operator.model).put(index)).dense_columns()


def _curvatures(operator: Operator, hessian: Hessian) -> np.ndarray:
    (m, n), found = operator.shape, []
    for index in np.array_split(np.arange(n), min(n, 1 + m * n // _ENTRIES)):
        columns = _columns(operator, index)
        found.append(np.vecdot(columns, hessian(columns)))
    return np.maximum(np.concatenate(found), 0.0)


def _left_over(
    operator: Operator,
    hessian: Hessian,
    curvatures: np.ndarray,
    support: np.ndarray,
    has_ones: bool,
) -> np.ndarray:
    """It takes one product with all columns for each selected one."""
    (m, n), place = operator.shape, Place.of(operator.model)
    basis = np.vstack([_columns(operator, support), np.ones((int(has_ones), m))])
    hvs = hessian(basis)
    lengths = ops.nonzero_or_one(np.sqrt(abs(np.vecdot(basis, hvs))))
    sizes, axes = np.linalg.eigh(basis @ hvs.T / np.outer(lengths, lengths))
    is_kept = sizes > _DEPENDENT
    whitening = axes[:, is_kept] / np.sqrt(sizes[is_kept]) / lengths[:, None]
    left, height, wide = curvatures.copy(), max(1, _ENTRIES // n), operator.widened()
    for top in range(0, whitening.shape[1], height):
        directions = place.put(whitening[:, top : top + height].T @ hvs)
        left -= (to_numpy(wide.rmatmat(directions)) ** 2).sum(axis=0)
    is_dependent = (axes[:, ~is_kept] ** 2).sum(axis=1) > _DEPENDENT**0.5
    own = np.where(is_dependent, 0.0, 1 / ops.nonzero_or_one((whitening**2).sum(axis=1)))
    left[support] = own[: len(support)]
    return np.where(left > _DEPENDENT * curvatures, left, 0.0)
