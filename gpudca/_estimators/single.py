"""The estimators at one strength."""

from typing import Any, Self

import numpy as np
from sklearn.base import is_classifier

from .._arrays import checks, to_numpy
from .._errors import warn
from .._running.calls.many import solve_many_quietly
from .._running.calls.solve import solve_quietly
from .base import DCModel, FitWarning
from .docstrings import documented
from .sample import Sample
from .tasks import Classification, Regression
from .units import warn_of_units


class Single(DCModel):
    alpha: Any
    warm_start: Any
    _default_alpha: float

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        """Fit to ``X`` of shape ``(n_samples, n_features)``, dense or sparse.

        ``offset`` is added to the predictor: of shape ``(n_samples,)``, or a column per output.
        """
        return self._fit(self._sample(X, y, sample_weight, offset)[0])

    def _strength(self) -> float | None:
        """None for a penalty object's own."""
        default = self._default_alpha if isinstance(self.penalty, str) else None
        return default if self.alpha is None else checks.number("alpha", self.alpha)

    def _fit(self, own_rows: Sample) -> Self:
        for name, value in ("penalty", self.penalty), ("gamma", self.gamma):
            if isinstance(value, str) and value == "auto":
                raise ValueError(
                    f"{name}='auto' needs cross-validation; use {type(self).__name__}CV."
                )
        penalty, sample = self._penalty(self._strength(), self.gamma), own_rows.on_all_rows()
        (A, scaling, keywords), targets = self._problem(sample), sample.targets
        outputs, start = self._outputs(targets[0].T if targets.ndim == 3 else targets), None
        if checks.flag("warm_start", self.warm_start) and hasattr(self, "coef_"):
            previous = np.atleast_2d(self.coef_)
            fits_now = previous.shape == (outputs, self.n_features_in_)
            start = scaling.variables(previous) if fits_now else None
        if outputs == 1:
            keywords |= {"x0": None if start is None else start[0], "offset": sample.offset(0)}
            fits = solve_quietly(A, targets[0], penalty, keywords, remedies=self._remedies())
        else:
            B, offset = (
                v if v is None else v[0] if v.ndim == 3 else v.T for v in (targets, sample.offsets)
            )
            keywords |= {"x0": start, "offset": offset}
            fits = solve_many_quietly(A, B, penalty, keywords, bool(self.joint), self._remedies())
        coef = self._within_bounds(scaling.coefficients(to_numpy(fits.xs).reshape(outputs, -1)))
        self._store(coef, self._intercepts(own_rows, coef[None], fits.intercepts.reshape(1, -1))[0])
        self.converged_, self.n_iter_ = bool(fits.converged.all()), int(fits.n_iters.max())
        warn_of_units(self, own_rows, penalty)
        what = "classes" if is_classifier(self) else "targets"
        if trouble := fits.trouble if len(targets) == 1 else fits.summary(what):
            warn(trouble, FitWarning)
        return self


@documented()
class DCRegressor(Single, Regression):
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
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
    intercept_ : float or ndarray of shape (n_targets,)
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
        standardize: bool | str = False,
        method: Any = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        warm_start: bool = False,
        device: str | None = None,
        feature_groups: Any = None,
        bounds: Any = None,
        joint: bool = False,
        dtype: Any = None,
        l1_ratio: float = 1.0,
    ) -> None:
        self._keep(locals())


@documented()
class DCClassifier(Single, Classification):
    """Classification that minimises ``mean loss + penalty + (ridge/2)‖coef‖²``.

    Parameters
    ----------
    alpha : float, optional
        The penalty's ``lam``. None is 0.01 for a name, and an object's own.
    loss : {"logistic", "multinomial", "squared", "huber"} or Loss
        "multinomial" has a row of ``coef_`` for every class. The others fit one versus rest, to ±1.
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
        standardize: bool | str = False,
        method: Any = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        warm_start: bool = False,
        device: str | None = None,
        feature_groups: Any = None,
        bounds: Any = None,
        joint: bool = False,
        class_weight: Any = None,
        dtype: Any = None,
        l1_ratio: float = 1.0,
    ) -> None:
        self._keep(locals())
