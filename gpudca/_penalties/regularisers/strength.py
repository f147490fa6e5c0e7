"""The strength at which a threshold, of whatever formula, holds against a gradient."""

import math
from collections.abc import Callable

import numpy as np

#: The search covers 2^±_OCTAVES of its first guess, to this relative width.
_OCTAVES, _WIDTH = 200, 1e-13


def least_strength(
    dual_norms: np.ndarray, weights: np.ndarray, threshold: Callable[[np.ndarray], np.ndarray]
) -> float:
    """The smallest λ with threshold(λ·weights) ≥ dual_norms."""
    if not dual_norms.any():
        return 0.0

    def excess(lam: float) -> float:
        return float((dual_norms / threshold(lam * weights)).max())

    guess = excess(1.0)  # exact if the threshold is proportional to λ, as it usually is
    if abs(excess(guess) - 1) <= _WIDTH:
        return guess
    low, high = guess * 2.0**-_OCTAVES, guess * 2.0**_OCTAVES
    while high > low * (1 + _WIDTH):
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (low, middle) if excess(middle) <= 1 else (middle, high)
    return high
