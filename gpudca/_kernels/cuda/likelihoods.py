"""The losses that couple entries, in a device's own array operations and with no read by the host.

They take and give flat vectors in float64. The host's likelihoods stay the ones that are checked.
"""

from typing import Any

import numpy as np

from ..._arrays import Array, Place, ops
from ..._losses.cox.intervals import RiskIntervals
from ..._losses.cox.nested import RiskSets
from ..._losses.likelihood import Likelihood
from ..._losses.multinomial import Softmax


class _DeviceSoftmax:
    def __init__(self, host: Softmax, place: Place) -> None:
        self._weights, self._counts = map(place.put, (host.weights, host.weights * host.shares))

    def __call__(self, z: Array, with_loss: bool) -> tuple[Array, Array]:
        xp, z = ops.namespace(z), z.reshape(self._counts.shape)
        z = z - xp.max(z, axis=0)
        odds = xp.exp(z)
        total = xp.sum(odds, axis=0)
        residual = (odds * (self._weights / total) - self._counts).reshape(-1)
        return residual, xp.sum(self._counts * (xp.log(total) - z)) if with_loss else None


class _DeviceRiskSets:
    """Its sums are not logarithms. Where they underflow it gives NaN, and the host takes over."""

    def __init__(self, host: RiskSets, place: Place) -> None:
        places = np.full(
            len(host.timeline.weights), len(host.order)
        )  # the zero, if it has no weight
        places[host.order] = np.arange(len(host.order))
        put = place.put
        self._order, self._places, self._zero = put(host.order), put(places), put(np.zeros(1))
        self._weights, self._events = put(host.weights), put(host.event_weights)
        self._with, self._without, self._gone = map(put, (host.longer, host.shorter, host.gone))
        self._term_weights, self._holders = put(host.term_weights), put(host.holders)
        self._part_terms, self._part_weights = put(host.part_terms), put(host.part_weights)

    def _running_sums(self, v: Array) -> Array:
        """The first is of none."""
        return ops.namespace(v).concat([self._zero, v.cumsum(0)])

    def _sets(self, risks: Array) -> Array:
        prefixes = self._running_sums(risks)
        longer = prefixes[self._with]
        return longer + self._gone * (prefixes[self._without] - longer)

    def _hazards(self, sets: Array) -> Array:
        """What each row's risk is multiplied by, to give its expected events."""
        return self._running_sums(self._part_weights / sets[self._part_terms])[self._holders]

    def __call__(self, z: Array, with_loss: bool) -> tuple[Array, Array]:
        xp, z = ops.namespace(z), z[self._order]
        z = z - xp.max(z)
        risks = self._weights * xp.exp(z)
        sets = self._sets(risks)
        residual = xp.concat([risks * self._hazards(sets) - self._events, self._zero])
        loss = self._term_weights @ xp.log(sets) - self._events @ z if with_loss else None
        return residual[self._places], loss


class _DeviceRiskIntervals(_DeviceRiskSets):
    """It takes out what comes before each row's start. If that cancels, the host takes over."""

    def __init__(self, host: RiskIntervals, place: Place) -> None:
        super().__init__(nested := RiskSets(host.timeline), place)
        starts = host.timeline.starts[nested.order]
        times, latest_first = host.timeline.stops[nested.order[nested.shorter]], np.argsort(-starts)
        waiting = np.searchsorted(-starts[latest_first], -times, "right")
        self._latest_first, self._waiting = place.put(latest_first), place.put(waiting)
        self._rising = place.put(np.arange(len(times))[::-1].copy())
        self._missed = place.put(np.searchsorted(times[::-1], starts, "right"))

    def _sets(self, risks: Array) -> Array:
        return super()._sets(risks) - self._running_sums(risks[self._latest_first])[self._waiting]

    def _hazards(self, sets: Array) -> Array:
        before = self._running_sums((self._term_weights / sets)[self._rising])
        return super()._hazards(sets) - before[self._missed]


def fused_likelihood(likelihood: Likelihood, place: Place) -> Any:
    """It maps the predictor, and whether the loss is wanted, to the residual and the loss."""
    kinds: dict[type, Any] = {
        Softmax: _DeviceSoftmax,
        RiskSets: _DeviceRiskSets,
        RiskIntervals: _DeviceRiskIntervals,
    }
    return kinds[type(likelihood)](likelihood, place)
