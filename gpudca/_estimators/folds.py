"""The paths that are fitted and scored on each split of cross-validation."""

import contextlib
import itertools
from typing import Any, NamedTuple

import numpy as np

from .._arrays.place import to_numpy
from .._losses import Loss, Squared
from .._losses.multinomial import Multinomial
from .._penalties import Penalty
from .._running.calls.path import path_of, unpenalised_fit
from .._running.driving.driver import INTERRUPT
from .._running.driving.screening import solve_paths
from .._running.outcome.fits import Fits
from .._solvers import Auto
from .base import DCModel
from .held_out import Paths, score_paths
from .sample import Sample, foresee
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
    model: DCModel, samples: list[Sample], ladder: list[Rung], starts: Any = None
) -> list[list[Paths]]:
    """For each sample and rung. The rungs share all set-up, and the samples each pass over X.

    Folds have `starts`: for each, None or a point for each problem.
    """
    are_folds, solves = starts is not None, len(ladder) * len(ladder[0].grid)
    more = {"progress": False} if are_folds else {}
    found: list[list[Paths]] = [[] for _ in samples]
    foresee(samples)
    opened = (
        (k, *one)
        for k, (sample, start) in enumerate(zip(samples, starts or [None], strict=True))
        for one in model._sessions(sample, ladder[0].penalty, solves, start, **more)
    )
    for group in [list(opened)] if shares_passes(samples[0]) else ([one] for one in opened):
        with contextlib.ExitStack() as stack:
            sessions = [stack.enter_context(session) for _, session, _ in group]
            for session in sessions:
                if are_folds and isinstance(session.options.method, Auto):  # it ends by itself
                    session.ignore_runaways()
            firsts = [unpenalised_fit(session) for session in sessions]
            for place, rung in enumerate(ladder):
                for session in sessions if place else ():
                    session.use(rung.penalty)
                each = solve_paths(sessions, firsts, rung.grid)
                for (k, session, scale), fits in zip(group, each, strict=True):
                    found[k] = found[k] or [Paths([], [], scale) for _ in ladder]
                    found[k][place].fits.append(fits.changed(xs=to_numpy(fits.xs)))
                    if not are_folds:
                        found[k][place].paths.append(path_of(session, found[k][place].fits[-1]))
    return found


def shares_passes(sample: Sample) -> bool:
    source = sample.source
    return source.is_read_in_blocks or (sample.place.is_cuda and source.kind == "dense")


def _for_split(sample: Sample, split: Split, loss: Loss) -> Sample:
    if split.outputs is None:
        return sample
    sample = sample.outputs(split.outputs)
    if isinstance(loss, Multinomial):  # the rows of the other classes are not used
        is_unused = ~sample.targets.any(axis=2, keepdims=True)
        return sample._replace(targets=sample.targets + is_unused / len(split.outputs))
    return sample


def fit_folds(
    model: DCModel, sample: Sample, splits: list[Split], ladder: list[Rung], shorter: list[Fold]
) -> list[Fold]:
    """None of them if it is interrupted. With one rung, they can go on from a shorter grid's."""
    if INTERRUPT.is_set():
        return []
    loss, folds = model._loss(), []
    samples = [_for_split(sample, split, loss) for split in splits]
    if shorter:
        ladder = [ladder[0]._replace(grid=ladder[0].grid[shorter[0].losses.size :])]
    starts: list[Any] = [fold.ends[0] for fold in shorter] or [None] * len(splits)
    training = [own.rows(split.train) for own, split in zip(samples, splits, strict=True)]
    every = fit_paths(model, training, ladder, starts)
    for own, split, fitted, before in itertools.zip_longest(samples, splits, every, shorter):
        with np.errstate(all="ignore"):
            losses, floor = score_paths(loss, own, split.train, split.test, fitted)
        fits = [one.changed(xs=one.xs[..., :0].copy()) for paths in fitted for one in paths.fits]
        factor = 2 if isinstance(loss, Squared) else 1  # for the mean squared error
        ends = [[one.xs[-1].copy() for one in paths.fits] for paths in fitted]
        fold = Fold(factor * losses, factor * float(floor), fits, ends)
        if before is not None:
            fold = fold._replace(losses=np.c_[before.losses, fold.losses], fits=before.fits + fits)
        folds.append(fold)
    return [] if INTERRUPT.is_set() else folds
