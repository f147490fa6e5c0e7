"""Cox's proportional hazards model."""

from typing import Any, ClassVar, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._arrays import checks, labelled, to_numpy
from .._errors import warn
from .._losses import Loss
from .._losses.cox import Cox
from .._losses.cox.timeline import require_event
from . import baseline
from .base import DCModel
from .baseline import EVENT, STOP, STRATUM
from .concordance import concordance
from .docstrings import AUTO, CV_PARAMETERS, documented
from .sample import Sample
from .search import CrossValidated
from .single import Single

_LOST_STRATA = (
    "This model was fitted with strata, and got none here, so all rows are compared. Pass strata. "
    "In a scikit-learn search, use sklearn.set_config(enable_metadata_routing=True)."
)
_TIES = """ties : {"efron", "breslow"}
        With Breslow's, whole-number sample weights are the same as repeated rows."""
_ONE_PER_ROW = "Pass a label for each row, such as strata=table['site'], and drop that from X."


def _refuse_a_name(strata: Any, names: list[Any] | None) -> None:
    if isinstance(strata, str) and strata in (names or ()):
        raise ValueError(f"strata={strata!r} is the name of a column of X. {_ONE_PER_ROW}")


class Survival(DCModel):
    ties: Any
    fit_intercept = True  # it centres the columns, which a partial likelihood does not notice
    _default_alpha = 0.01
    __metadata_request__predict: ClassVar = {"offset": True}
    __metadata_request__score: ClassVar = {"offset": True, "strata": True}
    __metadata_request__fit: ClassVar = {"offset": True, "strata": True}
    #: The strata's labels, if there are any. Pickles from before there were curves have no steps.
    _strata: Any = None
    _steps: Any = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.target_tags.multi_output = True
        tags.target_tags.single_output = False
        return tags

    def _loss(self) -> Loss:
        return Cox(checks.choice("ties", self.ties, ("efron", "breslow")))

    def _sample(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, strata: Any = None
    ) -> tuple[Sample, np.ndarray]:
        _refuse_a_name(strata, labelled.column_names(X))
        if isinstance(strata, str):
            warn(f"strata={strata!r} puts all rows in one stratum. {_ONE_PER_ROW}", UserWarning)
        table, self._strata = baseline.read_table(y, strata)
        sample, kept = super()._sample(X, table, sample_weight, offset)
        require_event("y", sample.labels[:, EVENT])
        return sample, kept

    def _targets(self, y: np.ndarray) -> np.ndarray:
        return baseline.as_targets(y).T

    def _outputs(self, targets: np.ndarray) -> int:
        return 1

    def _store(self, coef: np.ndarray, intercept: np.ndarray) -> None:
        self.coef_, self.intercept_, self._log_hazards = coef[0], 0.0, intercept

    def _intercepts(self, sample: Sample, coefs: np.ndarray, intercepts: np.ndarray) -> np.ndarray:
        """The baseline takes their place."""
        table, z = sample.labels, sample.times(coefs[:, 0]).T
        self.unique_times_, self._steps = np.unique(table[:, STOP]), baseline.steps_of(table)
        z = z if sample.offsets is None else z + sample.offsets.ravel()
        return baseline.log_hazards(table, sample.weights, z.astype(np.float64))

    def _as_given(self, sample: Sample) -> tuple[Any, dict[str, Any]]:
        table, more = super()._as_given(sample)
        if self._strata is not None:
            more["strata"] = self._strata[table[:, STRATUM].astype(int)]
        return baseline.as_y(table), more

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The log of the hazard ratio, ``X·coef_ + offset``. Higher means an earlier event."""
        return self._predictor(X, offset)

    def predict_cumulative_hazard_function(
        self, X: Any, times: Any = None, strata: Any = None, offset: Any = None
    ) -> np.ndarray:
        """Of shape ``(n_samples, n_times)``, from Breslow's baseline; ``times`` are `unique_times_`
        by default. It is for covariates that stay as they are, and level after the last event.
        """
        check_is_fitted(self, "coef_")
        if self._steps is None:
            raise ValueError("This model was stored without its baseline hazard; fit it again.")
        z = self.predict(X, offset).astype(np.float64)
        times = checks.as_array("times", self.unique_times_ if times is None else times)
        times = checks.vector("times", np.atleast_1d(to_numpy(checks.real("times", times))))
        if np.isnan(times).any():
            raise ValueError("times has a NaN; give a number for each time.")
        strata = self._held_out.get("strata") if strata is None else strata
        own = baseline.known_strata(strata, self._strata, len(z))
        return baseline.cumulative_hazards(self._steps, self._log_hazards, z, own, times)

    def predict_survival_function(
        self, X: Any, times: Any = None, strata: Any = None, offset: Any = None
    ) -> np.ndarray:
        """The probability of no event up to each time: ``exp(−cumulative hazard)``."""
        return np.exp(-self.predict_cumulative_hazard_function(X, times, strata, offset))

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, strata: Any = None
    ) -> float:
        """Harrell's concordance index of `predict`: 0.5 by chance, and 1 at best.

        An event is compared with the rows of its stratum that are at risk at its time.
        """
        risks = self.predict(X, offset)
        strata = self._held_out.get("strata") if strata is None else strata
        if isinstance(strata, str) and strata not in np.atleast_1d(self._strata).tolist():
            _refuse_a_name(strata, self._names)
        if strata is None and self._strata is not None:
            warn(_LOST_STRATA, UserWarning)
        table = checks.targets("y", baseline.read_table(y, strata)[0], len(risks))
        return self._score(concordance, risks, baseline.as_targets(table), sample_weight)


@documented(LINEAR="", TIES=_TIES)
class DCCox(Single, Survival):
    """Minimises ``−(log partial likelihood)/n_samples + penalty + (ridge/2)‖coef‖²``.

    ``y`` has two columns, the time and 1 for an event, or is scikit-survival's structured array.
    With three columns, (start, stop, event), a row is at risk after its start and up to its stop.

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
    unique_times_ : ndarray
        The distinct times of the training rows, rising.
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
        standardize: bool | str = False,
        method: Any = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        warm_start: bool = False,
        device: str | None = None,
        dtype: Any = None,
        l1_ratio: float = 1.0,
    ) -> None:
        self._keep(locals())

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, strata: Any = None
    ) -> Self:
        """``strata`` has a label for each row. Each stratum has a baseline hazard of its own."""
        return self._fit(self._sample(X, y, sample_weight, offset, strata)[0])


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
    coef_, unique_times_, n_iter_, converged_
        As for `DCCox`; ``n_iter_`` counts the whole path.
    """

    _single_type = DCCox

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
        standardize: bool | str = False,
        method: Any = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        n_jobs: int | None = None,
        device: str | None = None,
        random_state: Any = None,
        scoring: Any = None,
        max_nonzeros: int | None = None,
        dtype: Any = None,
        l1_ratio: float = 1.0,
    ) -> None:
        self._keep(locals())

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        groups: Any = None,
        offset: Any = None,
        strata: Any = None,
        **params: Any,
    ) -> Self:
        """As `DCCox.fit`. Give each row its subject in ``groups``, to keep those in one fold."""
        return self._search(*self._sample(X, y, sample_weight, offset, strata), groups, params)
