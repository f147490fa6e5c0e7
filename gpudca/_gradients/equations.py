"""The stationarity equations F(x, θ) = 0 on the support, and so the derivative −H⁻¹ ∂F/∂θ.

Formulas are differentiated by central differences in double precision, which any formula allows.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch

from .._arrays import autograd, ops
from .._errors import warn
from .._losses import Loss
from .._losses.base import UnknownScale
from .._penalties import L1MinusL2, SeparablePenalty
from .support import Hessian

#: The relative step at which a central difference errs least, by about its square.
_STEP = 6e-6


class Model(NamedTuple):
    """All that has no gradient. Arrays are tensors, with a row for each target or one for all."""

    penalty: SeparablePenalty | L1MinusL2
    loss: Loss
    has_intercept: bool
    ridge: float
    l1_ratio: float
    sample_weight: Any
    #: With the intercepts.
    offsets: Any
    low: Any
    high: Any


class _PenaltyDerivatives(NamedTuple):
    """The derivatives of its gradient: in x, as `Hessian` has them; and in each λⱼ, times u."""

    diagonal: Any
    outer: Any
    in_strengths: Callable[[Any], Any]


def _separable(penalty: SeparablePenalty, x: Any, lams: Any, is_free: Any) -> _PenaltyDerivatives:
    """Its formula sees only the support. At λⱼ = 0 the difference is one-sided."""
    places = is_free.nonzero(as_tuple=True)
    size, lam, slope = ops.nonzero_or_one(x[places].abs()), lams[places], penalty._slopes
    diagonal, mixed = torch.zeros_like(x), torch.zeros_like(x)
    if len(size):
        step = _STEP * size
        diagonal[places] = (slope(size + step, lam) - slope(size - step, lam)) / (2 * step)
        low, high = (1 - _STEP) * lam, torch.where(lam > 0, (1 + _STEP) * lam, _STEP * step)
        mixed[places] = (slope(size, high) - slope(size, low)) / (high - low)
    return _PenaltyDerivatives(diagonal, 0 * x, lambda u: u * x.sign() * mixed)


def _l1_minus_l2(x: Any, lams: Any, alpha: float) -> _PenaltyDerivatives:
    """Its gradient is λ∘(sign x − αs), with s the direction of λ∘x."""
    length = torch.linalg.vector_norm(lams * x, dim=1, keepdim=True)
    inverse = torch.where(length > 0, 1 / length, 0.0)
    s, bend = lams * x * inverse, alpha * inverse

    def in_strengths(u: Any) -> Any:
        return u * (x.sign() - 2 * alpha * s) + (u * lams * s).sum(1, keepdim=True) * s * x * bend

    return _PenaltyDerivatives(-bend * lams**2, lams * s * bend.sqrt(), in_strengths)


def _of_rows(loss: Loss, z: Any, B: Any) -> tuple[Any, ...]:
    """ℓ′, ℓ″, and the derivative of ℓ′ in b."""
    shape, z, b = z.shape, z.double().reshape(-1), loss._target(B.double().reshape(-1))
    slopes, curvatures = autograd.call(loss.derivative, z, b), autograd.call(loss.curvature, z, b)
    if isinstance(loss, UnknownScale):  # it depends on z − b
        mixed = -curvatures
    else:
        step = _STEP * (b.abs() + ops.nonzero_or_one(b.abs().mean()))
        above, below = (autograd.call(loss.derivative, z, b + h) for h in (step, -step))
        mixed = (above - below) / (2 * step)
    return tuple(v.reshape(shape).to(B.dtype) for v in (slopes, curvatures, mixed))


class Derivative:
    """Of the answers x, in A, B, the strengths and the weights. x has a row for each target."""

    def __init__(self, model: Model, A: Any, B: Any, lams: Any, weights: Any, x: Any) -> None:
        factors = x.new_ones(x.shape[1]) if weights is None else weights
        is_included, A = factors < math.inf, A.to(x.dtype)
        self._factors = torch.where(is_included, factors.double(), 0.0)
        self._model, self._A, self._x, self._lams = model, A, x, lams.double()[:, None]
        of_rows = _of_rows(model.loss, x @ A.T + model.offsets, B.T.to(x.dtype))
        self._residuals, curvatures, self._mixed = (model.sample_weight * v for v in of_rows)

        strengths = self._lams * self._factors
        own = model.l1_ratio * strengths
        is_useful = is_included & (torch.linalg.vector_norm(A, dim=0) > 0)
        is_free = ((x != 0) | ((own == 0) & is_useful)) & (model.low < x) & (x < model.high)
        if isinstance(model.penalty, SeparablePenalty):
            self._penalty = _separable(model.penalty, x.double(), own, is_free)
        else:
            self._penalty = _l1_minus_l2(x.double(), own, model.penalty.alpha)
        diagonal = self._penalty.diagonal + model.ridge + (1 - model.l1_ratio) * strengths
        given = (A, curvatures, model.has_intercept, is_free, diagonal, self._penalty.outer)
        self._hessian = Hessian(*given)

    def _solve(self, right: Any) -> Any:
        found, failures = self._hessian.solve(right.to(self._x.dtype))
        if failures:
            warn(
                f"The Hessian on the support is singular for {failures} of {len(found)} targets, "
                "so their gradients are not unique, and are approximate. Add a ridge term, or "
                "raise lam."
            )
        return found

    def _of_equations(self, u: Any, is_wanted: Sequence[bool]) -> tuple[Any, ...]:
        """−(∂F/∂θ)ᵀu for each of the four, or None."""
        curvatures, x, ratio = self._hessian.curvatures, self._x, self._model.l1_ratio
        moves = self._hessian.centred(u @ self._A.T, curvatures)
        in_A = -(self._residuals.T @ u + (curvatures * moves).T @ x) if is_wanted[0] else None
        in_strengths = -ratio * self._penalty.in_strengths(u) - (1 - ratio) * u * x.double()
        in_lams, in_weights = in_strengths @ self._factors, (self._lams * in_strengths).sum(0)
        each = (in_A, -(self._mixed * moves).T, in_lams, in_weights)
        return tuple(v if wanted else None for v, wanted in zip(each, is_wanted, strict=True))

    def vjp(self, gradient: Any, is_wanted: Sequence[bool]) -> tuple[Any, ...]:
        return self._of_equations(self._solve(gradient), is_wanted)

    def jvp(self, tangents: Sequence[Any]) -> Any:
        """`_of_equations` is linear, so autograd gives its transpose."""
        with torch.enable_grad():
            u = torch.zeros_like(self._x, requires_grad=True)
            each = self._of_equations(u, [tangent is not None for tangent in tangents])
            pairs = zip(each, tangents, strict=True)
            total = sum((v * tangent).sum() for v, tangent in pairs if tangent is not None)
            (right,) = torch.autograd.grad(total, u)
        return self._solve(right)
