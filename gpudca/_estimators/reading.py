"""The one reading of X, y and the sample weights, for fitting, predicting and scoring alike."""

import math
import numbers
from typing import Any

import numpy as np
from sklearn.utils import get_tags
from sklearn.utils.validation import validate_data

from .._arrays import Place, checks, ops, sparse, to_numpy, working_on
from .._losses import Loss
from .._losses.multinomial import refuse_common_offset
from .._operators.convert import Source
from .._operators.prepared import Prepared
from .._operators.storage import is_sliceable
from .._operators.stored import SMALL

_FLOATS = (np.float64, np.float32)


def on_host(name: str, value: Any) -> Any:
    """What scikit-learn's checks read as `solve` does. They ignore masks, and refuse GPU arrays."""
    if isinstance(value, Prepared):
        raise TypeError(f"An estimator cannot take a prepared matrix; pass {name} itself.")
    if sparse.is_sparse(value):
        matrix = sparse.to_scipy(value)
        if matrix.ndim != 2 or matrix.dtype.kind == "c":
            return matrix  # to be refused
        dtype = "float32" if matrix.dtype == np.float32 else "float64"
        return sparse.canonical(matrix, dtype, by_row=matrix.format == "csr")
    if ops.library(value) != "numpy":
        return to_numpy(value)
    if type(value) is not np.ndarray:
        checks.refuse_masks(name, value)
        checks.refuse_operators(name, value)
    needs_care = isinstance(value, np.matrix | np.ma.MaskedArray)
    return checks.as_array(name, value) if needs_care else value


def _is_plain(X: Any, dimensions: int, dtypes: tuple[Any, ...]) -> bool:
    """Whether there is nothing to convert or refuse. Asking scikit-learn outlasts a small fit."""
    if not (type(X) is np.ndarray and X.ndim == dimensions and X.dtype in dtypes and X.size):
        return False
    with np.errstate(all="ignore"):
        return bool(np.isfinite(X.sum()))


def stays_as_it_is(X: Any) -> bool:
    """Whether X is on a GPU or is read in blocks, so that only an operator may touch it."""
    if Place.of(X).is_cuda:
        return True
    is_array = type(X) in (np.ndarray, np.memmap) and X.dtype.kind in "biuf"
    is_tensor = ops.library(X) == "torch" and not sparse.is_sparse(X)
    if not ((is_array or is_tensor or is_sliceable(X)) and len(X.shape) == 2):
        return False
    return math.prod(X.shape) > SMALL and Source.of(X).is_read_in_blocks


def _in_place(X: Any) -> Any:
    """Its entries are checked when they are read."""
    source = Source.of(X)
    if "complex" in source.precision:
        raise ValueError(f"Complex data not supported: X has dtype {X.dtype}; use gpudca.solve.")
    return source.data


def read_training_data(model: Any, X: Any, y: Any) -> tuple[Any, np.ndarray]:
    if stays_as_it_is(X):
        X = _in_place(X)
        _, y = read_training_data(model, np.zeros((X.shape[0], 1)), y)
        model.n_features_in_ = int(X.shape[1])
        return X, y
    X, y = on_host("X", X[:, :] if is_sliceable(X) else X), on_host("y", y)
    several = getattr(y, "ndim", 2) == 2 and get_tags(model).target_tags.multi_output
    if (
        _is_plain(X, 2, _FLOATS)
        and _is_plain(y, 1 + several, (*_FLOATS, np.int64))
        and len(X) == len(y)
    ):
        model.n_features_in_ = X.shape[1]
        vars(model).pop("feature_names_in_", None)
        return X, y
    return validate_data(
        model, X, y, accept_sparse=("csc", "csr"), dtype=_FLOATS, multi_output=several
    )


def times_coefficients(model: Any, X: Any) -> np.ndarray:
    """For a fitted model. The product is taken where X lives."""
    if not stays_as_it_is(X):
        X = on_host("X", X)
        X = validate_data(model, X, accept_sparse=("csc", "csr"), dtype=_FLOATS, reset=False)
        return np.asarray(X @ model.coef_.T)
    source, place = Source.of(_in_place(X)), Place.of(X)
    if source.shape[1] != model.n_features_in_:
        raise ValueError(
            f"X has {source.shape[1]} features, but {type(model).__name__} is expecting "
            f"{model.n_features_in_} features as input."
        )
    dtype, coefs = source.dtype(), np.atleast_2d(model.coef_)
    with working_on(place):
        z = to_numpy(source.operator(place, dtype).matmat(place.put(coefs, dtype))).T
    return checks.finite("the product with X", z.reshape(-1, *model.coef_.shape[:-1]))


def read_weights(sample_weight: Any, rows: int) -> np.ndarray:
    """Relative to the largest, as only their ratios matter."""
    weights = np.ones(rows) if sample_weight is None else checked_weights(sample_weight, rows)
    return weights / weights.max()


def checked_weights(sample_weight: Any, rows: int) -> np.ndarray:
    given = checks.real("sample_weight", checks.as_array("sample_weight", sample_weight))
    given = np.full(rows, to_numpy(given)) if given.ndim == 0 else given
    given = to_numpy(checks.vector("sample_weight", given, rows, "row of X"))
    weights = checks.nonnegative("sample_weight", given.astype(np.float64))
    if not weights.any():
        raise ValueError("sample_weight is zero everywhere; give some row a positive weight.")
    return np.asarray(weights)


def read_offset(offset: Any, rows: int, outputs: int, loss: Loss) -> np.ndarray:
    """With a column for each output. A number is the same for all."""
    if isinstance(offset, numbers.Real):
        return np.full((rows, outputs), checks.finite("offset", np.array([offset], float)))
    given = to_numpy(checks.real("offset", checks.offsets(offset, rows, outputs)))
    refuse_common_offset(loss, given)
    return np.broadcast_to(checks.finite("offset", given.astype(np.float64)), (rows, outputs))
