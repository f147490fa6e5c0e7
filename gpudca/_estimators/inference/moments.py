"""The slopes and curvatures of a fit's summed loss along its centred columns."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from ..._arrays import ops, to_numpy, working_on
from ..._losses import Poisson, Squared
from ..._losses.cox import Cox
from ..._operators.centred import centred
from ..._running.setup.centring import column_sums, spreads
from ..sample import Sample
from .adjustment import DEPENDENT, Adjustment, Clusters, column_blocks
from .derivatives import Derivatives

#: Counts are overdispersed if Poisson's would vary as much only with this probability.
_BEYOND_CHANCE = 0.01


class Moments(NamedTuple):
    """An entry for each column z, with W the loss's Hessian in the predictor."""

    negative_gradient: np.ndarray  #: minus the slope
    curvatures: np.ndarray  #: zᵀW z; zero for a constant
    row_curvatures: np.ndarray  #: the same with the diagonal of W alone
    own_curvatures: np.ndarray  #: what the intercept and the other selected columns leave of it
    squares: float | None  #: of the residuals, for least squares
    #: The sandwich variance of the slope along what is left, over its curvature; if there is one.
    dispersions: np.ndarray | None


def moments(
    model: Any, sample: Sample, rows: float, clusters: Clusters, is_robust: bool
) -> Moments:
    """The weights are scaled to sum to `rows`. Overdispersed counts make it robust in any case."""
    clusters = on_all_rows(clusters, sample)
    sample, coef, loss = sample.on_all_rows(), model.coef_.reshape(1, -1), model._loss()
    weights, place, is_cox = rows * sample.shares, sample.place, isinstance(loss, Cox)
    z = sample.predictors(0, coef.astype(np.float64), model.intercept_)[0]
    derivatives, dispersions = Derivatives.of(loss, sample.targets[0], weights, z), None
    squares = float(weights @ (z - sample.targets[0]) ** 2) if isinstance(loss, Squared) else None
    with working_on(place):
        operator = sample.source.operator(place, sample.source.dtype())
        shares = place.put(sample.shares)
        is_used = np.ones(coef.size, bool)
        if model.fit_intercept:
            is_used = to_numpy(spreads(operator, shares)) > 0
            shares = place.put(derivatives.typical_shares())
            operator = centred(operator, column_sums(operator, shares), shares)
        wide = operator.widened()
        negative_gradient = -to_numpy(wide.rmatvec(place.put(derivatives.slopes)))
        by_rows = is_used * to_numpy(wide.square_sums(place.put(derivatives.diagonal), None))
        curvatures = by_rows
        if is_cox:
            each = [np.vecdot(v, derivatives.hessian(v)) for _, v in column_blocks(operator)]
            curvatures = np.concatenate(each)  # a column may be constant within each risk set
            curvatures = is_used * np.where(curvatures > DEPENDENT * by_rows, curvatures, 0.0)
        has_ones = model.fit_intercept and not is_cox
        adjustment = Adjustment(operator, np.flatnonzero(coef), has_ones, derivatives)
        own = adjustment.curvatures(curvatures)
        if is_robust or (isinstance(loss, Poisson) and _is_overdispersed(derivatives, adjustment)):
            noise = 1.0 if squares is None else squares / max(rows - adjustment.rank, 1)
            sandwiches = adjustment.moments(clusters, noise)[2] * (own > 0)
            dispersions = ops.nonzero_or_one(sandwiches) / ops.nonzero_or_one(own)
    return Moments(negative_gradient, curvatures, by_rows, own, squares, dispersions)


def on_all_rows(clusters: Clusters, sample: Sample) -> Clusters:
    """Like `Sample.on_all_rows`."""
    return clusters if sample.picked is None else clusters.rows(sample.places_of_all_rows())


def _is_overdispersed(derivatives: Derivatives, adjustment: Adjustment) -> bool:
    """By Pearson's statistic."""
    used = derivatives.diagonal > 0
    pearson = (derivatives.slopes[used] ** 2 / derivatives.diagonal[used]).sum()
    freedom = max(derivatives.weights.sum() - adjustment.rank, 1)
    return bool(chdtrc(freedom, pearson) < _BEYOND_CHANCE)
