"""The estimators at one strength."""

from typing import Any, Self

import numpy as np

from .._arrays import checks
from .._arrays.errors import warn
from .._running.path import summary
from .._running.solve import solve_quietly
from .base import REMEDIES, DCModel, FitWarning, documented
from .tasks import Classification, Regression


class _Single(DCModel):
    alpha: Any
    warm_start: Any
    _default_alpha: float

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to ``X`` of shape ``(n_samples, n_features)``, dense or sparse."""
        sample, _, _ = self._sample(X, y, sample_weight)
        if isinstance(self.gamma, str) and self.gamma == "auto":
            raise ValueError(f"gamma='auto' needs cross-validation; use {type(self).__name__}CV.")
        alpha = self._default_alpha if isinstance(self.penalty, str) else None
        alpha = alpha if self.alpha is None else checks.number("alpha", self.alpha)
        penalty = self._penalty(alpha, self.gamma)
        A, scale, keywords = self._problem(sample)
        starts: Any = [None] * len(sample.targets)
        if checks.flag("warm_start", self.warm_start) and hasattr(self, "coef_"):
            previous = np.atleast_2d(self.coef_)
            starts = previous * scale if previous.shape == (len(starts), len(scale)) else starts
        solved = [
            solve_quietly(A, target, penalty, keywords | {"x0": start}, remedies=REMEDIES)
            for target, start in zip(sample.targets, starts, strict=True)
        ]
        self._store_results([one.result for one in solved], scale)
        self.n_iter_ = max(one.result.n_iter for one in solved)
        if trouble := solved[0].trouble if len(solved) == 1 else summary(solved, "classes"):
            warn(trouble, FitWarning)
        return self


@documented()
class DCRegressor(_Single, Regression):
    """Regression that minimises ``mean loss + penalty + (ridge/2)‖coef‖²``.

    With ``penalty="l1"`` it is scikit-learn's ``Lasso`` at the same ``alpha``.

    Parameters
    ----------
    alpha : float, optional
        The penalty's ``lam``. None is 1 for a name, and an object's own.
    loss : {"squared", "huber", "poisson"} or Loss
    warm_start : bool, default False
        Start from the last fit.
    {PARAMETERS}

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
    intercept_ : float
    n_iter_ : int
    converged_ : bool
    """

    def __init__(
        self,
        penalty: Any = "mcp",
        *,
        alpha: float | None = None,
        gamma: float | None = None,
        loss: Any = "squared",
        ridge: float = 0.0,
        penalty_weights: Any = None,
        positive: bool = False,
        fit_intercept: bool = True,
        standardize: bool = False,
        method: Any = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        warm_start: bool = False,
        device: str | None = None,
    ) -> None:
        self._keep(locals())


@documented()
class DCClassifier(_Single, Classification):
    """Classification that minimises ``mean loss + penalty + (ridge/2)‖coef‖²``, one versus rest.

    Parameters
    ----------
    alpha : float, optional
        The penalty's ``lam``. None is 0.01 for a name, and an object's own.
    loss : {"logistic", "squared", "huber"} or Loss
        Its targets are ±1.
    warm_start : bool, default False
        Start from the last fit.
    {CLASS_WEIGHT}
    {PARAMETERS}

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
    intercept_ : ndarray of shape (1,) or (n_classes,)
    n_iter_ : int
    converged_ : bool
    """

    def __init__(
        self,
        penalty: Any = "mcp",
        *,
        alpha: float | None = None,
        gamma: float | None = None,
        loss: Any = "logistic",
        ridge: float = 0.0,
        penalty_weights: Any = None,
        positive: bool = False,
        fit_intercept: bool = True,
        standardize: bool = False,
        method: Any = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        warm_start: bool = False,
        device: str | None = None,
        class_weight: Any = None,
    ) -> None:
        self._keep(locals())
