"""What makes an estimator a regressor or a classifier."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy.special import log_expit, log_softmax
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import check_array
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets

from .._arrays import checks, ops
from .._losses import Loss, Poisson
from .._losses.cox import Cox
from .base import DCModel
from .sample import Sample


def _unless_cox(loss: Loss) -> Loss:
    if isinstance(loss, Cox):
        raise ValueError("loss='cox' is for times and events; use DCCox or DCCoxCV.")
    return loss


class Regression(RegressorMixin, DCModel):
    _default_alpha = 1.0
    __metadata_request__predict: ClassVar = {"offset": True}
    __metadata_request__score: ClassVar = {"offset": True}

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss == "poisson"
        tags.target_tags.multi_output = True
        return tags

    def _loss(self) -> Loss:
        if "regression" not in (loss := _unless_cox(super()._loss()))._tasks:
            raise ValueError(
                f"loss={self.loss!r} is for labels; use DCClassifier or DCClassifierCV."
            )
        return loss

    def _targets(self, y: np.ndarray) -> np.ndarray:
        if type(y) is not np.ndarray or y.dtype != np.float64:
            y = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")
        return y.reshape(len(y), -1).T

    def _store(self, coef: np.ndarray, intercept: np.ndarray) -> None:
        single = coef[0], float(intercept[0])
        self.coef_, self.intercept_ = single if len(coef) == 1 else (coef, intercept)

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """``X·coef_ + intercept_ + offset``; its exponential for the Poisson loss."""
        predictor = self._predictor(X, offset)
        return self._loss()._mean(predictor)

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """The R² of `predict`."""
        return self._score(r2_score, self.predict(X, offset), y, sample_weight)


def _has_probabilities(estimator: Any) -> bool:
    return estimator.loss in ("logistic", "multinomial")


class Classification(ClassifierMixin, DCModel):
    """One output for two classes, else one per class. Targets are ±1, but for the multinomial."""

    _default_alpha = 0.01
    __metadata_request__predict: ClassVar = {"offset": True}
    __metadata_request__score: ClassVar = {"offset": True}
    __metadata_request__decision_function: ClassVar = {"offset": True}
    __metadata_request__predict_proba: ClassVar = {"offset": True}
    __metadata_request__predict_log_proba: ClassVar = {"offset": True}
    class_weight: Any = None  # for pickles from before it was a parameter

    def _loss(self) -> Loss:
        if "classification" not in (loss := _unless_cox(super()._loss()))._tasks:
            kind = "counts" if isinstance(loss, Poisson) else "regression"
            raise ValueError(f"loss={self.loss!r} is for {kind}; use DCRegressor or DCRegressorCV.")
        return loss

    def _row_weights(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        check_classification_targets(y)
        if self.class_weight is None:
            return weights
        classes, place = np.unique(y, return_inverse=True)
        factors = self._factors(classes, np.bincount(place, weights))
        self._class_factors = classes, factors
        return weights * factors[place]

    def _own_weights(self, sample: Sample) -> np.ndarray:
        if self.class_weight is None:
            return sample.weights
        classes, factors = self._class_factors
        return sample.weights / factors[np.searchsorted(classes, sample.labels)]

    def _factors(self, classes: np.ndarray, totals: np.ndarray) -> np.ndarray:
        """Those of `class_weight`, for classes with these total weights."""
        if not isinstance(self.class_weight, Mapping):
            checks.choice("class_weight", self.class_weight, ["balanced"], "a dict, or None")
            return 1 / ops.nonzero_or_one(totals)
        labels, given = classes.tolist(), self.class_weight
        # A fold may lack a class that has a weight; but then no class of its own goes without one.
        if (unknown := given.keys() - set(labels)) and set(labels) - given.keys():
            raise ValueError(
                f"class_weight names {unknown.pop()!r}, which is not among the classes {labels}."
            )
        return np.array([checks.number(f"class_weight[{c!r}]", given.get(c, 1.0)) for c in labels])

    def _targets(self, y: np.ndarray) -> np.ndarray:
        classes = np.unique(y)
        if len(classes) < 2:
            found = f"one class: {classes[0]}" if len(classes) else "none"
            raise ValueError(f"y needs at least two classes with positive weight, got {found}.")
        self.classes_ = classes
        if self.loss == "multinomial":
            return (y == classes[:, None]).astype(np.float64)
        return np.where(y == (classes[1:] if len(classes) == 2 else classes)[:, None], 1.0, -1.0)

    def _store(self, coef: np.ndarray, intercept: np.ndarray) -> None:
        self.coef_, self.intercept_ = coef, intercept.astype(coef.dtype)

    def decision_function(self, X: Any, offset: Any = None) -> np.ndarray:
        """The predictors: shape ``(n_samples,)`` for two classes, else one column per class."""
        scores = self._predictor(X, offset)
        if scores.shape[1] > 2:
            return scores
        return scores[:, 0] if scores.shape[1] == 1 else scores[:, 1] - scores[:, 0]

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The class with the highest predictor."""
        scores = self.decision_function(X, offset)
        return self.classes_[
            (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)
        ]

    @available_if(_has_probabilities)
    def predict_log_proba(self, X: Any, offset: Any = None) -> np.ndarray:
        """The logarithm of `predict_proba`, finite even where that rounds to zero."""
        scores = self._predictor(X, offset)
        if self.loss == "multinomial":
            return log_softmax(scores, axis=1)
        scores = np.c_[-scores, scores] if scores.shape[1] == 1 else scores
        return log_softmax(log_expit(scores), axis=1)

    @available_if(_has_probabilities)
    def predict_proba(self, X: Any, offset: Any = None) -> np.ndarray:
        """Class probabilities; those of one-versus-rest are scaled to sum to one."""
        return np.exp(self.predict_log_proba(X, offset))

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """The accuracy of `predict`."""
        return self._score(accuracy_score, self.predict(X, offset), y, sample_weight)
