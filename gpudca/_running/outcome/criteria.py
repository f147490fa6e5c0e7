"""Information criteria along a path, and whether their choice can be trusted."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import checks, ops, to_numpy
from ..._penalties.regularisers.grouped import GroupRegulariser
from ..._problem import Problem

NAMES = ("aic", "bic", "ebic", "ebicc")
#: A choice has fitted the noise if the correction for small samples keeps less than this share of
#: its nonzeros, and at least so many fewer; or if it has more of them than this share of the rows.
_KEPT, _FEWER, _SATURATED = 0.7, 4, 0.5


class Sizes(NamedTuple):
    """For each fit: its degrees of freedom, and how many of the candidates it has selected."""

    freedom: np.ndarray
    selected: np.ndarray
    candidates: int

    @classmethod
    def by_count(cls, xs: np.ndarray) -> "Sizes":
        counts = np.count_nonzero(xs, axis=1)
        return cls(counts, counts, xs.shape[1])


def sizes_of(problem: Problem[Any], lams: np.ndarray, xs: np.ndarray) -> tuple[object, ...]:
    """The fields of `Sizes`, over the features of all processes."""
    own = _own_sizes(problem, lams, xs)
    totals = problem.data.read((), sums=[*own.freedom, *own.selected, own.candidates])
    return *np.reshape(totals[:-1], (2, -1)), int(totals[-1])


def _own_sizes(problem: Problem[Any], lams: np.ndarray, xs: np.ndarray) -> Sizes:
    """A group counts one for its length, and its other coefficients as they are not shrunk."""
    if not isinstance(problem.penalty, GroupRegulariser):
        return Sizes.by_count(xs)
    penalty = problem.penalty.like(xs)
    groups, rows = penalty.groups, penalty._changed(_across=None).at_rows(lams)
    lengths, nonzeros = groups.lengths(xs), groups.sums(1.0 * (xs != 0))
    slopes = groups.lengths(np.where(xs != 0, rows.gradient(xs), 0.0))
    curvatures = (
        problem.data.curvature_bound * groups.sums(to_numpy(problem.squares)) / groups.sizes
    )
    unshrunk = lengths / ops.nonzero_or_one(lengths + slopes / ops.nonzero_or_one(curvatures))
    selected = np.count_nonzero(lengths, axis=1)
    return Sizes(selected + ((nonzeros - 1) * unshrunk).sum(axis=1), selected, len(groups.sizes))


def _prices(name: str, sizes: Sizes, rows: float, gamma: float) -> np.ndarray:
    if name == "aic":
        return 2.0 * sizes.freedom
    n, prices = sizes.candidates, math.log(rows) * sizes.freedom
    subsets = [
        math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1) for k in sizes.selected
    ]
    return prices if name == "bic" else prices + 2 * gamma * np.array(subsets)


def values(
    name: str,
    deviances: np.ndarray,
    sizes: Sizes,
    rows: float,
    gamma: float,
    corrects: bool = False,
) -> np.ndarray:
    checks.choice("criterion", name, NAMES)
    prices = _prices(name, sizes, rows, checks.number("gamma", gamma))
    spare = rows - sizes.freedom - 1
    if corrects or name == "ebicc":
        prices = np.where(spare > 0, prices * rows / np.where(spare > 0, spare, 1), np.inf)
    return np.asarray(deviances + prices)


def doubt(name: str, deviances: np.ndarray, sizes: Sizes, rows: float, gamma: float) -> str | None:
    """What to warn of, if the criterion's choice is one that has fitted the noise."""
    sound = "ebicc" if sizes.candidates >= rows else name
    chosen = sizes.freedom[values(name, deviances, sizes, rows, gamma).argmin()]
    corrected = sizes.freedom[values(sound, deviances, sizes, rows, gamma, True).argmin()]
    what = "nonzeros" if (sizes.freedom == sizes.selected).all() else "degrees of freedom"
    remedy = "cross-validation" if name == "ebicc" else "'ebicc', or cross-validation"
    opening = f"{name.upper()} keeps {chosen:.0f} {what}"
    if corrected < _KEPT * chosen and corrected + _FEWER <= chosen:
        cause = f"but only {corrected:.0f} once it is corrected for a sample size of {rows:g}"
        cause += "" if sound == name else f" and {sizes.candidates} candidates"
        return f"{opening}, {cause}; use {remedy}."
    if chosen > _SATURATED * rows and chosen > _FEWER:
        return f"{opening}, which can fit the noise in a sample of size {rows:g}; use {remedy}."
    return None
