"""What all four estimators share: their parameters, and the way from (X, y) to a problem."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import sklearn.exceptions
from sklearn.base import BaseEstimator
from sklearn.preprocessing import StandardScaler
from sklearn.utils.validation import check_is_fitted, validate_data

from .._arrays import checks, ops, sparse
from .._arrays.errors import ConvergenceWarning
from .._arrays.place import to_numpy
from .._losses import Loss, as_loss
from .._penalties import Penalty, Thresholded, as_penalty, named_penalty
from .._penalties.base import with_lam
from .._running.result import Result

PARAMETERS = """penalty : str or Penalty, default "mcp"
        "l1", "l1-l2", "log", "mcp", "scad", "transformed-l1", "capped-l1", "trimmed-l1", or a
        penalty object.
    gamma : float, optional
        The named penalty's shape parameter (``gamma``, ``eps``, ``a``, ``cap`` or ``k``). None is
        its default; "trimmed-l1" has none.
    ridge : float, default 0
        Adds ``(ridge/2)‖coef‖²``.
    penalty_weights : array of shape (n_features,), optional
        Factors on ``alpha``; zero leaves a feature unpenalised.
    positive : bool, default False
    fit_intercept : bool, default True
    standardize : bool, default False
        Penalise the coefficients of columns scaled to unit variance. ``coef_`` is in the original
        units.
    method, tol, max_iter, device
        As for `gpudca.solve`."""


def documented(cls: Any) -> Any:
    cls.__doc__ = cls.__doc__ and cls.__doc__.replace("{PARAMETERS}", PARAMETERS)
    return cls


class FitWarning(ConvergenceWarning, sklearn.exceptions.ConvergenceWarning):
    """Either library's filter catches it."""


class Sample(NamedTuple):
    """Rows of positive weight. `targets` has one row per problem: one, or one per class."""

    X: Any
    targets: np.ndarray
    weights: np.ndarray

    def rows(self, index: np.ndarray) -> "Sample":
        return Sample(self.X[index], self.targets[:, index], self.weights[index])


def _on_host(value: Any, name: str) -> Any:
    """scikit-learn's checks ignore masks, and refuse np.matrix and GPU arrays."""
    if ops.library(value) == "numpy":
        return (
            checks.as_array(name, value)
            if isinstance(value, np.matrix | np.ma.MaskedArray)
            else value
        )
    return sparse.to_scipy(value) if sparse.is_sparse(value) else to_numpy(value)


class DCModel(BaseEstimator):
    penalty: Any
    gamma: Any
    loss: Any
    ridge: Any
    penalty_weights: Any
    positive: Any
    fit_intercept: Any
    standardize: Any
    method: Any
    tol: Any
    max_iter: Any
    device: Any

    def _keep(self, parameters: dict[str, Any]) -> None:
        """Store a constructor's arguments as they are, as scikit-learn requires."""
        for name in parameters.keys() - {"self"}:
            setattr(self, name, parameters[name])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    # Regressors and classifiers fill these in.

    def _targets(self, y: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _store(self, coef: np.ndarray, intercept: np.ndarray) -> None:
        """Keep one row of coefficients, and one intercept, per problem."""
        raise NotImplementedError

    def _loss(self) -> Loss:
        return as_loss(self.loss)

    def _penalty(self, alpha: float | None) -> Penalty:
        """With None, a penalty object keeps its own strength."""
        weights, positive = self.penalty_weights, checks.flag("positive", self.positive)
        if weights is not None:
            weights = checks.vector("penalty_weights", weights, self.n_features_in_, "feature")
            checks.nonnegative("penalty_weights", weights)
        if isinstance(self.penalty, str):
            return named_penalty(
                self.penalty, alpha or 0.0, self.gamma, weights=weights, positive=positive
            )
        penalty = as_penalty(self.penalty)
        if self.gamma is not None or weights is not None or positive:
            where = "to the object itself" if isinstance(penalty, Thresholded) else "in its code"
            raise ValueError(
                "gamma, penalty_weights and positive go with a penalty's name, but penalty is "
                f"{penalty!r}; give them {where}."
            )
        return penalty if alpha is None else with_lam(penalty, alpha)

    def _sample(self, X: Any, y: Any, sample_weight: Any) -> tuple[Sample, np.ndarray, np.ndarray]:
        """The rows that count, their labels, and which of the caller's rows they are."""
        X, y = validate_data(
            self,
            *(_on_host(X, "X"), _on_host(y, "y")),
            accept_sparse=("csc", "csr"),
            dtype=(np.float64, np.float32),
        )
        weights = np.ones(len(y))
        if sample_weight is not None:
            given = checks.real("sample_weight", checks.as_array("sample_weight", sample_weight))
            given = weights * to_numpy(given) if given.ndim == 0 else given
            given = to_numpy(checks.vector("sample_weight", given, len(y), "row of X"))
            weights = checks.nonnegative("sample_weight", given.astype(np.float64))
        kept = weights > 0
        if not kept.any():
            raise ValueError("sample_weight is zero everywhere; give some row a positive weight.")
        if not kept.all():
            X, y, weights = X[kept], y[kept], weights[kept]
        return Sample(X, self._targets(y), weights), y, kept

    def _problem(self, sample: Sample) -> tuple[Any, np.ndarray, dict[str, Any]]:
        """The matrix to solve on, what its columns were divided by, and the keywords."""
        X, scale = sample.X, np.ones(sample.X.shape[1], sample.X.dtype)
        if checks.flag("standardize", self.standardize):
            if scipy.sparse.issparse(X):
                X = X.tocsc(copy=True)
                X.sum_duplicates()
            # Only scaled here: the solver centres, and does so without filling a sparse matrix.
            scaler = StandardScaler(with_mean=False).fit(X, sample_weight=sample.weights)
            scale = scaler.scale_.astype(X.dtype)
            X = X @ scipy.sparse.diags_array(1 / scale) if scipy.sparse.issparse(X) else X / scale
        names = ("ridge", "fit_intercept", "method", "tol", "max_iter", "device")
        keywords = {name: getattr(self, name) for name in names}
        weights = sample.weights / sample.weights.sum()
        return X, scale, keywords | {"loss": self._loss(), "sample_weight": weights}

    def _store_results(self, results: list[Result], scale: np.ndarray) -> None:
        coef = np.array([result.x for result in results]) / scale
        self._store(coef, np.array([result.intercept for result in results], dtype=coef.dtype))
        self.converged_ = all(result.converged for result in results)

    def _predictor(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "coef_")
        X = validate_data(
            self,
            _on_host(X, "X"),
            accept_sparse=("csr", "csc", "coo"),
            dtype=(np.float64, np.float32),
            reset=False,
        )
        return np.asarray(X @ self.coef_.T + self.intercept_)
