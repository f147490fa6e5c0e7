"""One iterate as the driver and a callback see it: measured from scratch, and only on demand."""

from collections.abc import Callable

from ..._arrays.lazy import lazy
from ..._arrays.ops import Array
from ..._arrays.place import Place, like
from ..._arrays.settings import working_on
from ..._problem.points import Evaluation
from ..._problem.problem import Problem
from ..._solvers.base import State
from ..outcome.check import Check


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

    def __init__(
        self,
        n_iter: int,
        seconds: float,
        state: State,
        problem: Problem,
        check: Check,
        export: Callable[[Array], Array],
    ) -> None:
        self.n_iter, self.seconds, self._export = n_iter, seconds, export
        self._state, self._problem, self._check = state, problem, check

    @lazy
    def x(self) -> Array:
        return self._export(self._state.x())

    @property
    def objective(self) -> float:
        return self._measures[0]

    @property
    def stationarity(self) -> float:
        return self._measures[1]

    @lazy
    def _at(self) -> Evaluation:
        """On the working copy."""
        problem, state = self._problem, self._state
        return state.evaluation or problem.evaluate(problem.tidy(state.x()), float(state.intercept))

    @property
    def _working_stationarity(self) -> float:
        return self._problem.stationarity(self._at)

    @lazy
    def _checked(self) -> Evaluation:
        """On the caller's data."""
        reference, model = self._check.problem, self._check.problem.operator.model
        if reference is self._problem:
            return self._at
        with working_on(Place.of(model)):
            return reference.evaluate(like(self._at.x, model), self._at.intercept)

    @lazy
    def _measures(self) -> tuple[float, float]:
        if self._check.problem is self._problem:
            return self._check.point(self._at)
        with working_on(Place.of(self._checked.x)):
            return self._check.point(self._checked)

    @lazy
    def _separation(self) -> str | None:
        if self._check.problem is self._problem:
            return self._check.separation(self._at)
        with working_on(Place.of(self._checked.x)):
            return self._check.separation(self._checked)

    @property
    def _passes(self) -> bool:
        return bool(self._check.passes(self.stationarity))
