"""The stationarity equations F(x, θ) = 0 on the support, and so the gradients −(∂F/∂θ)ᵀ H⁻¹ g.

Formulas are differentiated by central differences in double precision, which any formula allows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from .._arrays import autograd, ops
from .._errors import warn
from .._losses import Loss
from .._losses.base import UnknownScale
from .._penalties import SeparablePenalty, Thresholded
from .support import Hessian

#: The relative step at which a central difference errs least, by about its square.
_STEP = 6e-6


class Model(NamedTuple):
    """All that has no gradient. Arrays are tensors, with a row for each target or one for all."""

    penalty: Thresholded
    loss: Loss
    has_intercept: bool
    ridge: float
    l1_ratio: float
    sample_weight: Any
    #: With the intercepts.
    offsets: Any
    low: Any
    high: Any


class Gradients(NamedTuple):
    A: Any
    B: Any  #: a row for each target
    strengths: Any  #: for λ·wⱼ, of each target and feature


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


def _l1_minus_l2(x: Any, lams: Any) -> _PenaltyDerivatives:
    """Its gradient is λ∘(sign x − s), with s the direction of λ∘x."""
    length = torch.linalg.vector_norm(lams * x, dim=1, keepdim=True)
    inverse = torch.where(length > 0, 1 / length, 0.0)
    s = lams * x * inverse

    def in_strengths(u: Any) -> Any:
        return u * (x.sign() - 2 * s) + (u * lams * s).sum(1, keepdim=True) * s * x * inverse

    return _PenaltyDerivatives(-inverse * lams**2, lams * s * inverse.sqrt(), in_strengths)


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


def backward(
    model: Model, A: Any, B: Any, strengths: Any, x: Any, g: Any, is_included: Any, wants_A: bool
) -> Gradients:
    """`g` is the gradient in x. `strengths` are in double precision, and finite."""
    of_rows = _of_rows(model.loss, x @ A.T + model.offsets, B)
    residuals, curvatures, mixed = (model.sample_weight * v for v in of_rows)
    lams, wide = model.l1_ratio * strengths, x.double()
    is_useful = is_included & (torch.linalg.vector_norm(A, dim=0) > 0)
    is_free = ((x != 0) | ((lams == 0) & is_useful)) & (model.low < x) & (x < model.high)
    if isinstance(model.penalty, SeparablePenalty):
        own = _separable(model.penalty, wide, lams, is_free)
    else:
        own = _l1_minus_l2(wide, lams)
    diagonal = own.diagonal + model.ridge + (1 - model.l1_ratio) * strengths
    hessian = Hessian(A, curvatures, model.has_intercept, is_free, diagonal, own.outer)
    u, failures = hessian.solve(g)
    if failures:
        warn(
            f"The Hessian on the support is singular for {failures} of {len(x)} targets, so their "
            "gradients are not unique, and are approximate. Add a ridge term, or raise lam."
        )
    moves = hessian.centred(u @ A.T, curvatures)
    in_A = -(residuals.T @ u + (curvatures * moves).T @ x) if wants_A else None
    in_strengths = model.l1_ratio * own.in_strengths(u) + (1 - model.l1_ratio) * u * wide
    return Gradients(in_A, -mixed * moves, -in_strengths)
