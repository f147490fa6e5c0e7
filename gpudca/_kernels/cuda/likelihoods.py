"""Twins of the losses that couple entries, in a device's own array operations and with no read.

They take and give flat vectors in float64. The host's likelihoods stay the ones that are checked.
"""

from typing import Any

import numpy as np

from ..._arrays import ops
from ..._arrays.ops import Array
from ..._arrays.place import Place
from ..._losses.cox import RiskSets
from ..._losses.likelihood import Likelihood
from ..._losses.multinomial import Softmax


class _Softmax:
    def __init__(self, host: Softmax, place: Place) -> None:
        self._weights, self._counts = map(place.put, (host.weights, host.weights * host.shares))

    def __call__(self, z: Array, with_loss: bool) -> tuple[Array, Array]:
        xp, z = ops.namespace(z), z.reshape(self._counts.shape)
        z = z - xp.max(z, axis=0)
        odds = xp.exp(z)
        total = xp.sum(odds, axis=0)
        residual = (odds * (self._weights / total) - self._counts).reshape(-1)
        return residual, xp.sum(self._counts * (xp.log(total) - z)) if with_loss else None


class _RiskSets:
    """Its sums are not logarithms. Where they underflow it gives NaN, and the host takes over."""

    def __init__(self, host: RiskSets, place: Place) -> None:
        sizes = len(host.order), len(host.part_terms)
        places = np.full(host.rows, sizes[0])  # a row without weight gets the zero at the end
        places[host.order] = np.arange(sizes[0])
        put = place.put
        self._order, self._places, self._zero = put(host.order), put(places), put(np.zeros(1))
        self._weights, self._events = put(host.weights), put(host.event_weights)
        self._with, self._without, self._gone = map(put, (host.longer, host.shorter, host.gone))
        self._term_weights, self._holders = put(host.term_weights), put(host.holders)
        self._part_terms, self._part_weights = put(host.part_terms), put(host.part_weights)

    def _running_sums(self, v: Array) -> Array:
        """The first is of none."""
        return ops.namespace(v).concat([self._zero, v.cumsum(0)])

    def __call__(self, z: Array, with_loss: bool) -> tuple[Array, Array]:
        xp, z = ops.namespace(z), z[self._order]
        z = z - xp.max(z)
        risks = self._weights * xp.exp(z)
        prefixes = self._running_sums(risks)
        longer = prefixes[self._with]
        sets = longer + self._gone * (prefixes[self._without] - longer)
        hazards = self._running_sums(self._part_weights / sets[self._part_terms])
        residual = xp.concat([risks * hazards[self._holders] - self._events, self._zero])
        loss = self._term_weights @ xp.log(sets) - self._events @ z if with_loss else None
        return residual[self._places], loss


def twin_of(likelihood: Likelihood, place: Place) -> Any:
    """It maps the predictor, and whether the loss is wanted, to the residual and the loss."""
    twins: dict[type, Any] = {Softmax: _Softmax, RiskSets: _RiskSets}
    return twins[type(likelihood)](likelihood, place)
