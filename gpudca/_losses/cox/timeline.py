"""Who is at risk at which events. A row is at risk after its start, up to its stop."""

from typing import Any

import numpy as np

from ..._arrays import checks, to_numpy
from ..._arrays.lazy import lazy
from ..._operators.weightless import on_weighted_rows

#: Two times are one if they differ by this share of their size, and of the range of all.
SAME_TIME = 1e-10


def read_survival(name: str, y: Any, is_weightless: np.ndarray | None = None) -> np.ndarray:
    """Columns for the start if there is one, the time, and 1 for an event or 0 for censoring."""
    if len(fields := getattr(getattr(y, "dtype", None), "names", None) or ()) in (2, 3):
        event_last = sorted(fields, key=lambda field: y.dtype[field].kind == "b")
        y = np.column_stack([y[field] for field in event_last])
    y = to_numpy(checks.real(name, checks.as_array(name, y)))
    if y.ndim != 2 or y.shape[1] not in (2, 3):
        raise ValueError(
            f"{name} must have two columns, the time and the event, or three with a start first, "
            f"or be scikit-survival's structured array; got shape {y.shape}."
        )
    y, last = y.astype(np.float64), y.shape[1] - 1
    if is_weightless is not None and len(is_weightless) == len(y):
        y = on_weighted_rows(y, is_weightless)
    if last == 1:
        checks.nonnegative(name, y, "times are counted from zero")
    for i in np.flatnonzero((checks.finite(name, y)[:, -1] != 0) & (y[:, -1] != 1))[:1]:
        raise ValueError(
            f"The {('second', 'third')[last - 1]} column of {name} must be 1 for an event and 0 "
            f"for censoring, but {name}[{i}, {last}] is {y[i, -1]:g}; put the time first."
        )
    for i in np.flatnonzero(y[:, 0] >= y[:, 1])[: last - 1]:
        raise ValueError(
            f"Each row of {name} must start before it stops, but row {i} goes from {y[i, 0]:g} to "
            f"{y[i, 1]:g}; give the columns as start, stop, event, and drop rows of no length."
        )
    return _with_near_times_tied(y)


def _with_near_times_tied(y: np.ndarray) -> np.ndarray:
    """Times that differ only by rounding, as differences of ages do, all become the earliest."""
    distinct = np.unique(y[:, :-1])
    units = np.minimum(abs(distinct[1:]), np.ptp(distinct) if len(distinct) else 0.0)
    is_later = np.diff(distinct) > SAME_TIME * units
    if is_later.all():
        return y
    earliest = distinct[np.r_[True, is_later]]
    times = earliest[np.searchsorted(earliest, y[:, :-1], "right") - 1]
    if y.shape[1] == 3:  # a stop that was put just after its start stays there
        times[:, 1] = np.where(times[:, 1] > times[:, 0], times[:, 1], y[:, 1])
    return np.c_[times, y[:, -1]]


def require_event(name: str, events: np.ndarray) -> None:
    if not events.any():
        raise ValueError(f"{name} has no event of positive weight; its last column is 1 for one.")


def end_to_end(y: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """Start, stop and event on one axis, which has the strata one after another.

    Only the order of times matters, so each stratum's rows then meet none of another's.
    """
    distinct, ranks = np.unique(y[:, :2], return_inverse=True)
    return np.c_[ranks.reshape(-1, 2) + len(distinct) * strata[:, None], y[:, 2]]


class Timeline:
    """The rows without weight are at risk for no event."""

    def __init__(self, y: np.ndarray, weights: np.ndarray, is_efron: bool) -> None:
        self.weights, self.is_efron = weights, is_efron
        self.stops, self.is_event = y[:, -2], (y[:, -1] > 0) & (weights > 0)
        self.starts = y[:, 0] if y.shape[1] == 3 else np.full(len(y), -np.inf)

    @property
    def has_late_entries(self) -> bool:
        return bool(self.spans[0].any())

    @lazy
    def times(self) -> np.ndarray:
        """Those of the events: distinct, and rising."""
        return np.unique(self.stops[self.is_event])

    @lazy
    def spans(self) -> np.ndarray:
        """Each row's first place in `times` at which it is at risk, and one past its last."""
        return np.searchsorted(self.times, [self.starts, self.stops], "right") * (self.weights > 0)

    @lazy
    def deaths(self) -> np.ndarray:
        """The weight of the events at each of `times`."""
        return np.bincount(self.spans[1, self.is_event] - 1, self.weights[self.is_event])

    def terms(self, events: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each event has a term: its place in `times`, its weight, and the share of its tie gone.

        The d events of a time form a tie, and must be next to each other. They share their mean
        weight, and by Efron's rule the l-th sees a share l/d of each of them gone.
        """
        ties = self.spans[1, events] - 1
        _, firsts, sizes = np.unique(ties, return_index=True, return_counts=True)
        gone = self.is_efron * (np.arange(len(events)) - firsts[ties]) / sizes[ties]
        return ties, (self.deaths / sizes)[ties], gone
