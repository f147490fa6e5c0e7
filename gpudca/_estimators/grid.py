"""The shapes and strengths that cross-validation tries, and whether they went far enough."""

import math
import numbers
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from .._arrays import checks, ops, restoring
from .._losses import Loss
from .._losses.likelihood import CoupledLoss
from .._penalties import PENALTIES, Thresholded
from .._penalties.kinds.base import with_lam
from .._running.calls.path import checked_grid, checked_ratio, first_lam, unpenalised_fit
from .folds import Shape
from .paths import Paths
from .sample import Sample

#: The default grid's last strength over its first: with more samples than features, and without.
_TALL_RATIO, _WIDE_RATIO = 1e-3, 1e-2
#: A grid spans at most this many roundings, or the tolerance at its end would be below rounding.
_ROUNDINGS = 1e3
#: The loss is still falling if halving the strength takes this share off it.
_FALLING = 0.01
#: But not once it is this share of the empty model's: the fit is exact, or the labels separated.
_EXACT, _SEPARATED = 1e-10, 0.02
#: A column is in small units if another's spread is this many times its own.
_UNEQUAL = 10
#: Its score test must beat 2 log n by this much, which chance does about once in a thousand.
_SIGNIFICANCE = 10
#: The grid then goes on to this share of the strength at which that column enters.
_BEYOND_ENTRY = 0.03
#: Held-out losses within this share are equal; and a ridge of this share of the curvature is light.
_FLAT, _LIGHT_RIDGE = 1e-6, 0.1


def _has_more_samples_than_features(sample: Sample) -> bool:
    """A repeated row counts once, like a weight, which must not matter whatever its size."""
    m, n, X = len(sample.weights), sample.X.shape[1], sample.X
    probe = np.random.default_rng(0).standard_normal(n)
    for rows in (min(m, 2 * n + 2), m) if m > n else ():
        # Unlike BLAS, einsum rounds all rows alike.
        if isinstance(X, np.ndarray) and sample.is_at_hand:
            own = X[:rows] if sample.picked is None else X[sample.picked[:rows]]
            keys = np.einsum("ij,j->i", own, probe)
        else:
            keys = sample.times(probe[None])[:rows, 0]
        described = np.vstack([keys, *np.moveaxis(sample.targets[:, :rows], 1, -1)])
        if np.unique(described, axis=1).shape[1] > n:
            return True
    return False


@restoring()
def _empty_model(model: Any, sample: Sample, penalty: Any) -> tuple[float, float]:
    """The strength that selects nothing, and the loss's curvature there along a typical column."""
    firsts, curvatures = [], []
    for posing, _ in model._jobs(sample, penalty, 1):
        with posing as job:
            problem, start = job.problem, unpenalised_fit(job)
            data = problem.data
            firsts.append(first_lam(job, start))
            local = float(ops.namespace(start.z).sum(data.curvature(start.z))) / data.total_weight
            curvatures.append(
                problem.smooth.typical_curvature * (local / data.curvature_bound or 1.0)
            )
    return max(firsts), float(np.mean(curvatures))


def make_shapes(model: Any, sample: Sample) -> list[Shape]:
    grid = None
    if isinstance(model.alphas, numbers.Integral):
        count = checks.integer("alphas", model.alphas, minimum=1)
        if model.min_ratio is not None:
            ratio = checked_ratio("min_ratio", model.min_ratio)
        else:
            ratio = _TALL_RATIO if _has_more_samples_than_features(sample) else _WIDE_RATIO
    else:
        grid = np.sort(checked_grid("alphas", model.alphas))[::-1].copy()
    is_gamma_auto = isinstance(model.gamma, str) and model.gamma == "auto"
    if model._is_auto and not (is_gamma_auto or model.gamma is None):
        raise ValueError("penalty='auto' chooses the shape; leave gamma out, or use penalty='mcp'.")
    if not (is_gamma_auto or model._is_auto):
        penalty = model._penalty(1.0, model.gamma)
        if grid is None:
            grid = _empty_model(model, sample, penalty)[0] * np.geomspace(1, ratio, count)
        return [Shape(model.gamma, penalty, grid)]

    threshold, curvature = _empty_model(model, sample, model._penalty(1.0, math.inf))
    gammas = PENALTIES[model._penalty_given]._gamma_grid(curvature, threshold / curvature)
    shapes = []
    for gamma in (*gammas, math.inf) if gammas else (None,):
        penalty = model._penalty(1.0, gamma)
        first = threshold / penalty.threshold
        own = first * np.geomspace(1, ratio, count) if grid is None else grid
        shapes.append(Shape(gamma, penalty, own))
    return shapes


def extended(shape: Shape, factor: float, dtype: Any) -> Shape | None:
    """With a grid that goes on at the same spacing, to `factor` times its end, if it can."""
    if len(grid := shape.grid) < 2:
        return None
    step, deepest = math.log(grid[1] / grid[0]), _ROUNDINGS * ops.epsilon(dtype)
    room = math.floor(math.log(deepest * grid[0] / grid[-1]) / step)
    if (count := min(math.ceil(math.log(factor) / step), room)) < 1:
        return None
    return shape._replace(grid=np.r_[grid, grid[-1] * np.exp(step * np.arange(1, count + 1))])


def has_room_to_improve(model: Any, losses: np.ndarray) -> bool:
    """`losses` has a row for each strength and a column for each fold, less their floors."""
    negligible = _SEPARATED if is_classifier(model) else _EXACT
    return bool(losses[-1].mean() > negligible * losses[0].mean())


def is_still_falling(grid: np.ndarray, losses: np.ndarray) -> bool:
    """Of two strengths the better is always at an end, so they say nothing."""
    mean = losses.mean(axis=1)
    if len(grid) < 3 or mean.argmin() < len(grid) - 1 or not grid[-2] > grid[-1] > 0:
        return False
    falls, halvings = losses[-2] - losses[-1], math.log2(grid[-2] / grid[-1])
    return bool(falls.mean() > max(_FALLING * halvings * mean[-1], standard_error(falls)))


def standard_error(losses: np.ndarray) -> np.ndarray:
    """Of the mean over the folds, which are on the last axis."""
    return losses.std(axis=-1) / math.sqrt(max(losses.shape[-1] - 1, 1))


def still_shrunk(model: Any, sample: Sample, shape: Shape, losses: np.ndarray) -> float:
    """By what factor an elastic net's grid must go on, for its ridge to let a fit through; else 1.

    The strengths grow with the target's units, and the curvature that the ridge meets does not.
    """
    mean = losses.mean(axis=1)
    if model.l1_ratio == 1 or len(mean) < 3 or mean[-1] > (1 + _FLAT) * mean.min():
        return 1.0
    ridge, curvature = (
        shape.grid[-1] * (1 - model.l1_ratio),
        _empty_model(model, sample, shape.penalty)[1],
    )
    return _LIGHT_RIDGE * curvature / ridge if ridge > curvature else 1.0


def clearly_lowest(losses: np.ndarray) -> int:
    """Of shapes that end in ℓ1, with the losses of each one's best strength in a row: ℓ1, unless
    another beats it by more than the folds differ on that.
    """
    best = int(losses.mean(axis=1).argmin())
    gains = losses[-1] - losses[best]
    return best if gains.mean() > standard_error(gains) else len(losses) - 1


def overlooked(model: Any, sample: Sample, shape: Shape, whole: Paths) -> float:
    """By what factor the grid must go on, for useful columns in small units to enter; else 1."""
    if model._standardises or not isinstance(shape.penalty, Thresholded) or not shape.grid[-1]:
        return 1.0
    spreads = sample.spreads()
    if not (small := (spreads > 0) & (_UNEQUAL * spreads < spreads.max())).any():
        return 1.0
    penalty: Any = with_lam(shape.penalty, shape.grid[-1])
    weights = 1 if penalty.weights is None else penalty._per_feature(penalty.weights)
    thresholds = np.broadcast_to(model.l1_ratio * penalty.threshold * weights, spreads.shape)
    factor = 1.0
    for problem in range(len(sample.targets)):
        coefs, intercepts = (part[0] for part in whole.points(problem, slice(-1, None)))
        residuals = _residuals(
            model._loss(), sample, problem, sample.predictors(problem, coefs, intercepts)
        )
        for x, residual in zip(coefs, residuals, strict=True):
            gradient = sample.gradient(residual - sample.shares * residual.sum())
            low, high = model._bounds(len(x))
            is_open = np.where(gradient > 0, (low < 0) & (not penalty.positive), high > 0)
            chance = spreads * np.linalg.norm(residual)
            significant = abs(gradient) > chance * math.sqrt(2 * math.log(len(x)) + _SIGNIFICANCE)
            is_penalised = (thresholds > 0) & (thresholds < math.inf)
            if (found := small & significant & is_open & is_penalised & (x == 0)).any():
                factor = min(
                    factor, _BEYOND_ENTRY * (abs(gradient[found]) / thresholds[found]).min()
                )
    return factor


def _residuals(loss: Loss, sample: Sample, problem: int, z: np.ndarray) -> np.ndarray:
    b = sample.targets[problem]
    if isinstance(loss, CoupledLoss):
        return loss.bound(b, sample.shares).residual(z)
    return sample.shares * loss.derivative(z.ravel(), loss._target(b.T.ravel())).reshape(z.shape)
