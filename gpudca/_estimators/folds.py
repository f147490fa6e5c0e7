"""The paths that are fitted and scored on each split of cross-validation."""

import contextlib
import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np

from .._arrays import restoring
from .._losses import Loss, Squared
from .._losses.multinomial import Multinomial
from .._penalties import Penalty
from .._running.calls.path import path_of, unpenalised_fit
from .._running.driving.driver import drive
from .._running.job import INTERRUPT, NO_ENDING, Ending, Table
from .._running.outcome.fits import Fits
from .._running.setup.posing import with_penalty
from .base import DCModel
from .held_out import score_paths
from .paths import Paths
from .sample import Sample, foresee
from .scoring import scorer_of, scores
from .splits import Split


class Shape(NamedTuple):
    """One shape of the penalty, with its strengths."""

    gamma: Any
    penalty: Penalty
    grid: np.ndarray


class Fold(NamedTuple):
    #: The held-out loss: a row for each shape, with an entry for each strength.
    losses: np.ndarray
    #: What the choice goes by: the same, or minus the score.
    badness: np.ndarray
    #: The part of the loss that is the same for every model.
    floor: float
    #: Without their coefficients.
    fits: list[Fits]
    #: For each shape, where each problem's path ended.
    ends: list[list[np.ndarray]]

    def only(self, shape: int) -> "Fold":
        return self._replace(
            losses=self.losses[[shape]], badness=self.badness[[shape]], ends=[self.ends[shape]]
        )


@restoring()
def fit_paths(
    model: DCModel,
    samples: list[Sample],
    shapes: list[Shape],
    starts: Any = None,
    ending: Ending = NO_ENDING,
) -> list[list[Paths]]:
    """For each sample and shape. The shapes share all set-up, and the samples each pass over X.

    Folds have `starts`: for each, None or a point for each problem.
    """
    are_folds, solves = starts is not None, len(shapes) * len(shapes[0].grid)
    more = {"progress": False} if are_folds else {}
    found: list[list[Paths]] = [[] for _ in samples]
    foresee(samples)
    opened = (
        (k, *one)
        for k, (sample, start) in enumerate(zip(samples, starts or [None], strict=True))
        for one in model._jobs(sample, shapes[0].penalty, solves, start, **more)
    )
    for group in [list(opened)] if shares_passes(samples[0]) else ([one] for one in opened):
        with contextlib.ExitStack() as stack:
            jobs = [stack.enter_context(posing) for _, posing, _ in group]
            jobs = [dataclasses.replace(job, searches_paths=False) for job in jobs]
            if are_folds and jobs[0].options.method._chooses_route:
                jobs = [job.as_fold() for job in jobs]
            firsts = [unpenalised_fit(job) for job in jobs]
            for place, shape in enumerate(shapes):
                jobs = [with_penalty(job, shape.penalty) for job in jobs] if place else jobs
                tables = [Table("path", shape.grid, first, ending=ending) for first in firsts]
                for (k, _, scaling), job, fits in zip(
                    group, jobs, drive(jobs, tables), strict=True
                ):
                    found[k] = found[k] or [Paths(scaling, [], [], []) for _ in shapes]
                    found[k][place].add(fits)
                    if not are_folds:
                        found[k][place].public.append(path_of(job, fits))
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
    model: Any, sample: Sample, splits: list[Split], shapes: list[Shape], shorter: list[Fold]
) -> list[Fold]:
    """None of them if it is interrupted. With one shape, they can go on from a shorter grid's."""
    if INTERRUPT.is_set():
        return []
    loss, folds = model._loss(), []
    samples = [_for_split(sample, split, loss) for split in splits]
    if shorter and shorter[0].losses.size == len(shapes[0].grid):
        return shorter
    if shorter:
        shapes = [shapes[0]._replace(grid=shapes[0].grid[shorter[0].losses.size :])]
    starts: list[Any] = [fold.ends[0] for fold in shorter] or [None] * len(splits)
    training = [own.rows(split.train) for own, split in zip(samples, splits, strict=True)]
    every = fit_paths(model, training, shapes, starts)
    for own, split, fitted, before in itertools.zip_longest(samples, splits, every, shorter):
        with np.errstate(all="ignore"):
            losses, floor = score_paths(loss, own, split.train, split.test, fitted)
        fits = [one.changed(xs=one.xs[..., :0].copy()) for paths in fitted for one in paths.fits]
        factor = 2 if isinstance(loss, Squared) else 1  # for the mean squared error
        ends = [[paths.xs(k, -1) for k in range(len(paths.fits))] for paths in fitted]
        losses = badness = factor * losses
        if scorer := scorer_of(model):
            each = zip((model._single(shape.gamma) for shape in shapes), fitted, strict=True)
            badness = -np.array([scores(one, scorer, sample, split, paths) for one, paths in each])
        if before is not None:
            losses, badness = np.c_[before.losses, losses], np.c_[before.badness, badness]
            fits = before.fits + fits
        folds.append(Fold(losses, badness, factor * float(floor), fits, ends))
    return [] if INTERRUPT.is_set() else folds
