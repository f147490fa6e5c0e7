"""A sparse solve as a layer of torch. Importing this imports torch."""

import math
from typing import Any

import numpy as np
import torch

from ._arrays import Place, checks, like, ops, sparse, to_numpy, working_on
from ._errors import warn
from ._gradients import equations
from ._losses.likelihood import CoupledLoss
from ._operators.convert import is_matrix_free
from ._penalties import L1MinusL2, Penalty, SeparablePenalty
from ._penalties.regularisers.binding import is_thresholded
from ._penalties.regularisers.bounded import checked_bounds, rounded_inwards
from ._running.arguments.inputs import Options, as_penalty
from ._running.calls.many import solve_many_quietly
from ._running.calls.solve import DEFAULTS, solve_quietly
from ._running.outcome.fits import Fits

__all__ = ["solve"]


def solve(
    A: Any, b: Any, penalty: Penalty, *, lam: Any = None, weights: Any = None, **as_solve: Any
) -> Any:
    """`gpudca.solve`'s ``x``, with gradients in ``A``, ``b``, ``lam`` and ``weights``.

    They come from the stationarity equations on the support, so they are as exact as the solve,
    and zero for what only moves a coefficient that is held at zero or at a bound.

    Parameters
    ----------
    A : dense, real tensor of shape (m, n)
    b : tensor of shape (m,) or (m, k)
    penalty : Penalty
        A separable one, or `L1MinusL2`; with no groups.
    lam : number or tensor of shape () or (k,), optional
        In place of the penalty's own.
    weights : tensor of shape (n,), optional
        Likewise.
    **as_solve
        Keywords of `gpudca.solve`, with an entrywise loss. None of them has a gradient.

    Returns
    -------
    Tensor of shape (n,) or (k, n)

    Warns
    -----
    ConvergenceWarning
        If a solve has not converged, or in the backward pass if a Hessian is singular.
    """
    penalty, keywords = as_penalty(penalty), DEFAULTS | as_solve
    _refuse_the_rest(A, penalty, keywords)
    assert isinstance(penalty, SeparablePenalty | L1MinusL2)
    device = next((v.device for v in (A, b) if torch.is_tensor(v)), None)
    A, b = (_tensor(name, v, device) for name, v in (("A", A), ("b", b)))
    checks.matrix_shape("A", A.shape)
    (m, n), is_batch = A.shape, b.ndim != 1
    if b.shape[:1] != (m,) or b.ndim > 2 or not b.numel():
        raise ValueError(f"b must be of shape ({m},) or ({m}, k); got shape {tuple(b.shape)}.")
    B, lams = b.reshape(m, -1), _tensor("lam", penalty.lam if lam is None else lam, device)
    if tuple(lams.shape) not in ((), (1,), (B.shape[1],)):
        raise ValueError(
            f"lam must be a number, or of shape ({B.shape[1]},), one per target; got shape "
            f"{tuple(lams.shape)}."
        )
    weights = penalty.weights if weights is None else weights
    weights = None if weights is None else _tensor("weights", weights, device)
    if weights is not None and weights.shape != (n,):
        raise ValueError(f"weights must be of shape ({n},); got shape {tuple(weights.shape)}.")
    x = _Solve.apply(A, B, lams.expand(B.shape[1]), weights, penalty, keywords)
    return x if is_batch else x[0]


def _tensor(name: str, value: Any, device: Any) -> Any:
    if not torch.is_tensor(value):
        value = torch.from_numpy(np.array(to_numpy(checks.as_array(name, value))))
    if value.is_complex():
        raise ValueError(f"autograd.solve needs real data, but {name} is complex.")
    return value.to(device)


def _refuse_the_rest(A: Any, penalty: Any, keywords: dict[str, Any]) -> None:
    if keywords.pop("joint", False):
        raise ValueError("autograd.solve has no gradients for joint=True; leave it out.")
    name, loss = type(penalty).__name__, Options.checked(penalty, keywords).loss
    if not (isinstance(penalty, SeparablePenalty | L1MinusL2) and is_thresholded(penalty)):
        raise TypeError(
            f"autograd.solve has no gradients for {name}; use a SeparablePenalty, such as L1 or "
            "MCP, or L1MinusL2."
        )
    if penalty.groups is not None:
        raise ValueError(f"autograd.solve has no gradients for groups; leave them out of {name}.")
    if isinstance(loss, CoupledLoss):
        raise ValueError(
            f"autograd.solve has no gradients for loss={keywords['loss']!r}; use an entrywise one."
        )
    if sparse.is_sparse(A) or is_matrix_free(A):
        raise TypeError("autograd.solve needs a dense A, not a sparse matrix or an operator.")
    for key in ("sample_weight", "offset", "ridge", "l1_ratio", "bounds"):
        parts = keywords[key] if isinstance(keywords[key], tuple | list) else [keywords[key]]
        if torch.is_grad_enabled() and any(getattr(v, "requires_grad", False) for v in parts):
            raise ValueError(f"autograd.solve has no gradient in {key}; pass {key}.detach().")


def _solved(
    A: Any, B: Any, lams: Any, weights: Any, penalty: Any, keywords: dict[str, Any]
) -> Fits:
    lams = checks.nonnegative("lam", to_numpy(lams).astype(np.float64))
    if weights is not None:
        weights = checks.factors("weights", to_numpy(weights).astype(np.float64))
        penalty = penalty._with(weights=weights, _excludes=bool(np.isinf(weights).any()))
    penalty = penalty._with(lam=float(lams.max()))
    if len(lams) > 1:
        return solve_many_quietly(A, B, penalty, keywords, False, lams=lams)
    start = keywords["x0"]
    start = start[0] if np.shape(start)[:1] == (1,) and len(np.shape(start)) == 2 else start
    return solve_quietly(A, B[:, 0], penalty, keywords | {"x0": start})


def _model(penalty: Any, keywords: dict[str, Any], fits: Fits, rows: int) -> equations.Model:
    options, x = Options.checked(penalty, keywords), fits.xs
    offsets, weights = like(fits.intercepts[:, None], x), options.sample_weight
    if options.offset is not None:
        offsets = offsets + like(checks.offsets(options.offset, rows, len(fits)), x).T
    weights = 1.0 if weights is None else like(checks.vector("sample_weight", weights), x)
    low, high = 0.0 if penalty.positive else -math.inf, math.inf
    if options.bounds is not None:
        box = rounded_inwards(checked_bounds(options.bounds, x.shape[1]), ops.precision(x.dtype))
        low, high = like(np.maximum(box, low), x)
    own = (options.loss, options.fit_intercept, options.ridge, options.l1_ratio)
    return equations.Model(penalty, *own, weights, offsets, low, high)


class _Solve(torch.autograd.Function):
    """It keeps its inputs and its answer, and nothing of the iterations."""

    @staticmethod
    def forward(
        context: Any,
        A: Any,
        B: Any,
        lams: Any,
        weights: Any,
        penalty: Any,
        keywords: dict[str, Any],
    ) -> Any:
        fits = _solved(A.detach(), B.detach(), lams, weights, penalty, keywords)
        if trouble := fits.trouble if len(fits) == 1 else fits.summary("targets"):
            warn(trouble)
        x = fits.xs.clone()
        context.save_for_backward(A, B, lams, weights, x)
        context.model = _model(penalty, keywords, fits, len(A))
        return x

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, gradient: Any) -> tuple[Any, ...]:
        A, B, lams, weights, x = context.saved_tensors
        with working_on(Place.of(x)):
            factors = x.new_ones(x.shape[1]) if weights is None else weights
            is_included, lams = factors < math.inf, lams.double()[:, None]
            factors = torch.where(is_included, factors.double(), 0.0)
            given = (A.to(x.dtype), B.T.to(x.dtype), lams * factors, x, gradient)
            found = equations.backward(
                context.model, *given, is_included, context.needs_input_grad[0]
            )
            each = (found.A, found.B.T, found.strengths @ factors, (lams * found.strengths).sum(0))
            pairs = zip((*each, None, None), context.needs_input_grad, strict=True)
            return tuple(v if is_wanted else None for v, is_wanted in pairs)
