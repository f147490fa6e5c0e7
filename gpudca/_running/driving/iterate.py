"""One iterate as the driver and a callback see it: measured from scratch, and only on demand."""

import contextlib

import numpy as np

from ..._arrays.lazy import lazy
from ..._arrays.ops import Array
from ..._arrays.place import like
from ..._arrays.settings import working_on
from ..._problem.points import Evaluation
from ..._solvers.base import State
from ..job import Job
from ..outcome.check import Measures


class Iterate:
    """What a callback receives after each iteration.

    Attributes
    ----------
    n_iter : int
    seconds : float
    x : array of shape (n,)
        A copy, in the library and on the device of the caller's ``A``.
    objective, stationarity : float
        Computed when first read, at the price of two products with ``A``.
    """

    def __init__(self, job: Job, state: State, n_iter: int) -> None:
        self.n_iter, self.seconds, self._job, self._state = n_iter, job.clock.seconds, job, state

    @lazy
    def x(self) -> Array:
        return self._job.export(self._state.x())

    @property
    def objective(self) -> float:
        return self._numbers[0]

    @property
    def stationarity(self) -> float:
        return self._numbers[1]

    @lazy
    def _at(self) -> Evaluation:
        """On the working copy."""
        problem, state = self._job.problem, self._state
        return state.evaluation or problem.evaluate(problem.tidy(state.x()), float(state.intercept))

    def _on_callers_data(self) -> contextlib.AbstractContextManager[object]:
        job = self._job
        return working_on(job.inputs.source.home) if job.is_coarser else contextlib.nullcontext()

    @lazy
    def _checked(self) -> Evaluation:
        if not self._job.is_coarser:
            return self._at
        problem, at = self._job.check.problem, self._at
        with self._on_callers_data():
            return problem.evaluate(like(at.x, problem.operator.model), at.intercept)

    @lazy
    def _numbers(self) -> tuple[float, float]:
        problem, at = self._job.check.problem, self._checked
        with self._on_callers_data():
            return problem.objective(at), problem.stationarity(at)

    @lazy
    def _separation(self) -> str | None:
        with self._on_callers_data():
            return self._job.check.separation(self._checked)

    def _measures(self) -> Measures:
        """As one row."""
        return Measures(
            losses=np.array([self._at.loss]),
            objectives=np.array([self.objective]),
            stationarities=np.array([self.stationarity]),
            intercepts=self._job.check.problem.smooth.uncentred_at(self._checked),
            separations=np.array([self._separation], object),
        )
