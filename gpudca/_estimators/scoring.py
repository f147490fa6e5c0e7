"""The held-out scores of fitted paths, by one of scikit-learn's scorers."""

import copy
from typing import Any

import numpy as np
from sklearn.metrics import get_scorer, get_scorer_names

from .._arrays import checks
from .._losses.cox import Cox
from .paths import Paths
from .sample import Sample
from .splits import Split

#: The intercept of a class that a fold has no training row of.
_NEVER = -50.0
#: Equal weights differ by less than this, once the class weights are divided out.
_ROUNDING = 1e-14


def scorer_of(model: Any) -> Any:
    """None if the search goes by its own loss."""
    if model.scoring is None or callable(model.scoring):
        return model.scoring
    if isinstance(model._loss(), Cox):
        checks.choice("scoring", model.scoring, ["concordance"], "a callable, or None")
        return lambda single, X, y, **more: single.score(X, y, **more)
    if not isinstance(model.scoring, str) or model.scoring not in (names := get_scorer_names()):
        hint = checks.suggestion(model.scoring, names) if isinstance(model.scoring, str) else ""
        raise ValueError(
            "scoring must be one of sklearn.metrics.get_scorer_names(), a callable or None, got "
            f"{model.scoring!r}.{hint}"
        )
    return get_scorer(model.scoring)


def scores(single: Any, scorer: Any, sample: Sample, split: Split, paths: Paths) -> np.ndarray:
    """At each strength. `single` is an estimator that only lacks its coefficients."""
    single = copy.copy(single)
    test = sample.rows(split.test)
    (coefs, intercepts) = paths.all_points()
    if split.outputs is not None:
        shape, known = (len(coefs), len(single.classes_)), (coefs, intercepts)
        coefs, intercepts = np.zeros((*shape, coefs.shape[-1])), np.full(shape, _NEVER)
        coefs[:, split.outputs], intercepts[:, split.outputs] = known
    intercepts = single._intercepts(sample.rows(split.train), coefs, intercepts)
    vars(single).pop("feature_names_in_", None)
    y, single._held_out = single._as_given(test)
    X, weights = test.own_rows(), single._own_weights(test)
    more = {"sample_weight": weights} if np.ptp(weights) > _ROUNDING * weights.max() else {}
    found = []
    for alpha, *point in zip(paths.fits[0].lams, coefs, intercepts, strict=True):
        single.alpha = float(alpha)
        single._store(*point)
        found.append(float(scorer(single, X, y, **more)))
    if np.isnan(found).any():
        raise ValueError(
            "scoring gave NaN on a fold, whose test rows may lack a class; use fewer folds, or "
            "another scoring."
        )
    return np.array(found)
