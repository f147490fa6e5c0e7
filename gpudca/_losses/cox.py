"""Cox's partial likelihood, with Efron's or Breslow's treatment of tied times.

Rows are sorted once, latest first, so a risk set is a prefix and its sum a running one. Where the
predictors lie far apart, the sums are kept as logarithms, which nothing can overflow.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arrays.ops import Array
from .coupled import CoupledLoss, Likelihood

#: The exponential of minus this is well within float64.
_RANGE = 600


@dataclasses.dataclass(frozen=True)
class Cox(CoupledLoss):
    """The rows of ``b`` are a time, and 1 for an event or 0 for censoring."""

    ties: str = "efron"

    def outputs(self, b: Array) -> int:
        return 1

    def bound(self, b: np.ndarray, weights: np.ndarray) -> Likelihood:
        return _RiskSets(b[:, 0], b[:, 1] > 0, weights, self.ties == "efron")


class _Scale(NamedTuple):
    """Arithmetic on positive numbers, which are held either as they are or as logarithms."""

    of_log: Callable[[np.ndarray], np.ndarray]
    of: Callable[[np.ndarray], np.ndarray]
    plain: Callable[[np.ndarray], np.ndarray]
    log: Callable[[np.ndarray], np.ndarray]
    times: np.ufunc
    over: np.ufunc
    plus: np.ufunc
    zero: float


_PLAIN = _Scale(np.exp, np.asarray, np.asarray, np.log, np.multiply, np.divide, np.add, 0.0)
_LOGS = _Scale(np.asarray, np.log, np.exp, np.asarray, np.add, np.subtract, np.logaddexp, -np.inf)


class _RiskSets(Likelihood):
    """Each event has one term. The d events of a time form a tie, and share their mean weight."""

    def __init__(
        self, times: np.ndarray, is_event: np.ndarray, weights: np.ndarray, is_efron: bool
    ) -> None:
        self.order = order = np.argsort(-times, kind="stable")
        earliness, self.weights = -times[order], weights[order]
        self.events = np.flatnonzero(is_event[order] & (self.weights > 0))
        _, self.firsts, self.tie, sizes = np.unique(
            earliness[self.events], return_index=True, return_inverse=True, return_counts=True
        )
        #: For each term, the last row of its risk set; for each row, its first term.
        self.last_row = np.searchsorted(earliness, earliness[self.events], side="right") - 1
        self.first_term = np.searchsorted(self.last_row, np.arange(len(order)))
        self.term_weights = self._over_tie(self.weights[self.events]) / sizes[self.tie]
        #: The share of its tie that has left a term's risk set: l/d for Efron.
        ranks = np.arange(len(self.events)) - self.firsts[self.tie]
        self.gone = is_efron * ranks / sizes[self.tie]
        with np.errstate(divide="ignore"):
            self.log_weights = np.log(self.weights)

    def _over_tie(self, values: np.ndarray) -> np.ndarray:
        """For each term, the sum over its tie, along the last axis."""
        if len(self.firsts) == len(self.tie):
            return values
        return np.add.reduceat(values, self.firsts, axis=-1)[..., self.tie]

    def _sums(self, z: np.ndarray) -> tuple[_Scale, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """A scale; in it, each row's risk and term's set; an event's share; what Efron leaves."""
        logs = z[0, self.order] + self.log_weights
        scale = _PLAIN if logs[self.events].min(initial=0) > -_RANGE else _LOGS
        risks = scale.of_log(logs)
        sets = scale.plus.accumulate(risks)[self.last_row]
        shares = scale.plain(scale.over(risks[self.events], sets))
        return scale, risks, sets, shares, 1 - self.gone * self._over_tie(shares)

    def _expected(self, z: np.ndarray) -> np.ndarray:
        """Each sorted row's expected number of events."""
        scale, risks, sets, shares, left = self._sums(z)
        hazards = scale.plus.accumulate(scale.over(scale.of(self.term_weights / left), sets)[::-1])
        hazards = np.append(hazards[::-1], scale.zero)[self.first_term]
        expected = scale.plain(scale.times(risks, hazards))
        expected[self.events] -= shares * self._over_tie(self.term_weights * self.gone / left)
        return expected

    def _unsorted(self, values: np.ndarray) -> np.ndarray:
        result = np.empty((1, len(values)))
        result[0, self.order] = values
        return result

    def value(self, z: np.ndarray) -> float:
        scale, _, sets, _, left = self._sums(z := z - z.max())
        own = self.weights[self.events] @ z[0, self.order[self.events]]
        return float(self.term_weights @ (scale.log(sets) + np.log(left)) - own)

    def residual(self, z: np.ndarray) -> np.ndarray:
        expected = self._expected(z - z.max())
        expected[self.events] -= self.weights[self.events]
        return self._unsorted(expected)

    def curvature(self, z: np.ndarray) -> np.ndarray:
        return self._unsorted(self._expected(z - z.max()))

    def gram(self, z: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """A risk set whose sum underflows keeps its mean in, which overstates the curvature."""
        columns, z = columns[:, 0, self.order], z - z.max()
        scale, risks, sets, _, left = self._sums(z)
        weighted = columns * scale.plain(risks)
        totals = np.cumsum(weighted, axis=1)[:, self.last_row]
        if self.gone.any():
            totals -= self.gone * self._over_tie(weighted[:, self.events])
        sizes = scale.plain(sets) * left
        means = totals * (np.sqrt(self.term_weights) / np.where(sizes > 1e-290, sizes, np.inf))
        scaled = columns * np.sqrt(np.maximum(self._expected(z), 0))
        return scaled @ scaled.T - means @ means.T
