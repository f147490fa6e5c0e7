"""Harrell's concordance index, without going through all pairs."""

import numpy as np

_ROUNDING = 1e-15


def _later_weight(groups: np.ndarray, keys: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each row, the weight of those in its group that have a larger key."""
    span = keys.max() + 1
    places = groups * span + keys
    order = np.argsort(places)
    totals = np.concatenate([[0], np.cumsum(weights[order])])
    ends = np.searchsorted(places[order], (groups + 1) * span)
    return totals[ends] - totals[np.searchsorted(places[order], places, side="right")]


def concordance(y: np.ndarray, risks: np.ndarray, sample_weight: np.ndarray | None) -> float:
    """Of the pairs in which one row is known to fail first, the share where it has the higher risk.

    Equal risks count half. A row that is censored at the time of an event outlived it. A row that
    starts late has a copy of opposite weight that ends there, and cancels it until then.
    """
    weights = np.ones(len(y)) if sample_weight is None else sample_weight
    if y.shape[1] == 3:
        y = np.r_[y[:, 1:], y[:, ::2] * [1, 0]]
        risks, weights = np.tile(risks, 2), np.r_[weights, -weights]
    keys = 2 * np.unique(y[:, 0], return_inverse=True)[1] + (y[:, 1] == 0)
    ranks = np.unique(risks, return_inverse=True)[1]
    right = 0.5 * _later_weight(ranks, keys, weights)
    for bit in range(int(ranks.max()).bit_length()):  # a lower rank first differs in one bit
        is_set = ranks >> bit & 1
        right += is_set * _later_weight(ranks >> bit + 1, keys, weights * (1 - is_set))
    events = weights * y[:, 1]
    pairs = events @ _later_weight(0 * keys, keys, weights)
    if not pairs > _ROUNDING * events.sum() * abs(weights).sum():
        raise ValueError("y has no event that another row outlives, so there is nothing to score.")
    return float(events @ right / pairs)
