"""The regulariser of a penalty on W x, with x in a box.

P1 = Σ wⱼ|(W x)ⱼ| is the largest ⟨p, W x⟩ over the dual points p with |pⱼ| ≤ wⱼ. Its prox at v is
x(p), the box's nearest point to v − step·Wᴴp, for the best p. Accelerated projected gradient steps
find that (Beck and Teboulle, 2009), each call starting from the last one's dual point.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from ..._arrays import Array, like, ops, to_numpy
from ..._arrays.lazy import lazy
from ..._operators.base import Operator
from ..._paper.pdcae import Momentum
from .composed import ComposedRegulariser, is_same
from .sparse import SparseRegulariser

#: The duality gap costs as much as a step, so it is found after this many.
_BLOCK = 5
#: A prox is done once its gap is this multiple of its squared distance from the last prox.
_GAP_FACTOR = 1.0
#: Else it ends after so many blocks, and the next one goes on from there. Extrapolation adds up the
#: errors, so they must shrink: each call allows this share of a block more, up to a limit.
_FIRST_BLOCKS, _MORE_BLOCKS, _MOST_BLOCKS = 3, 0.04, 200
#: Long flat stretches need many more. So a gap of this many times its goal raises them faster.
_FAR_OFF, _FASTER = 1e3, 1.1
#: A prox that stands alone goes on until its gap is so many roundings, for at most so many blocks.
_ROUNDINGS, _MOST_BLOCKS_ALONE = 16, 4000
#: For an x from elsewhere, the check runs these blocks, while each cuts the residual to this share.
_BLOCKS_OF_A_CHECK, _PROGRESS = [2**k for k in range(3, 10)], 0.8
#: The blocks that estimate the first strength.
_BLOCKS_FOR_FIRST_LAM = 20


class Transform(NamedTuple):
    """W for the vectors of one solve."""

    operator: Operator
    #: A bound on λ_max(WᴴW).
    squared_norm: float
    #: W x has this many parts of equal length, and the penalty acts on the length across them.
    parts: int

    def forward(self, x: Array) -> Array:
        z = self.operator.matvec(ops.cast(x, self.operator.model.dtype))
        return ops.namespace(z).reshape(z, (self.parts, -1))

    def adjoint(self, p: Array, x: Array) -> Array:
        """Like x, which may be real where W is complex."""
        found = self.operator.rmatvec(ops.namespace(p).reshape(p, (-1,)))
        return found if ops.is_complex(x) else ops.real(found)

    def lengths(self, z: Array) -> Array:
        if self.parts == 1:
            return abs(z[0, :])
        xp = ops.namespace(z)
        return xp.sqrt(xp.sum(ops.modulus_squared(z), axis=0))


@dataclasses.dataclass
class _LastProx:
    x: Array = None
    dual: Array = None
    blocks: float = _FIRST_BLOCKS


class AnalysisRegulariser(ComposedRegulariser):
    """`transform_like` makes W for a kind of vector. `box` has two bounds, or is None."""

    def __init__(
        self,
        inner: SparseRegulariser,
        ridge: float,
        x: Array,
        transform_like: Callable[[Array], Transform],
        box: Any,
        is_in_a_loop: bool,
    ) -> None:
        super().__init__(inner, ridge, x)
        self._transform_like, self._is_in_a_loop = transform_like, is_in_a_loop
        self._W, self._box, self._last = transform_like(x), _box_like(box, x), _LastProx()

    #: Even that of a convex one is inexact, which a line search cannot bear.
    has_prox = False

    def like(self, model: Array) -> Self:
        other, model = super().like(model), ops.full(self._x.shape[0], 0, model)
        other._W, other._box = self._transform_like(model), _box_like(self._box, model)
        return other

    def for_continuation(self, lam: float) -> Self:
        """The concave part would keep the false edges of an early fit."""
        return self._around(self.inner.at(lam).as_l1())

    @lazy
    def thresholds(self) -> Array:
        own = np.ravel(to_numpy(self.inner.thresholds))
        return float(own[own > 0].min()) * math.sqrt(self._W.squared_norm) if own.any() else 0.0

    def first_lam(self, gradient: Array, curvature: float = 1.0) -> float:
        """An estimate, from the shortest p with Wᴴp = −gradient."""
        start = 0 * self._W.forward(gradient)
        duals = self._duals(-gradient, 1.0, start, lambda p: p)
        p = next(itertools.islice(duals, _BLOCKS_FOR_FIRST_LAM, None))
        return self.inner.first_lam(self._W.lengths(p))

    def feasible(self, x: Array) -> Array:
        return ops.copy(self._clipped(x))

    def _value(self, x: Array) -> Array:
        return self.inner.value(self._W.lengths(self._W.forward(x)))

    def subgradient(self, x: Array) -> Array:
        if not self.is_concave:
            return 0 * x
        lengths = self._W.lengths(z := self._W.forward(x))
        return self._W.adjoint(
            z * (self.inner.subgradient(lengths) / ops.nonzero_or_one(lengths)), x
        )

    def _convex_prox(self, v: Array, step: Array) -> Array:
        last = self._last
        most = int(last.blocks) if self._is_in_a_loop else _MOST_BLOCKS_ALONE
        duals = self._duals(v, step, self._dual_for(v), self._projected)
        for p in itertools.islice(duals, most):
            z = self._W.forward(x := self._primal(v, step, p))
            upper, lower = self._bounds(z, p)
            gap, enough = step * (upper - lower), _ROUNDINGS * ops.epsilon(v.dtype) * step * upper
            if last.x is not None:
                enough += _GAP_FACTOR * ops.norm(x - last.x) ** 2
            if not gap > enough:
                break
        is_far_off = last.x is not None and gap > _FAR_OFF * enough
        blocks = last.blocks * _FASTER if is_far_off else last.blocks + _MORE_BLOCKS
        last.x, last.dual, last.blocks = x, p, min(blocks, _MOST_BLOCKS)
        return x

    def violations(self, x: Array, gradient: Array, curvature: float) -> Array:
        """One number: the KKT residual of x and a dual point, which shows an inexact prox."""
        slope, p = gradient + self.ridges * x - self.subgradient(x), self._dual_for(x)
        least = self._residual(x, slope, p, curvature)
        if not is_same(x, self._last.x) and ops.max_abs(x):  # its own dual point is unknown
            duals = self._duals(x - slope / curvature, 1 / curvature, p, self._projected)
            for blocks in _BLOCKS_OF_A_CHECK:
                p = next(itertools.islice(duals, blocks, None))
                residual = self._residual(x, slope, p, curvature)
                has_stalled, least = residual > _PROGRESS * least, min(residual, least)
                if has_stalled:
                    break
        return ops.full(1, least * (self.thresholds or 1.0), x, ops.real_dtype(x))

    def _residual(self, x: Array, slope: Array, p: Array, curvature: float) -> float:
        """slope + Wᴴp must vanish where the box allows a move, and p must be a subgradient at W x.

        The result is relative to the threshold, if there is one.
        """
        W, p, rounding = self._W, self._projected(p), ops.epsilon(x.dtype)
        in_x, z = slope + W.adjoint(p, x), W.forward(x)
        if self._box is not None:
            xp, (low, high) = ops.namespace(x), self._box
            in_x = xp.where(((x <= low) & (in_x > 0)) | ((x >= high) & (in_x < 0)), 0 * x, in_x)
        if not self.thresholds:
            return ops.max_abs(in_x)
        # W barely sees some directions, so their tolerance must not grow with the threshold.
        size = max(ops.max_abs(slope), math.sqrt(rounding) * curvature * ops.max_abs(x))
        in_x = ops.max_abs(in_x) / (min(self.thresholds, size) or 1.0)
        in_p = p - self._projected(p + curvature / W.squared_norm * z)
        in_p = math.sqrt(W.squared_norm) * ops.max_abs(in_p) / self.thresholds
        # Many small entries of W x may each pass that, and yet add up. The gap is compared with
        # P1, and with what a step on f alone would gain.
        upper, lower = self._bounds(z, p)
        gap = upper - lower - rounding * self.thresholds * float(ops.total(abs(x)))
        return max(in_x, in_p, gap / (upper + ops.norm(slope) ** 2 / (2 * curvature) or 1.0))

    # The dual problem.

    def _dual_for(self, x: Array) -> Array:
        if self._last.dual is None:
            return 0 * self._W.forward(x)
        return like(self._last.dual, self._W.operator.model)

    def _duals(
        self, v: Array, step: float, p: Array, project: Callable[[Array], Array]
    ) -> Iterator[Array]:
        """The point after each block of steps."""
        rate, q, momentum = 1 / (step * self._W.squared_norm), p, Momentum()
        while True:
            for _ in range(_BLOCK):
                ascent = self._W.forward(rate * self._primal(v, step, q))
                ascent += q  # in place, as these passes over W x are most of a solve's time
                p, old, momentum = project(ascent), p, momentum.advanced()
                q = p - old
                q *= momentum.beta
                q += p
            yield p

    def _primal(self, v: Array, step: float, p: Array) -> Array:
        return self._clipped(v - step * self._W.adjoint(p, v))

    def _clipped(self, x: Array) -> Array:
        return x if self._box is None else ops.at_most(ops.at_least(x, self._box[0]), self._box[1])

    def _projected(self, p: Array) -> Array:
        radius = self.inner.thresholds
        if self._W.parts == 1 and not (ops.is_complex(p) or self.inner.has_groups):
            return ops.at_most(ops.at_least(p, -radius), radius)
        lengths = self.inner.magnitudes(self._W.lengths(p))
        return p * (radius / ops.nonzero_or_one(ops.at_least(lengths, radius)))

    def _bounds(self, z: Array, p: Array) -> list[float]:
        """P1 at W x = z; and ⟨p, z⟩, which falls short of it by the duality gap."""
        value = self.inner.as_l1().value(self._W.lengths(z))
        return ops.read([value, ops.total(ops.real(ops.conj(p) * z))])


def _box_like(box: Any, x: Array) -> Any:
    return box and tuple(side if isinstance(side, float) else like(side, x) for side in box)
