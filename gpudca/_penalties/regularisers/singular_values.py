"""The regulariser of a penalty on the singular values of a matrix.

P1 is a multiple of the nuclear norm. A prox acts on the singular values and keeps the singular
vectors, and so does ξ. So the SVD of a prox also gives the value and the subgradient at its result.
"""

import math
from collections.abc import Callable
from typing import Any

from ..._arrays import Array, like, ops, svd
from ..._arrays.lazy import lazy
from .composed import ComposedRegulariser, is_same
from .sparse import SparseRegulariser

#: The decompositions of this many points are kept: an iterate's, and those of the next trials.
_KEPT = 3
#: In an x from elsewhere, a singular value below this share of the largest is float32's rounding.
_NEGLIGIBLE = 2e-6


class SpectralRegulariser(ComposedRegulariser):
    """Without `is_in_a_loop`, each prox takes a whole SVD."""

    #: After a longer leap, the next step lets in the many singular values of the sampling noise.
    stage_ratio = 0.6

    def __init__(
        self,
        inner: SparseRegulariser,
        ridge: float,
        x: Array,
        shape: tuple[int, ...],
        is_in_a_loop: bool,
    ) -> None:
        super().__init__(inner, ridge, x)
        self._shape, self._known = shape, list[tuple[Array, svd.Triplets]]()
        self._subspace = svd.SubspaceIteration() if is_in_a_loop else None

    @lazy
    def thresholds(self) -> Array:
        return self.inner.thresholds

    def suits_gist(self, is_preferred: bool) -> bool:
        """Its long steps follow the low curvature along the few singular vectors. But the prox of a
        nonconvex penalty has a lower threshold at such steps, and lets the noise in.
        """
        return not self.is_concave

    def first_lam(self, gradient: Array, curvature: float = 1.0) -> float:
        largest = svd.spectral_norm(self.shaped(gradient))
        return self.inner.first_lam(ops.full(1, largest, gradient, ops.real_dtype(gradient)))

    def _value(self, x: Array) -> Array:
        if not math.isfinite(ops.max_abs(x)):
            return math.inf
        s = self._triplets(x).s
        return self.inner.value(s) if s.shape[0] else 0.0

    def subgradient(self, x: Array) -> Array:
        if not self.is_concave:
            return 0 * x
        return self._with_values(self._triplets(x), self.inner.subgradient, x)

    def _convex_prox(self, v: Array, step: Array) -> Array:
        return self._shrunk(v, lambda s: self.inner.convex_prox(s, step))

    def _prox(self, v: Array, step: float) -> Array:
        return self._shrunk(v, lambda s: self.inner.prox(s, step))

    def violations(self, x: Array, gradient: Array, curvature: float) -> Array:
        """One number. Along the singular vectors of x, the gradient must balance the penalty's.
        On their complements, its spectral norm must be within the threshold.
        """
        if not math.isfinite(ops.max_abs(gradient)):
            return abs(x[:1]) + math.inf
        own = self._triplets(x, _NEGLIGIBLE)
        slope = gradient + self.ridges * x + self._with_values(own, self.inner.gradient, x)
        rest = slope = self.shaped(slope)
        if own.s.shape[0]:
            rest = rest - own.U @ (svd.adjoint(own.U) @ rest)
            rest = rest - (rest @ svd.adjoint(own.Vh)) @ own.Vh
        along = ops.norm(ops.namespace(x).reshape(slope - rest, x.shape))
        excess = svd.spectral_norm(rest) - self.thresholds
        return ops.full(1, max(along, excess), x, ops.real_dtype(x))

    def dual_norm(self, gradient: Array) -> Array:
        return ops.inner(gradient, gradient) ** 0.5

    def _with_values(
        self, own: svd.Triplets, function: Callable[[Array], Array], x: Array
    ) -> Array:
        """The matrix with these singular vectors and a function of the singular values, like x."""
        if not own.s.shape[0]:
            return ops.full(x.shape[0], 0, x)
        return ops.namespace(x).reshape(own.matrix(function(own.s)), x.shape)

    def _shrunk(self, v: Array, shrink: Callable[[Array], Array]) -> Array:
        if not math.isfinite(ops.max_abs(v)):
            return v

        def count_kept(s: Array) -> int:
            return ops.count(shrink(s) > 0)

        matrix = self.shaped(v)
        found = self._subspace.leading(matrix, count_kept) if self._subspace else svd.whole(matrix)
        found = found._replace(s=shrink(found.s))
        found = svd.Triplets._make(map(ops.copy, found.first(ops.count(found.s > 0))))
        x = self._with_values(found, lambda s: s, v)
        self._remember(x, found)
        return x

    def _remember(self, x: Array, triplets: svd.Triplets) -> None:
        others = [known for known in self._known if known[0] is not x]
        self._known[:] = [(x, triplets), *others][:_KEPT]

    def _triplets(self, x: Array, negligible: float = 0.0) -> svd.Triplets:
        """Those of the nonzero singular values."""
        found: Any
        for point, found in sorted(self._known, key=lambda known: known[0] is not x):
            if is_same(x, point):
                self._remember(point, found)
                U, s, Vh = found
                return svd.Triplets(like(U, x), like(s, x, ops.real_dtype(x)), like(Vh, x))
        matrix = self.shaped(x)
        if not ops.max_abs(x):
            return svd.Triplets(matrix[:, :0], abs(x[:0]), matrix[:0, :])
        found = svd.whole(matrix)
        return found.first(ops.count(found.s > negligible * float(found.s[0])))
