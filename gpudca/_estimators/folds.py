"""The splits of cross-validation, and the paths that are fitted and scored on each."""

import numbers
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import is_classifier
from sklearn.model_selection import PredefinedSplit, check_cv

from .._arrays.errors import warn
from .._arrays.place import to_numpy
from .._losses import Squared
from .._losses.cox import Cox
from .._penalties import Penalty
from .._running.calls.path import Path, trace, unpenalised_fit
from .._running.driving.driver import INTERRUPT
from .._running.outcome.fits import Fits
from .base import DCModel, FitWarning
from .held_out import Paths, score_paths
from .sample import Sample


class Rung(NamedTuple):
    """One shape of the penalty, with its strengths."""

    gamma: Any
    penalty: Penalty
    grid: np.ndarray


class Split(NamedTuple):
    train: np.ndarray
    test: np.ndarray
    #: The rows of the targets that the training rows can teach.
    problems: np.ndarray


class Fold(NamedTuple):
    #: The held-out loss: a row for each rung, with an entry for each strength.
    losses: np.ndarray
    #: The part of it that is the same for every model.
    floor: float
    #: Without their coefficients.
    fits: list[Fits]
    #: For each rung, where each problem's path ended.
    ends: list[list[np.ndarray]]

    def only(self, rung: int) -> "Fold":
        return self._replace(losses=self.losses[[rung]], ends=[self.ends[rung]])


def make_splits(
    model: Any, sample: Sample, labels: np.ndarray, kept: np.ndarray, given: dict[str, Any]
) -> list[Split]:
    """`given` holds the splitter's arguments, such as groups, for all of the caller's rows."""
    if isinstance(model._loss(), Cox):
        labels = labels[:, 1]  # so that the events are spread evenly
    is_stratified = is_classifier(model) or isinstance(model._loss(), Cox)
    splitter = check_cv(model.cv, labels, classifier=is_stratified)
    if (groups := given.get("groups")) is not None and len(groups) != len(kept):
        raise ValueError(f"groups must have {len(kept)} entries, one per row; got {len(groups)}.")
    generated = model.cv is None or isinstance(model.cv, numbers.Integral) or splitter is model.cv
    if generated and not isinstance(splitter, PredefinedSplit):
        others = {k: _kept(value, kept) for k, value in given.items() if k != "groups"}
        X = sample.X if sample.is_on_host else np.empty((len(labels), 0))
        pairs = list(splitter.split(X, labels, _kept(groups, kept), **others))
    else:  # these name the caller's rows, the weightless ones included
        place = np.cumsum(kept) - 1
        pairs = [[place[rows][kept[rows]] for rows in pair] for pair in splitter.split()]
    pairs = [(train, test) for train, test in pairs if len(train) and len(test)]
    if not pairs:
        raise ValueError(f"cv={model.cv!r} gives no split with weighted rows on both sides.")
    if is_classifier(model):
        return _without_missing_classes(pairs, sample, labels, model.classes_)
    return [Split(train, test, np.arange(len(sample.targets))) for train, test in pairs]


def _kept(value: Any, kept: np.ndarray) -> Any:
    return np.asarray(value)[kept] if np.shape(value)[:1] == kept.shape else value


def _varies(targets: np.ndarray) -> np.ndarray:
    """For each problem, whether every one of its outputs does."""
    return np.ptp(targets, axis=1).reshape(len(targets), -1).all(axis=1)


def _without_missing_classes(
    pairs: list[Any], sample: Sample, labels: np.ndarray, classes: np.ndarray
) -> list[Split]:
    """A problem with one sign has no fit, and its held-out loss says nothing of any strength."""
    splits = [
        Split(train, test, np.flatnonzero(_varies(sample.targets[:, train])))
        for train, test in pairs
    ]
    missing = {c for train, _ in pairs for c in np.setdiff1d(classes, labels[train]).tolist()}
    if not missing:
        return splits
    cause = (
        f"A training fold has no row of class {', '.join(map(repr, sorted(missing)))}. Use a "
        "stratified or shuffled splitter, such as cv=StratifiedKFold(shuffle=True), or merge a "
        "class that has too few rows."
    )
    if not (splits := [split for split in splits if len(split.problems)]):
        raise ValueError(cause)
    warn(f"{cause} Such a fold was not scored on that class.", FitWarning)
    return splits


def fit_paths(
    model: DCModel, sample: Sample, ladder: list[Rung], starts: Any = None, **more: Any
) -> list[Paths]:
    """For each rung. The rungs share all set-up. `starts` has a point for each problem."""
    found: list[Paths] = []
    solves = len(ladder) * len(ladder[0].grid)
    for session, scale in model._sessions(sample, ladder[0].penalty, solves, starts, **more):
        found = found or [Paths([], [], scale) for _ in ladder]
        with session:
            start = unpenalised_fit(session)
            for rung, paths in zip(ladder, found, strict=True):
                if rung is not ladder[0]:
                    session.use(rung.penalty)
                path, fits = trace(session, start, rung.grid)
                xs = to_numpy(fits.xs)
                paths.paths.append(Path(path.lams, xs, (), path._deviances, path._observations))
                paths.fits.append(fits.changed(xs=xs))
    return found


def fit_fold(
    model: DCModel, sample: Sample, split: Split, ladder: list[Rung], before: Fold | None
) -> Fold | None:
    """None if it was interrupted. With one rung, it can go on from a shorter grid's fold."""
    if INTERRUPT.is_set():
        return None
    sample, loss = sample.problems(split.problems), model._loss()
    if before is not None:
        ladder = [ladder[0]._replace(grid=ladder[0].grid[before.losses.size :])]
    starts = None if before is None else before.ends[0]
    fitted = fit_paths(model, sample.training(split.train), ladder, starts, progress=False)
    with np.errstate(all="ignore"):
        losses, floor = score_paths(loss, sample, split.train, split.test, fitted)
    fits = [one.changed(xs=one.xs[..., :0].copy()) for paths in fitted for one in paths.fits]
    factor = 2 if isinstance(loss, Squared) else 1  # for the mean squared error
    ends = [[path.xs[-1].copy() for path in paths.paths] for paths in fitted]
    fold = Fold(factor * losses, factor * float(floor), fits, ends)
    if before is not None:
        fold = fold._replace(losses=np.c_[before.losses, fold.losses], fits=before.fits + fits)
    return None if INTERRUPT.is_set() else fold
