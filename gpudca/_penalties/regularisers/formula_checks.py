"""Checks a user's `term` and `slope` on a grid, and says which of them is wrong."""

from collections.abc import Callable

import numpy as np

#: Magnitudes, wide enough for data in any units. The ratio is irrational, so none is a knot.
_GRID = np.r_[0.0, 1e-9 * np.exp(np.arange(0, 42, 0.25))]
_STEP = 1e-5  # of a difference, relative to u
_TOLERANCE = 1e-4  # relative to the slopes that are compared
Formula = Callable[[np.ndarray], np.ndarray]


def check_formulas(name: str, term: Formula, slope: Formula, lam: float, rounding: float) -> None:
    """`rounding` is the relative precision in which the formulas are evaluated."""
    u = _GRID
    values, slopes = term(u), slope(u)

    def refuse(bad: np.ndarray, complaint: Callable[[int], str]) -> None:
        if bad.any():
            raise ValueError(f"{name}.{complaint(int(bad.argmax()))} (with lam={lam:g}).")

    for formula, found in (("term", values), ("slope", slopes)):
        refuse(
            ~np.isfinite(found),
            lambda k, formula=formula, found=found: (  # type: ignore[misc]
                f"{formula} must be finite, but {formula}({u[k]:.3g}) is {found[k]}; guard it "
                "with xp.where, or shift u by a small constant"
            ),
        )
    # A formula such as log(u + ε) − log(ε) cancels, and errs by the rounding of its largest parts.
    noise = 64 * rounding * (np.abs(values) + np.abs(values[u <= 1e3]).max() + lam)
    refuse(
        np.abs(values[:1]) > noise[:1],
        lambda k: f"term must be 0 at u = 0, but it is {values[0]:.6g}; subtract that",
    )
    refuse(
        np.diff(values) < -noise[1:],
        lambda k: f"term must be rising, but it falls between u = {u[k]:.3g} and {u[k + 1]:.3g}",
    )
    chords, blur = np.diff(values) / np.diff(u), noise[1:] / np.diff(u)
    refuse(
        np.diff(chords) > blur[:-1] + _TOLERANCE * chords[:-1],
        lambda k: f"term must be concave, but it gets steeper near u = {u[k + 1]:.3g}",
    )

    # For a concave term, the slope lies between the differences on either side, even at a knot.
    h = max(_STEP, rounding**0.5) * np.r_[u[1], u[1:]]
    right = (term(u + h) - values) / h
    left = np.r_[np.inf, (values[1:] - term(u[1:] - h[1:])) / h[1:]]
    margin = noise / h + _TOLERANCE * np.abs(right) + 64 * rounding * np.abs(slopes[0])
    refuse(
        (slopes < right - margin) | (slopes > left + margin),
        lambda k: (
            f"slope must be the derivative of term, but slope({u[k]:.3g}) is {slopes[k]:.6g} where "
            f"finite differences of term give {right[k]:.6g}"
        ),
    )
    if not slopes[0] > 0 or slopes[0] < slopes[1] * (1 - _TOLERANCE):
        raise ValueError(
            f"{name}.slope(0) is the threshold, so it must be positive and the limit from the "
            f"right; it is {slopes[0]:.6g}, and slope({u[1]:.3g}) is {slopes[1]:.6g}."
        )
