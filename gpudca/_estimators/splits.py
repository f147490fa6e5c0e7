"""The splits of cross-validation, and what may be wrong with them."""

import numbers
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc
from sklearn.base import is_classifier
from sklearn.model_selection import (
    GroupKFold,
    KFold,
    PredefinedSplit,
    StratifiedGroupKFold,
    StratifiedKFold,
    check_cv,
)

from .._arrays import ops
from .._errors import warn
from .._losses.cox import Cox
from .._losses.multinomial import Multinomial
from .base import FitWarning
from .baseline import EVENT
from .sample import Sample

#: Shuffled rows give folds that differ as much with this probability.
_BEYOND_CHANCE = 1e-5
_BY_GROUPS = {KFold: GroupKFold, StratifiedKFold: StratifiedGroupKFold}


class Split(NamedTuple):
    train: np.ndarray
    test: np.ndarray
    #: Those that the training rows can teach, if not all.
    outputs: np.ndarray | None = None


def make_splits(model: Any, sample: Sample, kept: np.ndarray, given: dict[str, Any]) -> list[Split]:
    """`given` holds the splitter's arguments, such as groups, for all of the caller's rows."""
    labels, groups = sample.labels, given.get("groups")
    if isinstance(model._loss(), Cox):
        labels = labels[:, EVENT]  # so that the events are spread evenly
    splitter = _splitter(model, labels, groups is not None)
    if groups is not None and len(groups) != len(kept):
        raise ValueError(f"groups must have {len(kept)} entries, one per row; got {len(groups)}.")
    generated = _is_a_count(model.cv) or splitter is model.cv
    if generated and not isinstance(splitter, PredefinedSplit):
        others = {k: _kept(value, kept) for k, value in given.items() if k != "groups"}
        X = sample.X if sample.is_at_hand and sample.picked is None else np.empty((len(labels), 0))
        pairs = list(splitter.split(X, labels, _kept(groups, kept), **others))
    else:  # these name the caller's rows, the weightless ones included
        place = np.cumsum(kept) - 1
        pairs = [[place[rows][kept[rows]] for rows in pair] for pair in splitter.split()]
    pairs = [(train, test) for train, test in pairs if len(train) and len(test)]
    if not pairs:
        raise ValueError(f"cv={model.cv!r} gives no split with weighted rows on both sides.")
    splits = [Split(train, test) for train, test in pairs]
    if is_classifier(model):
        splits = _without_missing_classes(pairs, sample, labels, model)
    is_whole = all(split.outputs is None for split in splits)  # else it has been told already
    if is_whole and type(splitter) in (KFold, StratifiedKFold) and not splitter.shuffle:
        _warn_if_ordered(model.cv, sample.targets, [test for _, test in pairs])
    return splits


def _kept(value: Any, kept: np.ndarray) -> Any:
    return np.asarray(value)[kept] if np.shape(value)[:1] == kept.shape else value


def _splitter(model: Any, labels: np.ndarray, has_groups: bool) -> Any:
    is_stratified = is_classifier(model) or isinstance(model._loss(), Cox)
    splitter = check_cv(model.cv, labels, classifier=is_stratified)
    if not _is_a_count(model.cv):
        return splitter
    kind = _BY_GROUPS[type(splitter)] if has_groups else type(splitter)
    seed = 0 if model._is_auto and model.random_state is None else model.random_state
    return kind(splitter.n_splits, shuffle=seed is not None, random_state=seed)


def _is_a_count(cv: Any) -> bool:
    return cv is None or isinstance(cv, numbers.Integral)


def _warn_if_ordered(cv: Any, targets: np.ndarray, tests: list[np.ndarray]) -> None:
    """By an analysis of variance of each target over the folds."""
    values = np.moveaxis(targets, 1, -1).reshape(-1, targets.shape[1])
    values = values - values.mean(axis=1, keepdims=True)
    between = sum(values[:, test].sum(axis=1) ** 2 / len(test) for test in tests)
    variances = ops.nonzero_or_one((values**2).mean(axis=1))
    if len(values) * chdtrc(len(tests) - 1, np.max(between / variances)) < _BEYOND_CHANCE:
        remedy = "Pass random_state=0" if _is_a_count(cv) else "Give the splitter shuffle=True"
        warn(
            "The folds' targets differ far beyond chance, as the rows are in some order, so the "
            f"choice of alpha may be poor. {remedy} to shuffle them, unless that order is meant.",
            FitWarning,
        )


def _without_missing_classes(
    pairs: list[Any], sample: Sample, labels: np.ndarray, model: Any
) -> list[Split]:
    """An output with one sign has no fit, and its held-out loss says nothing of any strength."""
    splits, missing = [], set()
    for train, test in pairs:
        absent = np.setdiff1d(model.classes_, labels[train])
        missing |= set(absent.tolist())
        outputs = np.flatnonzero(np.ptp(sample.targets[:, train], axis=1)) if len(absent) else None
        if isinstance(model._loss(), Multinomial):
            test = test[~np.isin(labels[test], absent)]
        if len(test) and (outputs is None or len(outputs)):
            splits.append(Split(train, test, outputs))
    if not missing:
        return splits
    remedy = "Merge a class that has too few rows"
    if not (_is_a_count(model.cv) or isinstance(model.cv, StratifiedKFold)):
        remedy += ", or use a stratified splitter, such as cv=StratifiedKFold(shuffle=True)"
    cause = (
        f"A training fold has no row of class {', '.join(map(repr, sorted(missing)))}. {remedy}."
    )
    if not splits:
        raise ValueError(cause)
    warn(f"{cause} Such a fold was not scored on that class.", FitWarning)
    return splits
