"""Risk sets that rows only leave, as all are at risk from the first event on.

Rows are sorted once, latest first and the events last within a time. A risk set is then a prefix,
and what Efron leaves of one is a mixture of two: with its tied events, and without them. Sums over
prefixes are kept as logarithms, which nothing can overflow.
"""

import math

import numpy as np

from ..._arrays import Array
from ..likelihood import Likelihood
from .timeline import Timeline

#: The exponential of minus this is well within float64.
_RANGE = 600.0
#: The square of a risk set with a smaller logarithm would underflow.
_LEAST_LOG_SET = -340.0
_TINY = 1e-300


def _accumulate_logs(logs: Array) -> None:
    """In place: the logarithms of the running sums of their exponentials."""
    top = logs.max(initial=-math.inf)
    if len(logs) and logs[0] > top - _RANGE:
        logs[:] = np.exp(logs - top)
        np.add.accumulate(logs, out=logs)
        logs[:] = np.log(logs) + top
    else:
        np.logaddexp.accumulate(logs, out=logs)


class RiskSets(Likelihood):
    """A term's risk set has one or two parts, each a share of a prefix. The longest come first."""

    def __init__(self, timeline: Timeline) -> None:
        weights, is_event = timeline.weights, timeline.is_event
        super().__init__(1, len(weights))
        self.timeline, order = timeline, np.lexsort((is_event, -timeline.stops))
        order = self.order = order[weights[order] > 0]
        self.weights, events = weights[order], np.flatnonzero(is_event[order])
        self._log_weights = np.log(self.weights)
        self.event_weights = self.weights * is_event[order]
        ties, self.term_weights, self.gone = timeline.terms(order[events])
        _, self._first_terms, sizes = np.unique(ties, return_index=True, return_counts=True)
        #: For each term, the lengths of its two prefixes.
        self.shorter = events[self._first_terms][ties]
        self.longer = self.shorter + sizes[ties]

        lengths = np.concatenate([self.longer, self.shorter])
        shares = np.concatenate([1 - self.gone, self.gone])
        parts = np.argsort(-lengths, kind="stable")
        parts = parts[shares[parts] > 0]
        self.part_terms = np.tile(np.arange(len(events)), 2)[parts]
        self.part_weights = shares[parts] * self.term_weights[self.part_terms]
        self._log_part_weights = np.log(self.part_weights)
        #: For each row, how many parts hold it.
        self.holders = np.searchsorted(-lengths[parts], -np.arange(len(order)))

        #: Running sums over the rows and over the parts, each after a first entry for none.
        self._prefixes, self._hazards = np.empty(len(order) + 1), np.empty(len(parts) + 1)
        self._log_risks, self._expected, self._risks, self._kept = np.empty((4, len(order)))
        self._log_sets, self._inverse_squares, self._means = np.empty((3, len(events)))
        self._kept_log_risks, self._damping = np.empty((2, len(order)))
        self._kept_log_sets, self._needs_logs = np.empty(len(events)), False

    def _find_expected(self, z: Array) -> float:
        """Each sorted row's expected number of events. Returns the loss."""
        log_risks, prefixes, hazards = self._log_risks, self._prefixes, self._hazards
        log_risks[:] = z[0, self.order]
        log_risks -= log_risks.max(initial=-math.inf)
        own = self.event_weights @ log_risks
        log_risks += self._log_weights
        prefixes[0] = hazards[0] = -math.inf
        prefixes[1:] = log_risks
        _accumulate_logs(prefixes[1:])
        longer, shorter = prefixes[self.longer], prefixes[self.shorter]
        self._log_sets[:] = longer + np.log(1 - self.gone + self.gone * np.exp(shorter - longer))
        hazards[1:] = self._log_part_weights - self._log_sets[self.part_terms]
        _accumulate_logs(hazards[1:])
        self._expected[:] = np.exp(log_risks + hazards[self.holders])
        return self.term_weights @ self._log_sets - own

    def evaluate(self, z: Array, residual: Array) -> float:
        value = self._find_expected(z)
        residual[:] = 0.0
        residual[0, self.order] = self._expected - self.event_weights
        return value

    def freeze(self, z: Array, damping: float) -> None:
        self._find_expected(z)
        self._kept_log_risks[:], self._kept_log_sets[:] = self._log_risks, self._log_sets
        self._damping[:] = damping * (self._expected + self.weights)
        self._kept[:] = self._expected
        self._risks[:] = np.exp(self._log_risks)
        self._inverse_squares[:] = np.exp(-2 * np.maximum(self._log_sets, _LEAST_LOG_SET))
        self._needs_logs = self._log_sets.min(initial=0.0) < _LEAST_LOG_SET

    def curve(self, direction: Array, hv: Array) -> None:
        along, found = self._log_risks, self._expected
        along[:] = direction[0, self.order]
        if self._needs_logs:
            self._means_in_logs(along, found)
        else:
            self._means_in_sums(along, found)
        hv[:] = 0.0
        hv[0, self.order] = (self._kept + self._damping) * along - found

    def _means_in_sums(self, along: Array, out: Array) -> None:
        """For each row, over the risk sets that hold it: its share times their mean of `along`."""
        prefixes, hazards = self._prefixes, self._hazards
        prefixes[0] = hazards[0] = 0.0
        np.add.accumulate(self._risks * along, out=prefixes[1:])
        totals = (1 - self.gone) * prefixes[self.longer] + self.gone * prefixes[self.shorter]
        self._means[:] = totals * self._inverse_squares
        np.add.accumulate(self.part_weights * self._means[self.part_terms], out=hazards[1:])
        out[:] = self._risks * hazards[self.holders]

    def _means_in_logs(self, along: Array, out: Array) -> None:
        """The same where those sums would underflow. A shift makes `along` positive."""
        prefixes, hazards, sets = self._prefixes, self._hazards, self._kept_log_sets
        shift = 2 * abs(along).max(initial=_TINY)
        prefixes[0] = hazards[0] = -math.inf
        prefixes[1:] = self._kept_log_risks + np.log(along + shift)
        _accumulate_logs(prefixes[1:])
        longer = np.exp(prefixes[self.longer] - sets)
        shorter = np.exp(prefixes[self.shorter] - sets)
        self._means[:] = np.log((1 - self.gone) * longer + self.gone * shorter) - sets
        hazards[1:] = self._log_part_weights + self._means[self.part_terms]
        _accumulate_logs(hazards[1:])
        out[:] = np.exp(self._kept_log_risks + hazards[self.holders]) - shift * self._kept

    def log_sets(self, z: np.ndarray) -> np.ndarray:
        """Of the whole risk set at each of the timeline's `times`."""
        self._find_expected(z)
        return self._log_sets[self._first_terms] + z[0, self.order].max()

    def orderings(self) -> tuple[np.ndarray, np.ndarray]:
        """An event is above all that are at risk, if the last of each tie is above its successors.

        Those are the rows that first join at its time, and the last event of the next later tie.
        Tied events are at risk for each other.
        """
        lasts, events = np.unique(self.longer) - 1, np.flatnonzero(self.event_weights)
        rows = np.arange(lasts.max(initial=0))
        high = np.r_[lasts[np.searchsorted(lasts, rows, side="right")], events]
        return self.order[high], self.order[np.r_[rows, self.longer - 1]]

    def diagonal(self) -> np.ndarray:
        found = np.zeros(self._hv.shape)
        found[0, self.order] = self._kept + self._damping
        return found
