"""Power iteration, by which the paper finds L = λ_max(AᵀA)."""

from collections.abc import Callable, Iterator

from .._arrays.ops import Array


def power_iteration(
    apply: Callable[[Array], Array], v: Array, norm: Callable[[Array], float]
) -> Iterator[float]:
    """Rising estimates of the largest eigenvalue of a positive semidefinite map, from a unit v."""
    while True:
        w = apply(v)
        estimate = norm(w)
        v = w / estimate if estimate else w
        yield estimate
