"""What all four estimators share: their parameters, and the way from (X, y) to a problem."""

from typing import Any, NamedTuple

import numpy as np
import sklearn.exceptions
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._arrays import checks, ops
from .._arrays.errors import ConvergenceWarning
from .._arrays.place import HOST
from .._losses import Loss, as_loss
from .._operators.convert import Source
from .._penalties import Penalty, Thresholded, as_penalty, named_penalty
from .._penalties.base import with_lam
from .._running.advice import Remedies
from .._running.centring import spreads
from .._running.result import Result
from . import reading

REMEDIES = Remedies("Fit again", "convert X to float64", "use standardize=True")
PARAMETERS = """penalty : str or Penalty, default "mcp"
        "l1", "l1-l2", "log", "mcp", "scad", "transformed-l1", "capped-l1", "trimmed-l1", or a
        penalty object.
    gamma : float, optional
        The named penalty's shape parameter (``gamma``, ``eps``, ``a``, ``cap`` or ``k``). None is
        its default; "trimmed-l1" has none. Infinity is the ℓ1 limit.{AUTO}
    ridge : float, default 0
        Adds ``(ridge/2)‖coef‖²``.
    penalty_weights : array of shape (n_features,), optional
        Factors on ``alpha``; zero leaves a feature unpenalised, and infinity excludes it.
    positive : bool, default False
    fit_intercept : bool, default True
    standardize : bool, default False
        Penalise the coefficients of columns scaled to unit variance. ``coef_`` is in the original
        units.
    method, tol, max_iter, device
        As for `gpudca.solve`."""


CLASS_WEIGHT = """class_weight : dict or "balanced", optional
        Factors on the sample weights, by label. "balanced" gives each class the same total."""


def documented(**more: str) -> Any:
    """Fills in the parameters that the classes' docstrings share."""
    parts = {"PARAMETERS": PARAMETERS, "CLASS_WEIGHT": CLASS_WEIGHT, "AUTO": ""} | more

    def fill(cls: Any) -> Any:
        for name, text in parts.items():
            cls.__doc__ = cls.__doc__ and cls.__doc__.replace("{" + name + "}", text)
        return cls

    return fill


class FitWarning(ConvergenceWarning, sklearn.exceptions.ConvergenceWarning):
    """Either library's filter catches it."""


class Sample(NamedTuple):
    """Rows of positive weight. `targets` has one row per problem: one, or one per class."""

    X: Any
    targets: np.ndarray
    weights: np.ndarray

    def rows(self, index: np.ndarray) -> "Sample":
        return Sample(self.X[index], self.targets[:, index], self.weights[index])

    @property
    def shares(self) -> np.ndarray:
        return self.weights / self.weights.sum()

    def spreads(self) -> np.ndarray:
        """The columns' standard deviations."""
        source = Source.of(self.X)
        with np.errstate(all="ignore"):
            return spreads(source.operator(HOST, source.dtype()), self.shares)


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
    predict: Any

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

    def _row_weights(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return weights

    def _store(self, coef: np.ndarray, intercept: np.ndarray) -> None:
        """Keep one row of coefficients, and one intercept, per problem."""
        raise NotImplementedError

    def _loss(self) -> Loss:
        return as_loss(self.loss)

    def _penalty(self, alpha: float | None, gamma: Any) -> Penalty:
        """With None, a penalty object keeps its own strength."""
        weights, positive = self.penalty_weights, checks.flag("positive", self.positive)
        if weights is not None:
            weights = checks.vector("penalty_weights", weights, self.n_features_in_, "feature")
            checks.factors("penalty_weights", weights)
        if isinstance(self.penalty, str):
            return named_penalty(
                self.penalty, alpha or 0.0, gamma, weights=weights, positive=positive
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
        X, y = reading.read_training_data(self, X, y)
        weights = self._row_weights(y, reading.read_weights(sample_weight, len(y)))
        if not (kept := weights > 0).all():
            X, y, weights = X[kept], y[kept], weights[kept]
        return Sample(X, self._targets(y), weights), y, kept

    def _problem(self, sample: Sample) -> tuple[Any, np.ndarray, dict[str, Any]]:
        """The matrix to solve on, what its columns were divided by, and the keywords."""
        X, scale = sample.X, np.ones(sample.X.shape[1], sample.X.dtype)
        if checks.flag("standardize", self.standardize):
            # Only scaled here: the solver centres, and does so without filling a sparse matrix.
            scale = ops.nonzero_or_one(sample.spreads().astype(X.dtype))
            X = reading.scaled(X, scale)
        names = ("ridge", "fit_intercept", "method", "tol", "max_iter", "device")
        keywords = {name: getattr(self, name) for name in names}
        return X, scale, keywords | {"loss": self._loss(), "sample_weight": sample.shares}

    def _store_results(self, results: list[Result], scale: np.ndarray) -> None:
        coef = np.array([result.x for result in results]) / scale
        self._store(coef, np.array([result.intercept for result in results]))
        self.converged_ = all(result.converged for result in results)

    def _predictor(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "coef_")
        X = reading.read_features(self, X)
        return np.asarray(X @ self.coef_.T + self.intercept_)

    def _score(self, metric: Any, X: Any, y: Any, sample_weight: Any) -> float:
        y, predicted = reading.on_host("y", y), self.predict(X)
        weights = reading.read_weights(sample_weight, len(predicted))
        return float(metric(y, predicted, sample_weight=None if sample_weight is None else weights))
