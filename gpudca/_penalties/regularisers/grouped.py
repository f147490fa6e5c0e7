"""The regulariser of a penalty on the lengths of groups."""

from typing import Self

import numpy as np

from ..._arrays import Array, Place, ops
from ..kinds.groups import Groups
from .sparse import SparseRegulariser


class GroupRegulariser(SparseRegulariser):
    """Its vectors are still of features: each has the threshold and the violation of its group."""

    is_plain, has_groups = False, True

    @property
    def groups(self) -> Groups:
        assert self.penalty._groups is not None
        return self.penalty._groups

    def thresholds_at(self, lam: Array) -> Array:
        return self.groups.spread(super().thresholds_at(lam))

    def restricted(self, index: Array) -> Self:
        groups, kept = self.groups.restricted(index)
        kept = Place.of(self.penalty.weights).put(kept)
        return self._reweighted(lambda weights: ops.take(weights, kept), _groups=groups)

    def prox(self, v: Array, step: float) -> Array:
        """Its formula takes a step for each group."""
        if self.ridge_weights is None:
            return super().prox(v, step)
        damping = 1 + step * (self.ridge + self.lam * self.ridge_weights)
        return self._prox(v / self.groups.spread(damping), step / damping)

    def completed(self, index: Array) -> Array:
        _, kept = self.groups.restricted(index)
        return Place.of(index).put(np.flatnonzero(np.isin(self.groups.member, kept)))

    def pooled(self, squares: Array) -> Array:
        groups = self.groups
        means = groups.spread(groups.sums(squares) / groups.sums(1 + 0 * squares))
        return ops.namespace(squares).where(self.thresholds > 0, means, squares)

    def _phase(self, x: Array) -> Array:
        return x / ops.nonzero_or_one(self.magnitudes(x))

    def _value(self, x: Array) -> Array:
        return self.penalty._value(x)

    def _convex_prox(self, v: Array, step: Array) -> Array:
        v = ops.at_least(v, 0.0) if self.positive else v
        return v * ops.at_least(
            1 - step * self.thresholds / ops.nonzero_or_one(self.magnitudes(v)), 0.0
        )

    def violations(self, x: Array, gradient: Array, curvature: float = 1.0) -> Array:
        xp, is_active = ops.namespace(x), self.magnitudes(x) > 0
        slope = xp.where(is_active, gradient + self.gradient(x), gradient)
        if self.positive:
            slope = xp.where(x > 0, slope, ops.at_most(slope, 0.0))
        # With no threshold the group does not matter, and each column keeps its own units.
        size = xp.where(self.thresholds > 0, self.magnitudes(slope), abs(slope))
        return xp.where(is_active, size, size - self.thresholds)

    def measure_rows(self, lams: Array, xs: Array, gradients: Array) -> tuple[Array, Array]:
        rows = self.at_rows(lams)
        values = rows.penalty._terms(self.groups.lengths(xs), rows.penalty._lam(xs)).sum(axis=1)
        return values + 0.5 * np.vecdot(rows.ridges * xs, xs).real, rows.violations(xs, gradients)
