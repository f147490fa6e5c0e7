"""How well a fitted model's settings predict rows that they have not seen."""

import warnings
from typing import Any

import numpy as np
from sklearn.metrics import accuracy_score, r2_score, roc_auc_score
from sklearn.model_selection import KFold, StratifiedKFold

from .._estimators.concordance import concordance
from .messages import note
from .training import Training


def splitter(data: Training, folds: int, seed: int) -> Any:
    """Tables are often sorted, so the folds are shuffled."""
    kind = KFold if data.task == "regression" else StratifiedKFold
    return kind(folds, shuffle=True, random_state=seed % 2**32)


def _most_folds(data: Training) -> int:
    """Each needs two rows, a row of every class, or an event."""
    if data.task == "classification":
        return int(np.unique(data.y, return_counts=True)[1].min())
    return len(data.y) // 2 if data.task == "regression" else int(data.y[:, 1].sum())


def _scores(model: Any, data: Training, folds: Any) -> dict[str, float]:
    order, predictions, rankings = [], [], []
    for train, test in folds.split(data.X, data.y[:, 1] if data.task == "survival" else data.y):
        seen, unseen = (None if data.offset is None else data.offset[k] for k in (train, test))
        model.fit(data.X[train], data.y[train], offset=seen)
        order.append(test)
        predictions.append(model.predict(data.X[test], unseen))
        if data.task == "classification":
            rank = getattr(model, "predict_proba", model.decision_function)
            rankings.append(rank(data.X[test], unseen).reshape(len(test), -1))
    y, predicted = data.y[np.concatenate(order)], np.concatenate(predictions)
    if data.task == "survival":
        return {"concordance": concordance(y, predicted, None)}
    if data.task == "regression":
        return {"r2": float(r2_score(y, predicted))}
    # From the end, as a single column ranks the last class.
    pairs = zip(model.classes_[::-1], np.concatenate(rankings).T[::-1], strict=False)
    auc = np.mean([roc_auc_score(y == label, ranking) for label, ranking in pairs])
    return {"accuracy": float(accuracy_score(y, predicted)), "auc": float(auc)}


def held_out(model: Any, data: Training, folds: int, seed: int) -> dict[str, Any] | None:
    """Each row is predicted by `model` fitted to the other folds. None if that cannot be done."""
    if (folds := min(folds, _most_folds(data))) < 2:
        note("there are too few rows for a held-out score.")
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the fit itself has given them
            return {"folds": folds, **_scores(model, data, splitter(data, folds, seed))}
    except ValueError as error:  # the model stands, even if some of its rows alone give none
        note(f"there is no held-out score: {error}")
        return None
