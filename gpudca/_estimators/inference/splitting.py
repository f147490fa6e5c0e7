"""Intervals by splitting and smoothing: select on one half of the rows, and refit on the other."""

import contextlib
import copy
import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from ..._arrays import ops, restoring, to_numpy
from ..._losses import Squared
from ..._losses.cox import Cox
from ..._penalties import L1
from ..._running.calls.path import first_lam, trace, unpenalised_fit
from ..._running.calls.solve import solve_one
from ..._running.job import Ending, Job
from ..._running.setup.posing import with_penalty
from ..baseline import EVENT, STRATUM
from ..sample import Sample
from .adjustment import Adjustment, Clusters
from .derivatives import Derivatives
from .moments import on_all_rows

#: Each half of a split selects for the other, so there are twice as many refits.
_SPLITS = 15
#: A half selects at most one feature for so many of its rows, and at most so many in all.
_ROWS_PER_FEATURE, _MOST_FEATURES = 5, 500
#: Its path falls by this factor in each step, to this share of the first strength.
_STEP, _LAST = 0.85, 0.01
#: That path only selects, so it need not be solved closely.
_TOL = 0.01
#: A normal prior of this spread on each standardised coefficient keeps a likelihood's refit finite.
_PRIOR = 2.5
#: The variance of the mean is at least this share of that from one split.
_LEAST_VARIANCE = 0.8
#: A feature gets an interval if at least this share of the splits can tell it from the others.
_LEAST_KNOWN = 0.5
#: A half needs so many rows, groups, events, or rows of each class.
_FEWEST = 3
#: Strata of up to so many rows on average would lose most of their comparisons in a half.
_MATCHED_SET = 10


@dataclasses.dataclass(frozen=True)
class _Half:
    model: Any
    sample: Sample
    clusters: Clusters | None
    #: How many rows its weights count for.
    rows: float
    job: Job
    scale: np.ndarray

    def selected(self, unpenalised: int, most: int) -> np.ndarray:
        start = unpenalised_fit(self.job)
        grid = first_lam(self.job, start) * _STEP ** np.arange(math.log(_LAST, _STEP))
        path = trace(self.job.with_options(tol=_TOL), start, grid, Ending(unpenalised + most))
        return np.flatnonzero(to_numpy(path.xs[-1, ...]))

    def refit(self, selected: np.ndarray) -> np.ndarray:
        """Each feature's estimate and variance, when it is added to the `selected` ones.

        It is added by one Newton step, so one factorisation serves all.
        """
        loss, sample = self.model._loss(), self.sample.on_all_rows()
        weights, is_squared = np.full(len(self.scale), np.inf), isinstance(loss, Squared)
        weights[selected] = 0.0
        ridge = 0.0 if is_squared else 1 / (_PRIOR**2 * self.rows)
        job = dataclasses.replace(
            self.job, inputs=dataclasses.replace(self.job.inputs, ridge=ridge)
        )
        fit = solve_one(with_penalty(job, L1(1.0, weights=weights)))
        x = to_numpy(fit.xs).astype(np.float64).ravel()
        z = sample.predictors(0, (x / self.scale)[None], fit.intercepts.ravel()[0])[0]

        derivatives = Derivatives.of(loss, sample.targets[0], self.rows * sample.shares, z)
        has_ones = self.model.fit_intercept and not isinstance(loss, Cox)
        adjustment = Adjustment(job.problem.operator, selected, has_ones, derivatives)
        noise = 1.0
        if is_squared:
            squares = derivatives.weights @ (z - sample.targets[0]) ** 2
            noise = squares / max(self.rows - adjustment.rank, 1)
        curvatures, slopes, sandwiches = adjustment.moments(self.clusters, noise)
        curvatures[to_numpy(job.problem.squares) == 0] = 0.0
        slopes[selected] *= is_squared  # the prior's shrinkage stays
        variances = noise * curvatures if self.clusters is None else sandwiches
        curvatures = np.where(curvatures > 0, curvatures, np.nan)
        return np.array(
            [(x - slopes / curvatures) / self.scale, variances / (curvatures * self.scale) ** 2]
        )


def _kinds(model: Any, sample: Sample) -> np.ndarray | None:
    """True for each event, or for each row of one class."""
    if isinstance(model._loss(), Cox):
        return np.asarray(sample.labels[:, EVENT] > 0)
    return sample.targets[0] > 0 if is_classifier(model) else None


def _information(model: Any, sample: Sample, clusters: Clusters) -> tuple[float, float]:
    """How many rows of least squares a half is worth; and its units of the scarcest kind."""
    (labels, counts), kinds = clusters, _kinds(model, sample)

    def units(is_own: np.ndarray) -> float:
        return float(counts[is_own].sum() if labels is None else len(np.unique(labels[is_own])))

    everyone = np.ones(len(counts), bool)
    parts = [everyone] if kinds is None else [kinds, ~kinds][: 1 + is_classifier(model)]
    worth = min(counts.sum(), *(2 * counts[part].sum() for part in parts))
    return worth * math.sqrt(units(everyone) / counts.sum()) / 2, min(map(units, parts)) // 2


def _with_matched_sets(model: Any, sample: Sample, clusters: Clusters) -> Clusters:
    """Without groups, the small strata of Cox act as such."""
    if clusters.labels is not None or not isinstance(model._loss(), Cox):
        return clusters
    strata = np.unique(sample.labels[:, STRATUM], return_inverse=True)[1]
    are_small = strata.max() >= max(len(strata) / _MATCHED_SET, 2 * _FEWEST)
    return clusters._replace(labels=strata) if are_small else clusters


def _halves(
    model: Any, sample: Sample, clusters: Clusters, rng: np.random.RandomState
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """How many times each row counts in either half. Classes and events are shared out evenly."""
    (labels, counts), kinds = clusters, _kinds(model, sample)
    units = np.arange(len(counts)) if labels is None else labels
    shares = np.bincount(units, 0 * counts if kinds is None else kinds) / np.bincount(units)
    is_repeated = (counts > 1) & (counts == counts.round()) & (labels is None)
    for _ in range(_SPLITS):
        order = np.lexsort((rng.random_sample(len(shares)), np.ceil(shares) + np.floor(shares)))
        first = counts * (np.argsort(order) % 2 == 0)[units]
        first[is_repeated] = rng.binomial(counts[is_repeated].astype(np.int64), 0.5)
        yield first, counts - first


@restoring()
def split_estimates(
    fitted: Any,
    sample: Sample,
    rows: float,
    thresholds: np.ndarray,
    clusters: Clusters,
    is_robust: bool,
    rng: np.random.RandomState,
) -> tuple[np.ndarray, np.ndarray]:
    """And their errors. The `thresholds` say which features are always in, and which never."""
    clusters = _with_matched_sets(fitted, sample, clusters)
    worth, fewest = _information(fitted, sample, clusters)
    is_free = thresholds == 0
    if fewest < _FEWEST or 2 * np.count_nonzero(is_free) + 2 * _FEWEST > rows:
        raise ValueError(
            f"intervals='split' needs at least {2 * _FEWEST} rows, groups, events and rows of each "
            "class, and two more rows for each unpenalised feature; leave intervals out."
        )
    most = max(1, min(round(worth / _ROWS_PER_FEATURE), _MOST_FEATURES))
    model = copy.copy(fitted)
    model.standardize, model.bounds, model.l1_ratio, model.ridge = True, None, 1.0, 0.0
    model.method, model.tol, model.max_iter = "auto", None, None
    weights = np.where(is_free | np.isinf(thresholds), thresholds, 1.0)
    penalty = L1(1.0, weights=None if (weights == 1).all() else weights)
    # A refit on so few rows overstates how sure its predictions are, and so understates its errors.
    # Least squares alone has an exact correction for that, in its degrees of freedom.
    is_robust = is_robust or not isinstance(model._loss(), Squared)

    def posed_half(counts: np.ndarray, stack: contextlib.ExitStack) -> _Half:
        index = np.flatnonzero(counts)
        own = sample.rows(index)
        own = own._replace(weights=own.weights * counts[index] / clusters.counts[index])
        ((posing, scaling),) = model._jobs(own, penalty, _SPLITS, progress=False)
        own_clusters = on_all_rows(clusters.rows(index)._replace(counts=counts[index]), own)
        own_rows = rows * own.weights.sum() / sample.weights.sum()
        job = stack.enter_context(posing).as_fold()
        return _Half(model, own, own_clusters if is_robust else None, own_rows, job, scaling.scale)

    free, allowed = np.flatnonzero(is_free), np.flatnonzero(weights < np.inf)
    refits = []
    for both in _halves(model, sample, clusters, rng):
        with contextlib.ExitStack() as stack:
            halves = [posed_half(counts, stack) for counts in both]
            for selecting, refitting in halves, halves[::-1]:
                has_room_for_all = len(allowed) <= len(free) + most
                selected = allowed if has_room_for_all else selecting.selected(len(free), most)
                refits.append(refitting.refit(np.union1d(selected, free)))
    return _smoothed(*np.stack(refits, axis=1).reshape(2, _SPLITS, 2, -1))


def _smoothed(estimates: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the refits, by split and half. The two halves of a split are independent, which gives the
    variance of their mean. The mean over all splits is free of the part by which those differ.
    """
    is_known = np.isfinite(estimates + variances)

    def mean(values: np.ndarray, where: np.ndarray, axis: int) -> np.ndarray:
        counts = ops.nonzero_or_one(where.sum(axis=axis, dtype=float))
        return np.asarray(np.where(where, values, 0.0).sum(axis=axis) / counts)

    halves, is_told = is_known.sum(axis=1), is_known.any(axis=1)
    means = mean(estimates, is_known, 1)
    estimate = mean(means, is_told, 0)
    of_one_split = mean(mean(variances, is_known, 1) / np.maximum(halves, 1), is_told, 0)
    between = mean((means - estimate) ** 2, is_told, 0)
    variance = np.maximum(of_one_split - between, _LEAST_VARIANCE * of_one_split)
    return estimate, np.where(is_told.mean(axis=0) >= _LEAST_KNOWN, np.sqrt(variance), np.inf)
