"""Risk sets that rows enter as well as leave: with start times, or strata.

A running sum would have to take rows out again, and lose every digit after a large one. Instead the
event times are the leaves of a binary tree. A row's span is a few of its nodes, and a risk set is
the nodes above its leaf. All sums are then of positive numbers.
"""

import math

import numpy as np

from ..._arrays import Array, Record, blas
from ..likelihood import Likelihood
from .timeline import Timeline


class _Pools(Record):
    """Each link adds a share of a source to a pool."""

    def __init__(self, sources: np.ndarray, pools: np.ndarray, log_factors: np.ndarray) -> None:
        self._sources, self._pools, self._log_factors = sources, pools, log_factors
        #: Each link's share of its pool: at the last `fill`, and when the Hessian was kept.
        self.shares, self.kept = np.empty((2, len(pools)))
        self._totals, self._ones = np.ones((2, pools.max() + 1))

    def fill(self, out: Array, logs: Array) -> None:
        """The logarithms of the pools, from those of the sources."""
        pools, shares = self._pools, self.shares
        shares[:] = logs[self._sources] + self._log_factors
        out[:] = -math.inf
        blas.raise_at(out, pools, shares)
        shares[:] = np.exp(shares - out[pools])
        blas.linked_sums(self._totals, pools, shares, self._ones, pools)
        shares /= self._totals[pools]
        out += np.log(self._totals)

    def means(self, out: Array, shares: Array, of_sources: Array) -> None:
        blas.linked_sums(out, self._pools, shares, of_sources, self._sources)

    def share_out(self, out: Array, shares: Array, of_pools: Array) -> None:
        blas.linked_sums(out, self._sources, shares, of_pools, self._pools)


def _cover(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows, and the nodes whose leaves make up their ranges. Node k is above 2k and 2k + 1."""
    rows, found = np.arange(len(low)), []
    while (is_open := low < high).any():
        rows, low, high = rows[is_open], low[is_open], high[is_open]
        found += [(rows[low % 2 == 1], low[low % 2 == 1])]
        found += [(rows[high % 2 == 1], high[high % 2 == 1] - 1)]
        low, high = (low + 1) // 2, high // 2
    return tuple(np.concatenate(side) for side in zip(*found, (rows[:0],) * 2, strict=True))  # type: ignore[return-value]


class RiskIntervals(Likelihood):
    """The events of one time have a node of their own there, of which Efron takes a share."""

    def __init__(self, timeline: Timeline) -> None:
        weights, (first, last), leaves = timeline.weights, timeline.spans, len(timeline.times)
        super().__init__(1, len(weights))
        self.timeline, self.weights = timeline, np.ascontiguousarray(weights)
        self.event_weights = weights * timeline.is_event
        events = np.flatnonzero(timeline.is_event)
        events = self._events = events[np.argsort(last[events], kind="stable")]
        ties, self.term_weights, gone = timeline.terms(events)
        self._first_terms = np.searchsorted(ties, np.arange(leaves))

        rows, nodes = _cover(leaves + first, leaves + last - timeline.is_event)
        rows = np.r_[rows, events]
        used, nodes = np.unique(np.r_[nodes, 2 * leaves + ties], return_inverse=True)
        self._nodes = _Pools(rows, nodes, np.log(weights[rows]))

        above = (leaves + ties) >> np.arange((2 * leaves).bit_length())[:, None]
        parts, shares = np.vstack([above, 2 * leaves + ties]), np.vstack([1 + 0 * above, 1 - gone])
        is_used = np.isin(parts, used)
        terms = np.ascontiguousarray(np.nonzero(is_used)[1])
        self._sets = _Pools(np.searchsorted(used, parts[is_used]), terms, np.log(shares[is_used]))

        self._on_nodes, self._on_terms = np.empty(len(used)), np.empty(len(events))
        self._expected, self._kept = np.empty((2, len(weights)))

    def _find_expected(self, z: Array) -> float:
        """Each row's expected number of events. Returns the loss."""
        nodes, sets = self._nodes, self._sets
        nodes.fill(self._on_nodes, z[0])
        sets.fill(self._on_terms, self._on_nodes)
        sets.share_out(self._on_nodes, sets.shares, self.term_weights)
        nodes.share_out(self._expected, nodes.shares, self._on_nodes)
        return self.term_weights @ self._on_terms - self.event_weights @ z[0]

    def evaluate(self, z: Array, residual: Array) -> float:
        value = self._find_expected(z)
        residual[0] = self._expected - self.event_weights
        return value

    def freeze(self, z: Array, damping: float) -> None:
        self._find_expected(z)
        self._nodes.kept[:], self._sets.kept[:] = self._nodes.shares, self._sets.shares
        self._kept[:] = self._expected + damping * (self._expected + self.weights)

    def curve(self, direction: Array, hv: Array) -> None:
        nodes, sets = self._nodes, self._sets
        nodes.means(self._on_nodes, nodes.kept, direction[0])
        sets.means(self._on_terms, sets.kept, self._on_nodes)
        self._on_terms *= self.term_weights
        sets.share_out(self._on_nodes, sets.kept, self._on_terms)
        nodes.share_out(self._expected, nodes.kept, self._on_nodes)
        hv[0] = self._kept * direction[0] - self._expected

    def diagonal(self) -> np.ndarray:
        return self._kept[None].copy()

    def log_sets(self, z: np.ndarray) -> np.ndarray:
        """Of the whole risk set at each of the timeline's `times`."""
        self._find_expected(z)
        return self._on_terms[self._first_terms]

    def orderings(self) -> tuple[np.ndarray, np.ndarray]:
        """One event stands for each tie, and is above all that are at risk at its time.

        That follows from the next time's, if the event that stands for that is at risk too.
        """
        (first, last), events = self.timeline.spans, self._events
        ties, rows = last[events] - 1, np.flatnonzero(first < last)
        leaders = events[np.lexsort((first[events], ties))][self._first_terms]
        is_linked = first[leaders[1:]] <= np.arange(len(leaders) - 1)
        links, breaks = np.flatnonzero(is_linked), np.flatnonzero(~is_linked)
        low, high = np.searchsorted(breaks, [first[rows], last[rows] - 1])
        counts = high - low
        crossed = breaks[np.arange(counts.sum()) + np.repeat(high - counts.cumsum(), counts)]
        above = np.r_[leaders[last[rows] - 1], leaders[crossed], leaders[links], events]
        return above, np.r_[rows, rows.repeat(counts), leaders[links + 1], leaders[ties]]
