"""A summed loss's derivatives in the predictor. Vectors like it are the rows of a matrix."""

import numpy as np
import scipy.sparse

from ..._arrays.lazy import lazy
from ..._losses import Loss
from ..._losses.cox import Cox

#: A risk below the exponential of this, beside the largest, counts as that. Its square is in range.
_LEAST_LOG_RISK = -300.0
#: A row has no say if its curvature is below this share of the largest.
_NO_SAY = 1e-8


class Derivatives:
    """For a loss with a term for each row."""

    #: If not, Cox's Hessian takes Breslow's risk sets, which is far quicker for many vectors.
    is_exact = True

    def __init__(self, loss: Loss, b: np.ndarray, weights: np.ndarray, z: np.ndarray) -> None:
        b, z = loss._target(b), np.where(weights > 0, z, 0.0)
        self.weights, self.slopes = weights, weights * loss.derivative(z, b)
        #: That of the Hessian.
        self.diagonal = weights * loss.curvature(z, b)

    @staticmethod
    def of(loss: Loss, b: np.ndarray, weights: np.ndarray, z: np.ndarray) -> "Derivatives":
        return (CoxDerivatives if isinstance(loss, Cox) else Derivatives)(loss, b, weights, z)

    def typical_shares(self) -> np.ndarray:
        """The weights by which to centre the columns."""
        return np.asarray(self.weights / self.weights.sum())

    def hessian(self, vectors: np.ndarray) -> np.ndarray:
        return np.asarray(vectors * self.diagonal)

    def scores(self, vectors: np.ndarray) -> np.ndarray:
        """Each row's share of the slope along each vector."""
        return np.asarray(vectors * self.slopes)


class CoxDerivatives(Derivatives):
    def __init__(self, loss: Loss, b: np.ndarray, weights: np.ndarray, z: np.ndarray) -> None:
        assert isinstance(loss, Cox)
        self._likelihood = likelihood = loss.bound(b, weights)
        self._timeline, self.weights = likelihood.timeline, weights
        self._z = np.where(weights > 0, z - z[weights > 0].max(), 0.0)
        self.slopes = likelihood.residual(self._z[None])[0]
        self._log_sets = likelihood.log_sets(self._z[None])
        # It is Σ π(1 − π), over a row's shares π of the events' whole risk sets.
        self.diagonal = weights * np.maximum(self._summed_shares(1) - self._summed_shares(2), 0.0)
        likelihood.freeze(self._z[None], 0.0)

    def typical_shares(self) -> np.ndarray:
        """An event that is all of its risk set has no say in the fit, however far out it lies."""
        is_alone = self._timeline.is_event & (self.diagonal < _NO_SAY * self.diagonal.max())
        weights = np.where(is_alone, 0.0, self.weights)
        return np.asarray(weights / weights.sum())

    def _summed_shares(self, power: int) -> np.ndarray:
        terms = np.log(self._timeline.deaths) - power * self._log_sets
        first, last = np.logaddexp.accumulate(np.r_[-np.inf, terms])[self._timeline.spans]
        with np.errstate(invalid="ignore", over="ignore"):
            sums = np.exp(power * self._z + last) * -np.expm1(first - last)
        return np.where((last > first) & np.isfinite(sums), sums, 0.0)

    def hessian(self, vectors: np.ndarray) -> np.ndarray:
        if not (self.is_exact or self._z.min() < _LEAST_LOG_RISK):
            return self._expected(vectors, self._set_means(vectors))
        hvs = np.empty(vectors.shape)
        for vector, hv in zip(vectors, hvs, strict=True):
            self._likelihood.curve(vector[None], hv[None])
        return hvs

    def scores(self, vectors: np.ndarray) -> np.ndarray:
        """The score residuals, with Breslow's risk sets."""
        timeline, means = self._timeline, self._set_means(vectors)
        last, events = timeline.spans[1], self.weights * timeline.is_event
        return np.asarray(self._expected(vectors, means) - events * (vectors - means[:, last - 1]))

    @lazy
    def _risks(self) -> np.ndarray:
        return np.asarray(self.weights * np.exp(np.maximum(self._z, _LEAST_LOG_RISK)))

    @lazy
    def _changes(self) -> scipy.sparse.csr_array:
        """Going back in time, a row's risk joins the sets at its stop and leaves at its start."""
        (first, last), rows = self._timeline.spans, np.arange(len(self._z))
        places, shape = (
            (np.r_[last, first], np.r_[rows, rows]),
            (len(self._log_sets) + 1, len(rows)),
        )
        return scipy.sparse.csr_array((np.r_[self._risks, -self._risks], places), shape)[1:]

    @lazy
    def _sets(self) -> np.ndarray:
        return np.asarray(
            np.maximum(self._changes.sum(axis=1)[::-1].cumsum()[::-1], np.exp(self._log_sets))
        )

    def _set_means(self, vectors: np.ndarray) -> np.ndarray:
        sums = (self._changes @ vectors.T)[::-1].cumsum(axis=0)[::-1]
        return np.asarray(sums.T / self._sets)

    def _expected(self, vectors: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Each row's expected events, times its distance from their risk sets' means."""
        (first, last), hazards = self._timeline.spans, self._timeline.deaths / self._sets
        running = np.r_[0, hazards.cumsum()]
        weighted = np.pad((hazards * means).cumsum(axis=1), ((0, 0), (1, 0)))
        own = vectors * (running[last] - running[first])
        return np.asarray(self._risks * (own - weighted[:, last] + weighted[:, first]))
