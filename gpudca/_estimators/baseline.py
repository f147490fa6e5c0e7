"""Breslow's estimate of a Cox model's baseline hazard, and the curves that follow from it.

A table has columns for the start, the stop, the event and the stratum's number. The steps of the
baseline are the rows (stratum, time), in rising order. Hazards are kept as logarithms, so it does
not matter how far the predictors are from zero.
"""

from typing import Any

import numpy as np

from .._arrays import labelled
from .._losses.cox import Cox
from .._losses.cox.timeline import SAME_TIME, end_to_end, read_survival
from .._penalties.kinds.groups import checked_labels
from .reading import on_host

START, STOP, EVENT, STRATUM = range(4)
#: The start of a row that has none.
ALWAYS = -np.finfo(np.float64).max / 2**64


def _labels(strata: Any, rows: int) -> np.ndarray:
    given = labelled.split(strata)[0]
    if np.ndim(given) == 0 and not isinstance(given, set | frozenset):
        given = [given] * rows
    labels = checked_labels("strata", given, "row", "write ['a', 'b', 'a'] for three rows")
    if len(labels) != rows:
        raise ValueError(f"strata must have {rows} labels, one per row; got {len(labels)}.")
    return labels


def read_table(y: Any, strata: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """And the strata's distinct labels."""
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    y = read_survival("y", on_host("y", y))
    table, labels = np.zeros((len(y), 4)), None
    table[:, START] = ALWAYS
    table[:, STRATUM - y.shape[1] : STRATUM] = y
    if strata is not None:
        labels, table[:, STRATUM] = np.unique(_labels(strata, len(y)), return_inverse=True)
    return table, labels


def known_strata(strata: Any, known: np.ndarray | None, rows: int) -> np.ndarray:
    """The number of each row's, among those of a fit."""
    if known is None and strata is None:
        return np.zeros(rows)
    if known is None:
        raise ValueError("This model was fitted without strata; leave them out, or fit with them.")
    if strata is None:
        raise ValueError("This model has a baseline for each stratum; pass strata, one per row.")
    numbers, labels = {v: k for k, v in enumerate(known.tolist())}, _labels(strata, rows).tolist()
    for label in set(labels) - numbers.keys():
        raise ValueError(
            f"strata has {label!r}, which is not among the fit's: {list(numbers)[:9]}."
        )
    return np.array([numbers[label] for label in labels])


def as_y(table: np.ndarray) -> np.ndarray:
    """Without the strata, and without the starts if no row has one."""
    return table[:, STOP if (table[:, START] == ALWAYS).all() else START : STRATUM]


def as_targets(table: np.ndarray) -> np.ndarray:
    """As the loss takes them."""
    if table[:, STRATUM].any():
        return end_to_end(table[:, :STRATUM], table[:, STRATUM])
    return as_y(table)


def steps_of(table: np.ndarray) -> np.ndarray:
    return np.unique(table[table[:, EVENT] > 0][:, [STRATUM, STOP]], axis=0)


def log_hazards(table: np.ndarray, weights: np.ndarray, predictors: np.ndarray) -> np.ndarray:
    """The cumulative hazard after each step, for each row of `predictors`."""
    likelihood = Cox("breslow").bound(as_targets(table), weights)
    logs = np.log(likelihood.timeline.deaths) - [likelihood.log_sets(z[None]) for z in predictors]
    strata = np.split(logs, np.flatnonzero(np.diff(steps_of(table)[:, 0])) + 1, axis=1)
    return np.hstack([np.logaddexp.accumulate(own, axis=1) for own in strata])


def cumulative_hazards(
    steps: np.ndarray, logs: np.ndarray, z: np.ndarray, strata: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """Of rows with the predictors `z`, at each of `times`."""
    # With times as ranks, one whole number orders the steps by stratum and then by time.
    distinct = np.unique(steps[:, 1])
    width, strata = len(distinct) + 1, strata.astype(np.int64)[:, None]
    keys = steps[:, 0].astype(np.int64) * width + np.searchsorted(distinct, steps[:, 1])
    reached = distinct - SAME_TIME * np.minimum(abs(distinct), np.ptp(distinct) or np.inf)
    passed = np.searchsorted(keys, strata * width + np.searchsorted(reached, times, "right"))
    is_before_the_first = passed == np.searchsorted(keys, strata * width)
    found = np.where(is_before_the_first, -np.inf, np.r_[-np.inf, logs][passed])
    with np.errstate(over="ignore"):
        return np.exp(found + z[:, None], out=found)
