"""The problems that a call asks for, a row each; where a path ends; and the last touch to fits."""

import dataclasses
import math
from typing import Any, Literal, NamedTuple

import numpy as np

from ..._arrays import checks
from ..._arrays.ops import Array
from ..._arrays.place import to_numpy
from ..._arrays.settings import working_on
from ..._losses.multinomial import Multinomial
from ..._problem.points import Evaluation
from ..job import Job
from ..outcome.fits import Fits
from ..setup.posing import with_target


class Ending(NamedTuple):
    """Before the first fit with more nonzeros; and maybe at the first with no finite minimiser."""

    max_nonzeros: float = math.inf
    at_separation: bool = False

    @classmethod
    def checked(cls, max_nonzeros: Any, at_separation: bool = False) -> "Ending":
        most = math.inf if max_nonzeros is None else checks.integer("max_nonzeros", max_nonzeros)
        return cls(most, at_separation)

    def _place(self, job: Job, fits: Fits) -> int | None:
        """How many fits come before it, if it is among them."""
        places = (np.flatnonzero(fits.separations) + 1).tolist() if self.at_separation else []
        if self.max_nonzeros < math.inf:
            own = np.count_nonzero(to_numpy(fits.xs).reshape(len(fits), -1), axis=1)
            counts = np.array(job.problem.data.read((), sums=own.tolist()))
            places += np.flatnonzero(counts > self.max_nonzeros).tolist()
        return min(places, default=None)

    def is_in(self, job: Job, fits: Fits) -> bool:
        return self._place(job, fits) is not None

    def applied(self, job: Job, fits: Fits) -> Fits:
        if (place := self._place(job, fits)) == 0:
            raise ValueError(
                f"The first fit already has more than max_nonzeros={self.max_nonzeros}, which "
                "counts unpenalised coefficients too; raise it, or start at a larger strength."
            )
        with working_on(job.home):
            return fits if place is None else fits.rows(slice(place))


NO_ENDING = Ending()


@dataclasses.dataclass(frozen=True)
class Table:
    """A row of a path starts from the answer before it. A row of a batch has its own target."""

    kind: Literal["solve", "path", "batch"]
    #: None stands for the penalty's own strength.
    lams: np.ndarray
    start: Evaluation
    #: Whether that is the caller's own `x0`.
    is_given: bool = False
    ending: Ending = NO_ENDING
    #: Of a batch, as the caller gave them. The offsets have a column for each target, or just one.
    B: Array = None
    offsets: Array = None
    x0s: Array = None

    @classmethod
    def one(cls, start: Evaluation, is_given: bool = False, lam: float | None = None) -> "Table":
        return cls("solve", np.array([lam], object), start, is_given)

    def from_x0(self, job: Job) -> "Table":
        """With the caller's start in place of its own, if there is one."""
        given = job.given_start(job.inputs.x0)
        return self if given is None else dataclasses.replace(self, start=given, is_given=True)

    def job_of(self, job: Job, row: int) -> Job:
        """The job with that row's target."""
        if self.kind != "batch":
            return job
        return with_target(job, self.B[:, row], offset_of(self.offsets, row))


def offset_of(offsets: Array | None, target: int) -> Array | None:
    return None if offsets is None else offsets[:, target % offsets.shape[1]][:, None]


def centred_over_classes(job: Job, fits: Fits) -> Fits:
    """Nothing fixes the mean of an unpenalised feature's multinomial coefficients: make it zero."""
    problem = job.problem
    if not (isinstance(problem.data.loss, Multinomial) and problem.is_sparse):
        return fits
    penalty, lams = problem.penalty.like(np.zeros(0)), fits.lams.astype(np.float64)[:, None]
    low, high = penalty.box()
    is_free = (penalty.thresholds_at(lams) == 0) & (penalty.ridges_at(lams) == 0)
    if not (is_free := is_free & np.isinf(low) & np.isinf(high)).any():
        return fits
    xs = to_numpy(fits.xs)
    is_free = np.broadcast_to(is_free, (len(xs), xs[0].size)).reshape(xs.shape)
    intercepts = fits.intercepts - fits.intercepts.mean(axis=1, keepdims=True)
    with working_on(job.home):
        centred = job.home.put(xs - is_free * xs.mean(axis=1, keepdims=True))
    return fits.changed(xs=centred, intercepts=intercepts)
