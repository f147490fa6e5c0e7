"""What the driver is given: a posed problem, and the table of its strengths or targets."""

import dataclasses
import math
import threading
import time
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, cast

import numpy as np

from .._arrays import Array, Place, checks, like, ops, to_numpy, working_on
from .._operators.ranks import Ranks
from .._problem import Evaluation, Problem
from .._solvers.auto.solver import DefaultSolver
from .._solvers.base import Kernels, Search, Task
from .arguments.inputs import Inputs, Options
from .outcome.check import Check
from .outcome.fits import Fits

#: While this is set, every solve ends at its current point. The command line sets it on Ctrl-C.
INTERRUPT = threading.Event()


class Clock:
    """The time of one call, which began at `started`."""

    def __init__(self, started: float, max_time: float | None, ranks: Ranks) -> None:
        self._started, self._max_time, self.ranks = started, max_time, ranks
        self.last_lap = 0.0
        #: The seconds that callbacks and histories have taken.
        self.watching = 0.0

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def lap(self) -> float:
        """The seconds since the last lap, or since the call began."""
        before, self.last_lap = self.last_lap, self.seconds
        return self.last_lap - before

    def halt(self) -> str | None:
        """The status with which all processes must stop now, if any."""
        if INTERRUPT.is_set():
            self.ranks.request_halt("stopped")
        if self._max_time is not None and self.seconds >= self._max_time:
            self.ranks.request_halt("max_time")
        return self.ranks.halt


@dataclasses.dataclass(frozen=True)
class Job:
    """It never changes: another strength, target or penalty makes another job."""

    options: Options
    clock: Clock
    place: Place
    kernels: Kernels
    #: On the working copy of the data, and its point x = 0.
    problem: Problem[Any]
    zero: Evaluation
    check: Check
    #: Where the caller gets an x, and in what shape.
    home: Place
    shape: tuple[int, ...]
    #: Of the intercept: an entry for each output.
    intercept_shape: tuple[int, ...] = ()
    #: These belong to a matrix, so the job of `minimize` has neither.
    inputs: Inputs = cast(Inputs, None)  # noqa: RUF009
    solver: DefaultSolver = cast(DefaultSolver, None)  # noqa: RUF009
    #: Whether a path seeks lower minima. In cross-validation none does: the folds would not repay
    #: it, and the last fit must be made as those that were scored.
    searches_paths: bool = True

    def at(self, lam: float | None) -> "Job":
        """At another strength, if one is given."""
        return self if lam is None else self.with_problems(lambda problem: problem.at(lam))

    def with_problems(self, change: Callable[[Problem[Any]], Problem[Any]]) -> "Job":
        """With the same change to the problem that is solved, and to the one that is checked."""
        problem = change(self.problem)
        checked = change(self.check.problem) if self.is_coarser else problem
        return dataclasses.replace(
            self, problem=problem, check=self.check._replace(problem=checked)
        )

    def with_options(self, **changes: Any) -> "Job":
        return dataclasses.replace(self, options=dataclasses.replace(self.options, **changes))

    def with_check(self, **changes: Any) -> "Job":
        return dataclasses.replace(self, check=self.check._replace(**changes))

    def as_fold(self) -> "Job":
        """The default method ends by itself under separation, and nobody would be told of it."""
        return self.with_check(separation_test=None)

    def for_problem(self, problem: Problem[Any], strengths: int = 1) -> "Job":
        """For a part of its work, which is done in silence and is checked on the working copy."""
        return dataclasses.replace(
            self.with_options(progress=False),
            problem=problem,
            check=self.check._replace(problem=problem, separation_test=None),
            solver=DefaultSolver(problem, self.kernels, strengths),
        )

    @property
    def ranks(self) -> Ranks:
        return self.clock.ranks

    @property
    def is_coarser(self) -> bool:
        """Whether the working copy has fewer digits than the caller's data."""
        return self.check.problem is not self.problem

    @property
    def chooses_route(self) -> bool:
        """Whether the default method runs, with a penalty that allows it working sets."""
        return self.options.method._chooses_route and self.problem.is_sparse

    @property
    def labels(self) -> dict[str, str]:
        """What really runs, by the names that `Result` has."""
        method = self.options.method
        return {
            "method": (method if self.chooses_route else method._on(self.problem)).name,
            "kernels": self.kernels.name,
            "backend": self.place.backend,
            "device": self.place.device,
        }

    def task(self, table: "Table", allowance: Callable[[], int]) -> Task:
        """All that a solver gets. It does not see the options."""
        tol, by_step = self.options.tol, self.options.stop == "step"
        kkt_tol, move_tol = (-math.inf, tol) if by_step else (tol, 0.0)
        limits = (kkt_tol, move_tol, allowance, self._lipschitz, self.clock.halt)
        given = (self.problem, self.kernels, table.start, table.is_given, *limits)
        return Task(*given, table.search, self.shape)

    def take_products(self) -> int | None:
        """`Result.n_products`, since it was last asked for."""
        smooth: Any = self.problem.smooth
        if self.inputs is None:
            return int(smooth.tally.take())
        if self.inputs.source.kind == "matrix-free":
            return int(self.inputs.source.data.tally.take())
        if self.chooses_route:
            return None
        return self.problem.design.tally.take() + self.check.problem.design.tally.take()

    def search(self, B: Array = None) -> Search:
        """For a start from zero."""
        is_concave = self.chooses_route and self.problem.penalty.is_concave
        return Search.STARTS if is_concave and self.is_coherent(B) else Search.NONE

    def is_coherent(self, B: Array = None) -> bool:
        """A batch is judged by the sum of its targets."""
        gradient = self.zero.gradient
        if B is not None:
            total = like(ops.namespace(B).sum(ops.widen(B), axis=1), self.zero.x)
            gradient = self.problem.operator.rmatvec(ops.times(total, self.problem.data.weights))
        return self.solver.is_coherent(gradient)

    def _lipschitz(self) -> float:
        given = self.options.lipschitz
        if isinstance(given, str):
            return self.problem.smooth.lipschitz(given, self.clock.halt)
        return given

    # Between the caller's vectors and the solvers'.

    def given_start(self, x0: Array | None) -> Evaluation | None:
        """At the caller's `x0`; None if there is none, or it is zero."""
        problem = self.problem
        if x0 is None or not problem.largest(ops.count(x0 != 0)):
            return None
        start = problem.evaluate(problem.penalty.feasible(problem.tidy(like(x0, self.zero.x))))
        if not math.isfinite(start.loss):
            raise ValueError(f"The loss at x0 is {start.loss}; pass a smaller x0, or none.")
        return start

    def evaluate(self, x: Array) -> Evaluation:
        """At a point as `export` gives it."""
        x = like(x, self.zero.x)
        return self.problem.evaluate(ops.namespace(x).reshape(x, (-1,)))

    def export(self, x: Array) -> Array:
        return self.home.put(ops.namespace(x).reshape(ops.copy(x), self.shape))

    @property
    def dtype(self) -> str:
        return ops.precision(self.zero.x.dtype)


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
    search: Search = Search.NONE

    @classmethod
    def one(
        cls,
        start: Evaluation,
        is_given: bool = False,
        lam: float | None = None,
        search: Search = Search.NONE,
    ) -> "Table":
        return cls("solve", np.array([lam], object), start, is_given, search=search)

    def for_job(self, job: Job) -> "Table":
        """From the caller's start, if there is one. Else it may search for lower minima."""
        if self.is_given:
            return self
        if (given := job.given_start(job.inputs.x0)) is not None:
            return dataclasses.replace(self, start=given, is_given=True)
        if self.x0s is not None or (self.kind == "path" and not job.searches_paths):
            return self
        return dataclasses.replace(self, search=job.search(self.B))


def offset_of(offsets: Array | None, target: int) -> Array | None:
    return None if offsets is None else offsets[:, target % offsets.shape[1]][:, None]
