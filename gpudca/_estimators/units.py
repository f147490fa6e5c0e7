"""The warning that the columns' units decide what a penalty selects."""

from typing import Any

import numpy as np
import scipy.sparse

from .._arrays import to_numpy
from .._errors import warn
from .._penalties import Penalty, Thresholded
from .sample import Sample

#: Scales are very unequal if one is this many times another. Indicators of common and of rare
#: levels differ by less.
_VERY_UNEQUAL = 20
#: They are judged from about so many rows, or stored entries, which costs little.
_ROWS, _ENTRIES = 100, 20_000
#: A sparse column is judged only if so many of those entries are its own.
_FEWEST_ENTRIES = 10
#: A spread below this share of the first entry is rounding.
_CONSTANT = 1e-6


def _scales(sample: Sample) -> np.ndarray:
    """Of a dense column, its spread; of a sparse one, the size of its entries. Zero if unknown."""
    X, n = sample.X, sample.X.shape[1]
    if not scipy.sparse.issparse(X):
        rows = np.arange(len(X)) if sample.picked is None else sample.picked
        some = X[rows[:: max(1, len(rows) // _ROWS)]].astype(np.float64, copy=False)
        spreads = some.std(axis=0)
        return np.where(spreads > _CONSTANT * abs(some[0]), spreads, 0.0)
    places = np.random.default_rng(0).integers(max(X.nnz, 1), size=min(X.nnz, _ENTRIES))
    columns = X.indices[places] if X.format == "csr" else X.indptr.searchsorted(places, "right") - 1
    counts = np.bincount(columns, minlength=n)
    sizes = np.bincount(columns, abs(X.data[places]), n) / np.maximum(counts, 1)
    return np.where(counts >= _FEWEST_ENTRIES, sizes, 0.0)


def warn_of_units(model: Any, sample: Sample, penalty: Penalty) -> None:
    """Not if the penalty's weights make up for them, nor for an X that is dear to read."""
    selects = isinstance(penalty, Thresholded) and penalty.lam > 0 and model.l1_ratio > 0
    if model._standardises or not (selects and sample.is_at_hand):
        return
    assert isinstance(penalty, Thresholded)
    scales = _scales(sample)
    weights = 1.0 if penalty.weights is None else to_numpy(penalty._per_feature(penalty.weights))
    known = np.flatnonzero((scales > 0) & (weights > 0) & (weights < np.inf))
    if len(known) < 2 or scales[known].max() < _VERY_UNEQUAL * scales[known].min():
        return
    weighted = scales[known] / np.broadcast_to(weights, scales.shape)[known]
    if weighted.max() < _VERY_UNEQUAL * weighted.min():
        return
    names = model._remedies().names or range(len(scales))
    large, small = names[known[scales[known].argmax()]], names[known[scales[known].argmin()]]
    remedy = "penalty='auto' or standardize=True" if hasattr(model, "cv") else "standardize=True"
    warn(
        f"The columns have very unequal scales: that of column {large!r} is over {_VERY_UNEQUAL} "
        f"times that of column {small!r}. Scale then decides what is selected; use {remedy}.",
        UserWarning,
    )
