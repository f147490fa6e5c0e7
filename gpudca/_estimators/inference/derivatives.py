"""A summed loss's derivatives in the predictor. Vectors like it are the rows of a matrix."""

import numpy as np
import scipy.sparse

from ..._arrays.lazy import lazy
from ..._losses import Loss
from ..._losses.cox import Cox

#: A risk below the exponential of this, beside the largest, counts as that. Its square is in range.
_LEAST_LOG_RISK = -300.0
#: With no smaller risk, plain sums keep their digits, and serve many vectors at once.
_PLAIN_LOG_RISK = -15.0
#: A row has no say if its curvature is below this share of the largest.
_NO_SAY = 1e-8


class Derivatives:
    """For a loss with a term for each row."""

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
        if self._z.min() > _PLAIN_LOG_RISK:
            return self._expected(vectors, self._means(vectors))
        hvs = np.empty(vectors.shape)
        for vector, hv in zip(vectors, hvs, strict=True):
            self._likelihood.curve(vector[None], hv[None])
        return hvs

    def scores(self, vectors: np.ndarray) -> np.ndarray:
        """The score residuals."""
        means, (ties, _, _) = self._means(vectors), self._terms
        of_ties = self._by_time(means) / np.bincount(ties)
        own = vectors - of_ties[:, self._timeline.spans[1] - 1]
        events = self.weights * self._timeline.is_event
        return np.asarray(self._expected(vectors, means) - events * own)

    # Each event has a term, whose risk set lacks a share of the events that tie with it.

    @lazy
    def _terms(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        events = np.flatnonzero(self._timeline.is_event)
        return self._timeline.terms(events[np.argsort(self._timeline.stops[events])])

    @lazy
    def _risks(self) -> np.ndarray:
        return np.asarray(self.weights * np.exp(np.maximum(self._z, _LEAST_LOG_RISK)))

    @lazy
    def _at_times(self) -> list[scipy.sparse.csr_array]:
        """They sum the risks that join the sets at each time, going back; and its events'."""
        (first, last), risks, rows = self._timeline.spans, self._risks, np.arange(len(self._z))
        shape = (len(self._log_sets) + 1, len(rows))
        joining, leaving, events = (
            scipy.sparse.csr_array((values, (places, rows)), shape)[1:]
            for values, places in (
                (risks, last),
                (risks, first),
                (risks * self._timeline.is_event, last),
            )
        )
        return [joining - leaving, events]

    def _over_sets(self, vectors: np.ndarray) -> np.ndarray:
        """For each term: the sum of the risks times each vector."""
        (changes, events), (ties, _, gone) = self._at_times, self._terms
        whole = (changes @ vectors.T)[::-1].cumsum(axis=0)[::-1]
        return np.asarray(whole[ties].T - gone * (events @ vectors.T)[ties].T)

    @lazy
    def _sets(self) -> np.ndarray:
        ties, _, gone = self._terms
        least = (1 - gone) * np.exp(self._log_sets[ties])  # the sum may have cancelled
        return np.asarray(np.maximum(self._over_sets(np.ones((1, len(self._z))))[0], least))

    def _means(self, vectors: np.ndarray) -> np.ndarray:
        return np.asarray(self._over_sets(vectors) / self._sets)

    def _by_time(self, values: np.ndarray) -> np.ndarray:
        """The sums over the terms of each."""
        firsts = np.flatnonzero(np.diff(self._terms[0], prepend=-1))
        return np.asarray(np.add.reduceat(values, firsts, axis=1))

    def _while_at_risk(self, values: np.ndarray) -> np.ndarray:
        """For each row: the sums over the terms, by its share in their risk sets."""
        (first, last), gone = self._timeline.spans, self._terms[2]
        running = np.pad(self._by_time(values).cumsum(axis=1), ((0, 0), (1, 0)))
        lost = self._by_time(values * gone)[:, last - 1] * self._timeline.is_event
        return np.asarray(running[:, last] - running[:, first] - lost)

    def _expected(self, vectors: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Each row's expected events, times its distance from their risk sets' means."""
        hazards = (self._terms[1] / self._sets)[None]
        own = vectors * self._while_at_risk(hazards)
        return np.asarray(self._risks * (own - self._while_at_risk(hazards * means)))
