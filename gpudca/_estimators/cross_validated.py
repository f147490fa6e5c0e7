"""The estimators that choose their strength by cross-validation."""

from typing import Any

from .docstrings import AUTO, CV_PARAMETERS, documented
from .search import CrossValidated
from .single import DCClassifier, DCRegressor
from .tasks import Classification, Regression

_documented = documented(CV_PARAMETERS=CV_PARAMETERS, AUTO=AUTO)


@_documented
class DCRegressorCV(CrossValidated, Regression):
    """`DCRegressor` with ``alpha`` chosen by cross-validation along warm-started paths.

    Parameters
    ----------
    {CV_PARAMETERS}
    loss : {"squared", "huber", "poisson"} or Loss
    {PARAMETERS}

    Attributes
    ----------
    alpha_ : float
    gamma_ : float or None
        The shape that was used; infinity for ℓ1. The attributes below belong to it.
    alphas_ : ndarray of shape (n_alphas,)
        Falling.
    cv_losses_ : ndarray of shape (n_alphas, n_folds)
        The mean held-out loss; for the squared loss, the mean squared error.
    coef_path_ : ndarray of shape (n_alphas, n_features)
    intercept_path_ : ndarray of shape (n_alphas,)
    coef_, intercept_, n_iter_, converged_
        As for `DCRegressor`; ``n_iter_`` counts the whole path.
    """

    _single_type = DCRegressor

    def __init__(
        self,
        penalty: Any = "mcp",
        *,
        alphas: Any = 50,
        min_ratio: float | None = None,
        cv: Any = 5,
        rule: str = "min",
        gamma: float | str | None = None,
        loss: Any = "squared",
        ridge: float = 0.0,
        penalty_weights: Any = None,
        positive: bool = False,
        fit_intercept: bool = True,
        standardize: bool | str = False,
        method: Any = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        n_jobs: int | None = None,
        device: str | None = None,
        feature_groups: Any = None,
        bounds: Any = None,
        joint: bool = False,
        random_state: Any = None,
        scoring: Any = None,
        max_nonzeros: int | None = None,
        dtype: Any = None,
        l1_ratio: float = 1.0,
    ) -> None:
        self._keep(locals())


@_documented
class DCClassifierCV(CrossValidated, Classification):
    """`DCClassifier` with one ``alpha`` for all classes, chosen by cross-validation.

    Parameters
    ----------
    {CV_PARAMETERS}
    loss : {"logistic", "multinomial", "squared", "huber"} or Loss
    {CLASS_WEIGHT}
    {PARAMETERS}

    Attributes
    ----------
    alpha_ : float
    gamma_ : float or None
        The shape that was used; infinity for ℓ1. The attributes below belong to it.
    alphas_ : ndarray of shape (n_alphas,)
        Falling.
    cv_losses_ : ndarray of shape (n_alphas, n_folds)
        The mean held-out loss, averaged over the one-versus-rest problems.
    coef_path_, intercept_path_ : ndarray of shape (n_alphas, ...)
    n_iter_ : int
        Of the whole path. The other attributes are as for `DCClassifier`.
    """

    _single_type = DCClassifier

    def __init__(
        self,
        penalty: Any = "mcp",
        *,
        alphas: Any = 50,
        min_ratio: float | None = None,
        cv: Any = 5,
        rule: str = "min",
        gamma: float | str | None = None,
        loss: Any = "logistic",
        ridge: float = 0.0,
        penalty_weights: Any = None,
        positive: bool = False,
        fit_intercept: bool = True,
        standardize: bool | str = False,
        method: Any = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        n_jobs: int | None = None,
        device: str | None = None,
        feature_groups: Any = None,
        bounds: Any = None,
        joint: bool = False,
        class_weight: Any = None,
        random_state: Any = None,
        scoring: Any = None,
        max_nonzeros: int | None = None,
        dtype: Any = None,
        l1_ratio: float = 1.0,
    ) -> None:
        self._keep(locals())
