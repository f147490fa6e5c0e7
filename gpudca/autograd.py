"""A sparse solve as a layer of torch. Importing this imports torch."""

import contextlib
import functools
import math
from typing import Any

import numpy as np
import torch

from ._arrays import checks, like, ops, sparse, to_numpy
from ._errors import warn
from ._gradients import equations
from ._gradients.functions import Solve
from ._losses import Loss
from ._losses.likelihood import CoupledLoss
from ._operators.convert import Source, is_matrix_free
from ._operators.weightless import on_weighted_rows, without_fill
from ._penalties import L1MinusL2, Penalty, SeparablePenalty
from ._penalties.regularisers.binding import is_thresholded
from ._penalties.regularisers.bounded import checked_bounds, rounded_inwards
from ._running.arguments.inputs import Options, as_loss, as_penalty, read_weights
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
        A half-precision ``A`` is solved in double precision, and ``x`` has its dtype.

    Warns
    -----
    ConvergenceWarning
        If a solve has not converged, or in the backward pass if a Hessian is singular.
    """
    layer = torch.compiler.disable(_layer) if torch.compiler.is_compiling() else _layer
    return layer(A, b, as_penalty(penalty), lam, weights, DEFAULTS | as_solve)


def _layer(A: Any, b: Any, penalty: Any, lam: Any, weights: Any, keywords: dict[str, Any]) -> Any:
    _refuse_the_rest(A, penalty, keywords)
    replaced = [name for name, v in (("lam", lam), ("weights", weights)) if v is not None]
    for owner in (penalty, as_loss(keywords["loss"])) if torch.is_grad_enabled() else ():
        _refuse_tensors_inside(owner, replaced)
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
    forward, maker = (functools.partial(way, penalty, keywords) for way in (_answers, _derivative))
    x, _ = Solve.apply(forward, maker, A, B, lams.expand(B.shape[1]), weights)
    x = x.to(A.dtype) if A.is_floating_point() and A.itemsize == 2 else x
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
        if torch.is_grad_enabled() and any(map(checks.wants_gradient, parts)):
            raise ValueError(f"autograd.solve has no gradient in {key}; pass {key}.detach().")


def _refuse_tensors_inside(owner: Any, replaced: list[str]) -> None:
    """A penalty or a loss is taken as constant, so a gradient would be lost."""
    kind, fields = type(owner).__name__, vars(owner)
    names = (*fields.get("_detached", ()), *checks.with_gradients(fields).get("_detached", ()))
    for name in (name for name in names if name not in replaced):
        way = f"pass it to autograd.solve as {name}=, or " if name in ("lam", "weights") else ""
        raise ValueError(
            f"autograd.solve has no gradient in {name} inside {kind}; {way}use {name}.detach()."
        )
    with contextlib.suppress(TypeError, RuntimeError):  # it may work on another device
        one = torch.ones(1, dtype=torch.float64)
        if isinstance(owner, SeparablePenalty):
            found = owner.term(one, 1.0, ops.namespace(one))
        else:
            found = owner.value(one, one) if isinstance(owner, Loss) else one
        if checks.wants_gradient(found):
            raise ValueError(
                f"autograd.solve has no gradient in the tensors that {kind} uses; detach them."
            )


def _solved(
    penalty: Any, keywords: dict[str, Any], A: Any, B: Any, lams: Any, weights: Any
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


def _answers(*given: Any) -> tuple[Any, Any]:
    fits = _solved(*given)
    if trouble := fits.trouble if len(fits) == 1 else fits.summary("targets"):
        warn(trouble)
    return fits.xs.clone(), like(fits.intercepts[:, None], fits.xs).clone()


def _derivative(penalty: Any, keywords: dict[str, Any], *point: Any) -> equations.Derivative:
    detached: list[Any] = [None if v is None else v.detach() for v in point]
    A, B, lams, factors, x, offsets = detached
    options = Options.checked(penalty, keywords)
    weights, is_weightless = read_weights(Source.of(A), options.sample_weight)
    A, B = without_fill(Source.of(A), is_weightless).data, on_weighted_rows(B, is_weightless)
    if options.offset is not None:
        given = checks.offsets(options.offset, len(A), len(x))
        offsets = offsets + like(on_weighted_rows(given, is_weightless), x).T
    weights = 1.0 if weights is None else like(weights, x)
    low, high = 0.0 if penalty.positive else -math.inf, math.inf
    if options.bounds is not None:
        box = rounded_inwards(checked_bounds(options.bounds, x.shape[1]), ops.precision(x.dtype))
        low, high = like(np.maximum(box, low), x)
    own = (options.loss, options.fit_intercept, options.ridge, options.l1_ratio)
    model = equations.Model(penalty, *own, weights, offsets, low, high)
    return equations.Derivative(model, A, B, lams, factors, x)
