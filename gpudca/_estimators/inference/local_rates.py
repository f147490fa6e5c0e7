"""Local false discovery rates: the standard normal density over that of all the statistics."""

import numpy as np

#: The kernel is cut off at this many bandwidths, each of which has so many points of a grid.
_REACH, _POINTS = 8, 32


def local_rates(t: np.ndarray) -> np.ndarray:
    if not len(t):
        return np.ones(0)
    # A few statistics say little of their density. No kernel need be wider than their own noise.
    bandwidth = min(_silverman(t) or 1.0, 1.0) if len(t) > 1 else 1.0
    normal = np.exp(-0.5 * t * t) / np.sqrt(2 * np.pi)
    # Each statistic has standard normal noise, so a higher density only means a chance cluster.
    density = np.minimum(_density(t, bandwidth), 1 / np.sqrt(2 * np.pi))
    return np.asarray(np.minimum(1.0, normal / density))


def _silverman(t: np.ndarray) -> float:
    spread, (low, high) = t.std(ddof=1), np.percentile(t, [25, 75])
    return float(0.9 * (min(spread, (high - low) / 1.34) or spread) * len(t) ** -0.2)


def _density(t: np.ndarray, bandwidth: float) -> np.ndarray:
    """At each of `t`, from a grid on which the gaps that no kernel spans are closed up."""
    order = np.argsort(t)
    gaps = np.minimum(np.diff(t[order], prepend=-np.inf) / bandwidth, _REACH + 1)
    places = np.cumsum(gaps) * _POINTS
    cells, size = places.astype(np.int64), int(places[-1]) + _REACH * _POINTS + 2
    beyond = places - cells
    counts = np.bincount(cells, 1 - beyond, size) + np.bincount(cells + 1, beyond, size)
    kernel = np.exp(-0.5 * np.linspace(-_REACH, _REACH, 2 * _REACH * _POINTS + 1) ** 2)
    smooth = np.convolve(counts, kernel, "same") / (np.sqrt(2 * np.pi) * bandwidth * len(t))
    return np.asarray(np.interp(places, np.arange(size), smooth)[np.argsort(order)])
