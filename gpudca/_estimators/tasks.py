"""What makes an estimator a regressor or a classifier."""

from typing import Any

import numpy as np
from scipy.special import log_expit, softmax
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils import check_array
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets

from .._losses import Logistic, Loss, Poisson
from .base import DCModel


class Regression(RegressorMixin, DCModel):
    _default_alpha = 1.0

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss == "poisson"
        return tags

    def _loss(self) -> Loss:
        if isinstance(loss := super()._loss(), Logistic):
            raise ValueError("loss='logistic' is for labels; use DCClassifier or DCClassifierCV.")
        return loss

    def _targets(self, y: np.ndarray) -> np.ndarray:
        return check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")[None, :]

    def _store(self, coef: np.ndarray, intercept: np.ndarray) -> None:
        self.coef_, self.intercept_ = coef[0], float(intercept[0])

    def predict(self, X: Any) -> np.ndarray:
        """``X·coef_ + intercept_``; its exponential for the Poisson loss."""
        predictor = self._predictor(X)
        return self._loss()._mean(predictor)


def _is_logistic(estimator: Any) -> bool:
    return bool(estimator.loss == "logistic")


class Classification(ClassifierMixin, DCModel):
    """One problem for two classes, else one per class against the rest. Targets are ±1."""

    _default_alpha = 0.01

    def _loss(self) -> Loss:
        if isinstance(loss := super()._loss(), Poisson):
            raise ValueError("loss='poisson' is for counts; use DCRegressor or DCRegressorCV.")
        return loss

    def _targets(self, y: np.ndarray) -> np.ndarray:
        check_classification_targets(y)
        classes = np.unique(y)
        if len(classes) < 2:
            raise ValueError(
                f"y needs at least two classes with positive weight, got one class: {classes[0]}."
            )
        self.classes_ = classes
        return np.where(y == (classes[1:] if len(classes) == 2 else classes)[:, None], 1.0, -1.0)

    def _store(self, coef: np.ndarray, intercept: np.ndarray) -> None:
        self.coef_, self.intercept_ = coef, intercept

    def decision_function(self, X: Any) -> np.ndarray:
        """The predictors: shape ``(n_samples,)`` for two classes, else one column per class."""
        scores = self._predictor(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> np.ndarray:
        """The class with the highest predictor."""
        scores = self.decision_function(X)
        return self.classes_[
            (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)
        ]

    @available_if(_is_logistic)
    def predict_proba(self, X: Any) -> np.ndarray:
        """Class probabilities; those of one-versus-rest are scaled to sum to one."""
        scores = self._predictor(X)
        return softmax(
            log_expit(np.c_[-scores, scores] if scores.shape[1] == 1 else scores), axis=1
        )
