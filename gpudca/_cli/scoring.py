"""How well a fitted model's settings predict rows that they have not seen."""

import warnings
from typing import Any

import numpy as np
from sklearn.metrics import accuracy_score, r2_score, roc_auc_score
from sklearn.model_selection import KFold, StratifiedKFold

from .._estimators.concordance import concordance
from .training import Training


def splitter(data: Training, folds: int, seed: int) -> Any:
    """Tables are often sorted, so the folds are shuffled."""
    kind = KFold if data.task == "regression" else StratifiedKFold
    return kind(folds, shuffle=True, random_state=seed % 2**32)


def held_out(model: Any, data: Training, folds: int, seed: int) -> dict[str, Any] | None:
    """Each row is predicted by `model` fitted to the other folds. None for too few rows."""
    strata = data.y[:, 1] if data.task == "survival" else data.y
    most = (
        len(strata) // 2
        if data.task == "regression"
        else np.unique(strata, return_counts=True)[1].min()
    )
    if (folds := int(min(folds, most))) < 2:
        return None
    order, predictions, scores = [], [], []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the fit itself has given them
        for train, test in splitter(data, folds, seed).split(data.X, strata):
            seen, unseen = (None if data.offset is None else data.offset[k] for k in (train, test))
            model.fit(data.X[train], data.y[train], offset=seen)
            order.append(test)
            predictions.append(model.predict(data.X[test], unseen))
            if data.task == "classification":
                ranking = getattr(model, "predict_proba", model.decision_function)
                scores.append(ranking(data.X[test], unseen).reshape(len(test), -1))
        y, predicted = data.y[np.concatenate(order)], np.concatenate(predictions)
        if data.task == "survival":
            return {"folds": folds, "concordance": concordance(y, predicted, None)}
        if data.task == "regression":
            return {"folds": folds, "r2": float(r2_score(y, predicted))}
    pairs = zip(model.classes_[::-1], np.concatenate(scores).T[::-1], strict=False)
    auc = np.mean([roc_auc_score(y == label, score) for label, score in pairs])
    return {"folds": folds, "accuracy": float(accuracy_score(y, predicted)), "auc": float(auc)}
