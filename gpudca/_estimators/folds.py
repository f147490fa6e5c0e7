"""The paths that are fitted and scored on each split of cross-validation."""

from typing import Any, NamedTuple

import numpy as np

from .._arrays.place import to_numpy
from .._losses import Squared
from .._losses.multinomial import Multinomial
from .._penalties import Penalty
from .._running.calls.path import path_of, trace, unpenalised_fit
from .._running.driving.driver import INTERRUPT
from .._running.outcome.fits import Fits
from .._solvers import Auto
from .base import DCModel
from .held_out import Paths, score_paths
from .sample import Sample
from .splits import Split


class Rung(NamedTuple):
    """One shape of the penalty, with its strengths."""

    gamma: Any
    penalty: Penalty
    grid: np.ndarray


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


def fit_paths(
    model: DCModel, sample: Sample, ladder: list[Rung], starts: Any = None, is_fold: bool = False
) -> list[Paths]:
    """For each rung. The rungs share all set-up. `starts` has a point for each problem."""
    found: list[Paths] = []
    more = {"progress": False} if is_fold else {}
    solves = len(ladder) * len(ladder[0].grid)
    for session, scale in model._sessions(sample, ladder[0].penalty, solves, starts, **more):
        found = found or [Paths([], [], scale) for _ in ladder]
        with session:
            if is_fold and isinstance(session.options.method, Auto):  # it ends by itself
                session.ignore_runaways()
            start = unpenalised_fit(session)
            for rung, paths in zip(ladder, found, strict=True):
                if rung is not ladder[0]:
                    session.use(rung.penalty)
                fits = trace(session, start, rung.grid)
                fits = fits.changed(xs=to_numpy(fits.xs))
                paths.fits.append(fits)
                if not is_fold:
                    paths.paths.append(path_of(session, fits))
    return found


def fit_fold(
    model: DCModel, sample: Sample, split: Split, ladder: list[Rung], before: Fold | None
) -> Fold | None:
    """None if it was interrupted. With one rung, it can go on from a shorter grid's fold."""
    if INTERRUPT.is_set():
        return None
    sample, loss = sample if split.outputs is None else sample.outputs(split.outputs), model._loss()
    if (
        isinstance(loss, Multinomial) and split.outputs is not None
    ):  # other classes' rows are unused
        is_unused = ~sample.targets.any(axis=2, keepdims=True)
        sample = sample._replace(targets=sample.targets + is_unused / len(split.outputs))
    if before is not None:
        ladder = [ladder[0]._replace(grid=ladder[0].grid[before.losses.size :])]
    starts = None if before is None else before.ends[0]
    fitted = fit_paths(model, sample.training(split.train), ladder, starts, is_fold=True)
    with np.errstate(all="ignore"):
        losses, floor = score_paths(loss, sample, split.train, split.test, fitted)
    fits = [one.changed(xs=one.xs[..., :0].copy()) for paths in fitted for one in paths.fits]
    factor = 2 if isinstance(loss, Squared) else 1  # for the mean squared error
    ends = [[one.xs[-1].copy() for one in paths.fits] for paths in fitted]
    fold = Fold(factor * losses, factor * float(floor), fits, ends)
    if before is not None:
        fold = fold._replace(losses=np.c_[before.losses, fold.losses], fits=before.fits + fits)
    return None if INTERRUPT.is_set() else fold
