"""The largest eigenvalue of AᴴA from products alone. Both methods approach it from below."""

from collections.abc import Callable, Iterator

import numpy as np

from .._arrays import Array, like, ops
from .._paper.power import power_iteration
from .base import Operator
from .ranks import Ranks

_MAX_STEPS = 5000


def _norm(v: Array, ranks: Ranks) -> float:
    """It is safe from overflow in the squares."""
    (peak,) = ranks.combine((), maxima=[ops.max_abs(v)])
    return peak * ranks.combine((), sums=[ops.norm(v / peak) ** 2])[0] ** 0.5 if peak else 0.0


def _power(apply: Callable[[Array], Array], v: Array, ranks: Ranks) -> Iterator[float]:
    return power_iteration(apply, v, lambda w: _norm(w, ranks))


def _lanczos(apply: Callable[[Array], Array], v: Array, ranks: Ranks) -> Iterator[float]:
    # No basis is kept: lost orthogonality only repeats eigenvalues that have converged.
    from scipy.linalg import eigvalsh_tridiagonal

    diagonal: list[float] = []
    beside: list[float] = []
    previous, beta = v, 0.0
    while True:
        w = apply(v) - beta * previous
        alpha = ranks.combine((), sums=[float(ops.inner(v, w))])[0]
        diagonal.append(alpha)
        last = len(beside)
        top = eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(last, last))[0]
        yield (estimate := ranks.combine((), [float(top)])[0])
        w = w - alpha * v
        beta = _norm(w, ranks)
        if beta <= 8 * ops.epsilon(v.dtype) * estimate:
            return
        previous, v = v, w / beta
        beside.append(beta)


METHODS = {"power": _power, "lanczos": _lanczos}


def eigenvalue_estimates(
    operator: Operator, weights: Array | None, ranks: Ranks, method: str, tol: float, seed: int
) -> Iterator[float]:
    """Rising estimates of λ_max(Aᴴ diag(w) A), until one gains less than `tol` relatively."""
    m, n = operator.shape
    zero = ops.full(m, 0, operator.model)

    def apply(v: Array) -> Array:
        return operator.least_squares(v, zero, weights)[1]

    # A stream of its own: a matrix drawn with the same seed must not contain the start.
    rng = np.random.default_rng([seed, 0x5EED])
    start = like(rng.standard_normal(n), operator.model)
    start = start / _norm(start, ranks)
    previous, settled = 0.0, 0
    for step, estimate in enumerate(METHODS[method](apply, start, ranks)):
        yield estimate
        settled = settled + 1 if estimate - previous <= tol * estimate else 0
        if settled == 2 or step == _MAX_STEPS:
            return
        previous = estimate


def squared_norm(operator: Operator, method: str, tol: float, seed: int) -> float:
    """λ_max(AᴴA) from below, for a matrix that one process holds."""
    return max(eigenvalue_estimates(operator, None, Ranks(), method, tol, seed))
