"""Cox's proportional hazards model."""

from typing import Any, ClassVar

import numpy as np

from .._arrays import checks
from .._losses import Loss
from .._losses.cox import Cox, read_survival, require_event
from . import reading
from .base import DCModel, documented
from .concordance import concordance
from .cross_validated import AUTO, CV_PARAMETERS
from .sample import Sample
from .search import CrossValidated
from .single import Single

_TIES = """ties : {"efron", "breslow"}
        With Breslow's, whole-number sample weights are the same as repeated rows."""


def _read_survival(y: Any) -> np.ndarray:
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    return read_survival("y", reading.on_host("y", y))


class Survival(DCModel):
    ties: Any
    fit_intercept = True  # it centres the columns, which a partial likelihood does not notice
    _default_alpha = 0.01
    __metadata_request__predict: ClassVar = {"offset": True}
    __metadata_request__score: ClassVar = {"offset": True}

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.target_tags.multi_output = True
        tags.target_tags.single_output = False
        return tags

    def _loss(self) -> Loss:
        return Cox(checks.choice("ties", self.ties, ("efron", "breslow")))

    def _sample(self, X: Any, y: Any, *more: Any) -> tuple[Sample, np.ndarray, np.ndarray]:
        sample, y, kept = super()._sample(X, _read_survival(y), *more)
        require_event("y", y[:, 1])
        return sample, y, kept

    def _targets(self, y: np.ndarray) -> np.ndarray:
        return y.T

    def _outputs(self, targets: np.ndarray) -> int:
        return 1

    def _store(self, coef: np.ndarray, intercept: np.ndarray) -> None:
        self.coef_, self.intercept_ = coef[0], 0.0

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The log of the hazard ratio, ``X·coef_ + offset``. Higher means an earlier event."""
        return self._predictor(X, offset)

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """Harrell's concordance index of `predict`: 0.5 by chance, and 1 at best."""
        risks = self.predict(X, offset)
        y = checks.targets("y", _read_survival(y), len(risks))
        return self._score(concordance, risks, y, sample_weight)


@documented(LINEAR="", TIES=_TIES)
class DCCox(Single, Survival):
    """Minimises ``−(log partial likelihood)/n_samples + penalty + (ridge/2)‖coef‖²``.

    ``y`` has two columns, the time and 1 for an event, or is scikit-survival's structured array.

    Parameters
    ----------
    alpha : float, optional
        The penalty's ``lam``. None is 0.01 for a name, and an object's own.
    {TIES}
    warm_start : bool, default False
        Start from the last fit.
    {PARAMETERS}

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
    n_iter_ : int
    converged_ : bool
    """

    def __init__(
        self,
        penalty: Any = "mcp",
        *,
        alpha: float | None = None,
        gamma: float | None = None,
        ties: str = "efron",
        ridge: float = 0.0,
        penalty_weights: Any = None,
        feature_groups: Any = None,
        positive: bool = False,
        bounds: Any = None,
        standardize: bool = False,
        method: Any = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        warm_start: bool = False,
        device: str | None = None,
        dtype: Any = None,
    ) -> None:
        self._keep(locals())


@documented(LINEAR="", TIES=_TIES, CV_PARAMETERS=CV_PARAMETERS, AUTO=AUTO)
class DCCoxCV(CrossValidated, Survival):
    """`DCCox` with ``alpha`` chosen by the cross-validated partial likelihood.

    Parameters
    ----------
    {CV_PARAMETERS}
    {TIES}
    {PARAMETERS}

    Attributes
    ----------
    alpha_, gamma_, alphas_, coef_path_
        As for `DCRegressorCV`.
    cv_losses_ : ndarray of shape (n_alphas, n_folds)
        What a fold's test rows add to the negative log partial likelihood, per test row.
    coef_, n_iter_, converged_
        As for `DCCox`; ``n_iter_`` counts the whole path.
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
        ties: str = "efron",
        ridge: float = 0.0,
        penalty_weights: Any = None,
        feature_groups: Any = None,
        positive: bool = False,
        bounds: Any = None,
        standardize: bool = False,
        method: Any = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        n_jobs: int | None = None,
        device: str | None = None,
        random_state: Any = None,
        dtype: Any = None,
    ) -> None:
        self._keep(locals())
