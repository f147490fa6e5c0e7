"""The estimators that choose their strength by cross-validation."""

from typing import Any

from .base import documented
from .search import CrossValidated
from .tasks import Classification, Regression

AUTO = """
        "auto" tries a short ladder of shapes, scaled to the loss's curvature and ending in ℓ1."""
CV_PARAMETERS = """alphas : int or array, default 50
        The strengths, or how many: a geometric grid down from the one that selects nothing.
    min_ratio : float, optional
        The grid's last strength over its first: 1e-3 with more samples than features, else 1e-2.
        By default the grid goes on from there, if the held-out loss asks for it.
    cv : int, splitter or iterable, default 5
        As in scikit-learn.
    random_state : int or RandomState, optional
        If given, the rows of a whole-number ``cv`` are shuffled by it.
    rule : {"min", "1se"}
        The lowest mean held-out loss, or the largest strength within one standard error of it.
    n_jobs : int, optional
        How many folds joblib runs at once."""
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
    coef_, intercept_, n_iter_, converged_
        As for `DCRegressor`; ``n_iter_`` counts the whole path.
    """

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
        standardize: bool = False,
        method: Any = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        n_jobs: int | None = None,
        device: str | None = None,
        feature_groups: Any = None,
        bounds: Any = None,
        joint: bool = False,
        random_state: Any = None,
        dtype: Any = None,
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
    coef_path_ : ndarray of shape (n_alphas, ...)
    n_iter_ : int
        Of the whole path. The other attributes are as for `DCClassifier`.
    """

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
        standardize: bool = False,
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
        dtype: Any = None,
    ) -> None:
        self._keep(locals())
