"""The paths of an estimator's problems, kept by the variables that they use."""

from typing import Any, NamedTuple

import numpy as np

from .._arrays import to_numpy
from .._running.calls.path import Path
from .._running.outcome.fits import Fits
from .scaling import Scaling


class Paths(NamedTuple):
    """The lists have an entry for each problem."""

    scaling: Scaling
    #: Their `xs` have only the columns that are `used`.
    fits: list[Fits]
    used: list[np.ndarray]
    #: Not for a fold.
    public: list[Path]

    @property
    def count(self) -> int:  # type: ignore[override]
        """Of the strengths that all problems have reached."""
        return min(map(len, self.fits))

    def add(self, fits: Fits) -> None:
        xs = to_numpy(fits.xs)
        self.used.append(np.flatnonzero(xs.reshape(-1, xs.shape[-1]).any(axis=0)))
        self.fits.append(fits.changed(xs=xs[..., self.used[-1]]))

    def xs(self, problem: int, rows: Any) -> np.ndarray:
        own = self.fits[problem].xs[rows]
        found = np.zeros((*own.shape[:-1], len(self.scaling.scale)), own.dtype)
        found[..., self.used[problem]] = own
        return found

    def points(self, problem: int, rows: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and intercepts, by strength and output."""
        xs = self.xs(problem, rows)
        coefs = self.scaling.coefficients(xs.reshape(-1, xs.shape[-1]))
        coefs = coefs.reshape(len(xs), -1, xs.shape[-1])
        return coefs, self.fits[problem].intercepts[rows].reshape(coefs.shape[:2])

    def all_points(self) -> tuple[np.ndarray, np.ndarray]:
        """The same, with the outputs of all problems."""
        each = [self.points(k, slice(self.count)) for k in range(len(self.fits))]
        coefs, intercepts = (np.concatenate(parts, axis=1) for parts in zip(*each, strict=True))
        return coefs, intercepts
