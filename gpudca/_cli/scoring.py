"""How well a model predicts rows that it has not seen."""

import warnings
from typing import Any

import numpy as np
from sklearn import metrics, model_selection

from .._estimators import baseline
from .._estimators.concordance import concordance
from .messages import note
from .training import Training

_TITLES = {"deviance": "mean deviance", "d2": "deviance explained", "r2": "R²"}
_TITLES |= {"accuracy": "accuracy", "auc": "AUC", "concordance": "concordance"}


def described(scores: dict[str, Any]) -> str:
    shown = [key for key in _TITLES if key in scores and not (key == "r2" and "d2" in scores)]
    return ", ".join(f"{_TITLES[key]} {scores[key]:.3f}" for key in shown)


def splitter(data: Training, folds: int, seed: int) -> Any:
    """Tables are often sorted, so the folds are shuffled."""
    name = "Stratified" * (data.task != "regression") + "Group" * (data.groups is not None)
    return getattr(model_selection, f"{name}KFold")(folds, shuffle=True, random_state=seed % 2**32)


def _most_folds(data: Training) -> int:
    """Each needs a group; and two rows, a row of every class, or an event."""
    most = len(data.y) if data.groups is None else len(np.unique(data.groups))
    if data.task == "classification":
        return min(most, int(np.unique(data.y, return_counts=True)[1].min()))
    return min(most, len(data.y) // 2 if data.task == "regression" else int(data.y[:, -1].sum()))


def outputs(model: Any, X: Any, offset: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The predictions, and what ranks the rows for each class."""
    rank = getattr(model, "predict_proba", getattr(model, "decision_function", model.predict))
    return model.predict(X, offset), rank(X, offset).reshape(X.shape[0], -1)


def scores(
    model: Any, y: np.ndarray, predicted: np.ndarray, rankings: np.ndarray, of_rows: dict[str, Any]
) -> dict[str, float]:
    weighted = {"sample_weight": of_rows.get("sample_weight")}
    if y.ndim == 2:
        targets = baseline.as_targets(baseline.read_table(y, of_rows.get("strata"))[0])
        return {"concordance": concordance(targets, predicted, **weighted)}
    if not hasattr(model, "decision_function"):
        found = {"r2": metrics.r2_score(y, predicted, **weighted)}
        if model.loss == "poisson":
            found["deviance"] = metrics.mean_poisson_deviance(y, predicted, **weighted)
            found["d2"] = metrics.d2_tweedie_score(y, predicted, power=1, **weighted)
        return {name: float(value) for name, value in found.items()}
    # From the end, as a single column ranks the last class.
    pairs = zip(model.classes_[::-1], rankings.T[::-1], strict=False)
    areas = [
        metrics.roc_auc_score(y == c, v, **weighted) for c, v in pairs if 0 < np.mean(y == c) < 1
    ]
    found = {"accuracy": float(metrics.accuracy_score(y, predicted, **weighted))}
    return found | ({"auc": float(np.mean(areas))} if areas else {})


def _cross_validated(model: Any, data: Training, folds: Any) -> dict[str, float]:
    parts, offset = [], data.of_rows.get("offset")
    for train, test in folds.split(data.X, data.y.reshape(len(data.y), -1)[:, -1], data.groups):
        model.fit(data.X[train], data.y[train], **{k: v[train] for k, v in data.of_rows.items()})
        if data.task == "classification" and len(model.classes_) < len(np.unique(data.y)):
            raise ValueError("a class lies wholly in one fold.")
        if data.task == "survival":
            # With no intercept, each fold's predictor has its own origin. Centred, they compare.
            centre = model.predict(data.X[train], np.zeros(len(train))).mean()
            offset = data.of_rows.get("offset", np.zeros(len(data.y))) - centre
        if len(test):
            parts.append(
                (test, *outputs(model, data.X[test], None if offset is None else offset[test]))
            )
    order, *found = map(np.concatenate, zip(*parts, strict=True))
    return scores(
        model, data.y[order], found[0], found[1], {k: v[order] for k, v in data.of_rows.items()}
    )


def held_out(model: Any, data: Training, folds: int, seed: int) -> dict[str, Any] | None:
    """Each row is predicted by `model` fitted to the other folds. None if that cannot be done."""
    if (folds := min(folds, _most_folds(data))) < 2:
        note(f"{data.file} has too few rows for a held-out score.")
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the fit itself has given them
            return {"folds": folds, **_cross_validated(model, data, splitter(data, folds, seed))}
    except ValueError as error:  # the model stands, even if some of its rows alone give none
        note(f"{data.file} has no held-out score: {error}")
        return None
