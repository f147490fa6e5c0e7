"""The loss of fitted paths on rows that they have not seen."""

import numpy as np
import scipy.sparse

from .._losses import Loss
from .._losses.cox import Cox
from .._losses.likelihood import CoupledLoss
from .paths import Paths
from .sample import Sample

#: The predictors are formed this many entries at a time, which stay in cache.
_PREDICTORS = 2**17
#: A partial likelihood has no natural zero. The empty model is put this far above the floor.
_EMPTY_COX_MODEL = 1.0


def score_paths(
    loss: Loss, sample: Sample, train: np.ndarray, test: np.ndarray, fitted: list[Paths]
) -> tuple[np.ndarray, float]:
    """The mean loss by shape and strength, and the part of it that is the same for every model."""
    if isinstance(loss, Cox):
        return _partial_likelihoods(loss, sample, train, test, fitted)
    held_out, problems = sample.rows(test), range(len(sample.targets))
    if isinstance(loss, CoupledLoss):
        return np.array([_coupled(loss, held_out, *paths.points(0)) for paths in fitted]), 0.0
    targets = loss._target(held_out.targets.ravel()).reshape(held_out.targets.shape)
    X = held_out.X.tocsr() if scipy.sparse.issparse(held_out.X) else held_out.X
    held_out = held_out._replace(X=X, targets=targets)
    losses = [
        [_entrywise(loss, held_out, k, *paths.points(k)) for k in problems] for paths in fitted
    ]
    least = loss._least(targets.ravel()).reshape(targets.shape)
    return np.mean(losses, axis=1), float(np.tensordot(held_out.shares, least, (0, 1)).mean())


def _entrywise(
    loss: Loss, sample: Sample, problem: int, coefs: np.ndarray, intercepts: np.ndarray
) -> np.ndarray:
    (count, outputs, features), shares = coefs.shape, sample.shares
    total, height = np.zeros(count), max(1, _PREDICTORS // (count * outputs))
    coefs, height = coefs.reshape(-1, features), height if sample.is_at_hand else len(shares)
    for rows in (slice(top, top + height) for top in range(0, len(shares), height)):
        z = sample.times(coefs, rows).reshape(-1, count, outputs) + intercepts
        if sample.offsets is not None:
            z += sample.offsets[problem, rows].reshape(-1, 1, outputs)
        b = np.broadcast_to(sample.targets[problem, rows].reshape(-1, 1, outputs), z.shape)
        total += shares[rows] @ loss.value(z.ravel(), b.ravel()).reshape(z.shape).mean(axis=2)
    return total


def _coupled(
    loss: CoupledLoss, sample: Sample, coefs: np.ndarray, intercepts: np.ndarray
) -> np.ndarray:
    likelihood = loss.bound(sample.targets[0], sample.shares)
    points = zip(coefs, intercepts, strict=True)
    return np.array([likelihood.value(sample.predictors(0, *point)) for point in points])


def _partial_likelihoods(
    loss: Cox, sample: Sample, train: np.ndarray, test: np.ndarray, fitted: list[Paths]
) -> tuple[np.ndarray, float]:
    """What the test rows add to that of the training rows, as Verweij and van Houwelingen have it.

    On their own, a few test rows have risk sets that are too small to say much.
    """
    both, unit = sample.rows(np.concatenate([train, test])), sample.weights[test].sum()
    with_test = loss.bound(both.targets[0], both.weights)
    without = loss.bound(sample.targets[0, train], sample.weights[train])

    def added(coef: np.ndarray) -> float:
        z = both.predictors(0, coef, 0.0)
        return float(with_test.value(z) - without.value(z[:, : len(train)])) / unit

    losses = np.array([[added(coef) for coef in paths.points(0)[0]] for paths in fitted])
    return losses, added(np.zeros((1, sample.X.shape[1]))) - _EMPTY_COX_MODEL
