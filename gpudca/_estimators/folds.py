"""The splits of cross-validation, and the paths that are fitted and scored on each."""

import numbers
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import is_classifier
from sklearn.model_selection import PredefinedSplit, check_cv

from .._arrays.errors import warn
from .._losses import Squared
from .._penalties import Penalty
from .._running.driver import INTERRUPT
from .._running.path import Path, trace, unpenalised_fit
from .._running.session import Session, Solved
from .._running.solve import DEFAULTS
from .base import REMEDIES, DCModel, FitWarning, Sample

#: The predictors of held-out rows are formed this many entries at a time, which stay in cache.
_PREDICTORS = 2**17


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


class Paths(NamedTuple):
    """One path per problem, on columns divided by `scale`."""

    paths: list[Path]
    solved: list[Solved]
    scale: np.ndarray


class Fold(NamedTuple):
    #: The held-out loss: a row for each rung, with an entry for each strength.
    losses: np.ndarray
    #: The part of it that is the same for every model.
    floor: float
    solved: list[Solved]
    #: For each rung, where each problem's path ended.
    ends: list[list[np.ndarray]]

    def only(self, rung: int) -> "Fold":
        return self._replace(losses=self.losses[[rung]], ends=[self.ends[rung]])


def make_splits(
    model: Any, sample: Sample, labels: np.ndarray, kept: np.ndarray, given: dict[str, Any]
) -> list[Split]:
    """`given` holds the splitter's arguments, such as groups, for all of the caller's rows."""
    splitter = check_cv(model.cv, labels, classifier=is_classifier(model))
    if (groups := given.get("groups")) is not None and len(groups) != len(kept):
        raise ValueError(f"groups must have {len(kept)} entries, one per row; got {len(groups)}.")
    generated = model.cv is None or isinstance(model.cv, numbers.Integral) or splitter is model.cv
    if generated and not isinstance(splitter, PredefinedSplit):
        others = {k: _kept(value, kept) for k, value in given.items() if k != "groups"}
        pairs = list(splitter.split(sample.X, labels, _kept(groups, kept), **others))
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


def _without_missing_classes(
    pairs: list[Any], sample: Sample, labels: np.ndarray, classes: np.ndarray
) -> list[Split]:
    """A problem with one sign has no fit, and its held-out loss says nothing of any strength."""
    splits = [
        Split(train, test, np.flatnonzero(np.ptp(sample.targets[:, train], axis=1)))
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
    (A, scale, keywords), solves = model._problem(sample), len(ladder) * len(ladder[0].grid)
    found = [Paths([], [], scale) for _ in ladder]
    for problem, b in enumerate(sample.targets):
        more["x0"] = None if starts is None else starts[problem]
        settings = (DEFAULTS | keywords | more, None, solves, REMEDIES)
        with Session(A, b, ladder[0].penalty, *settings) as session:
            start = unpenalised_fit(session)
            for rung, paths in zip(ladder, found, strict=True):
                if rung is not ladder[0]:
                    session.use(rung.penalty)
                path, solved = trace(session, start, rung.grid)
                paths.paths.append(path)
                paths.solved.extend(solved)
    return found


def fit_fold(
    model: DCModel, sample: Sample, split: Split, ladder: list[Rung], before: Fold | None
) -> Fold | None:
    """None if it was interrupted. With one rung, it can go on from a shorter grid's fold."""
    if INTERRUPT.is_set():
        return None
    sample, loss = sample._replace(targets=sample.targets[split.problems]), model._loss()
    if before is not None:
        ladder = [ladder[0]._replace(grid=ladder[0].grid[before.losses.size :])]
    starts = None if before is None else before.ends[0]
    fitted = fit_paths(model, sample.rows(split.train), ladder, starts, progress=False)
    test = sample.rows(split.test)
    test = test._replace(targets=np.array([loss._target(b) for b in test.targets]))
    with np.errstate(all="ignore"):
        losses = np.array([_held_out_losses(model, test, paths) for paths in fitted])
        floor = np.mean([test.shares @ loss._least(b) for b in test.targets])
    solved = [one.without_x() for paths in fitted for one in paths.solved]
    factor = 2 if isinstance(loss, Squared) else 1  # for the mean squared error
    ends = [[path.xs[-1].copy() for path in paths.paths] for paths in fitted]
    fold = Fold(factor * losses, factor * float(floor), solved, ends)
    if before is not None:
        fold = fold._replace(
            losses=np.c_[before.losses, fold.losses], solved=before.solved + solved
        )
    return None if INTERRUPT.is_set() else fold


def _held_out_losses(model: DCModel, test: Sample, fitted: Paths) -> np.ndarray:
    loss, shares, count = model._loss(), test.shares, len(fitted.paths[0].lams)
    X = test.X if isinstance(test.X, np.ndarray) else test.X.tocsr()
    total, height = np.zeros(count), max(1, _PREDICTORS // count)
    for path, target in zip(fitted.paths, test.targets, strict=True):
        coefs = (path.xs / fitted.scale).T.astype(np.float64)
        intercepts = np.array([result.intercept for result in path.results])
        for rows in (slice(top, top + height) for top in range(0, len(target), height)):
            z = X[rows] @ coefs + intercepts
            values = loss.value(z.ravel(), np.repeat(target[rows], count))
            total += shares[rows] @ values.reshape(z.shape)
    return total / len(fitted.paths)
