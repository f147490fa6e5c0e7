"""What a solver is given, and what it yields."""

import abc
import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from .._arrays import ops
from .._arrays.ops import Array
from .._operators.base import Operator
from .._problem.points import Evaluation
from .._problem.problem import Problem

Step = TypeVar("Step", bound=Callable[..., Any])


class Kernels:
    """A family of kernels, chosen once per solve. This one runs on any Array API library."""

    name = "portable"
    #: Whether `run` may compile, so that formulas must be traced.
    compiles = False
    #: Whether the matrix is, wherever its vectors are.
    is_on_gpu = False
    #: Nanoseconds for the fixed part of an iteration, and for reading one entry of a working set
    #: or one multiply-add of a matrix product. Only their ratios matter; see `auto/costs.py`.
    call_price, read_price, flop_price = 100_000.0, 0.15, 0.025
    #: And for the transfers between the host and a device, in one Newton step.
    trips_price = 0.0

    def active(self) -> contextlib.AbstractContextManager[object]:
        """The settings that these kernels need while they run."""
        return contextlib.nullcontext()

    def in_parallel(self, task: Callable[[int, int], Any], count: int, work: int) -> list[Any]:
        """Run `task(start, stop)` on parts of `range(count)`. `work` is in multiply-adds."""
        return [task(0, count)]

    def run(self, method: Callable[..., None], *given: Any) -> None:
        """Call a function of numbers, NumPy arrays and `Record`s."""
        method(*given)

    def adopt(self, operator: Operator) -> Operator:
        """The same matrix with faster products, if this family has any."""
        return operator

    def twin(self, portable: Step) -> Step:
        """What to build in place of a solver's portable class: a fused subclass, or that class."""
        return portable


@dataclasses.dataclass(frozen=True)
class Task:
    problem: Problem
    kernels: Kernels
    start: Evaluation
    #: The driver wants to see any iterate whose KKT residual or move, as in `State`, is within
    #: these.
    kkt_tol: float
    move_tol: float
    #: How many iterations may pass before the driver sees one in any case.
    allowance: Callable[[], int]
    #: The Lipschitz constant of the loss's gradient, computed on the first call.
    lipschitz: Callable[[], float]
    #: Whether the start is the caller's own `x0`.
    given_start: bool
    #: What `Method._workspace` made of these data. It lasts from one solve on them to the next.
    workspace: Any


class State(NamedTuple):
    """One iterate. A solver yields its start first, and returns when it can get no further."""

    x: Callable[[], Array]  #: built only on demand
    intercept: Any = 0.0  #: near the best one for x
    kkt: float = math.inf  #: a cheap estimate of stationarity; infinite while it must go on
    move: float = math.inf  #: the left side of the paper's stopping rule
    evaluation: Evaluation | None = None  #: if the solver has an exact one
    news: str = ""  #: for the progress bar, where `kkt` says nothing
    iterations: int = 1  #: since the last state

    @classmethod
    def at(cls, point: Evaluation, kkt: float = 0.0, **more: Any) -> "State":
        exact = point if point.exact else None
        return cls(lambda: point.x, point.intercept, kkt, evaluation=exact, **more)

    @classmethod
    def after_step(
        cls, x: Array, intercept: Any, kkt: float, move: float, size: float, iterations: int = 1
    ) -> "State":
        """`move` and `size` are the squared lengths of the step and of the new x."""
        relative = math.sqrt(move / max(1.0, size))
        return cls(lambda: x, intercept, kkt, relative, iterations=iterations)


class Table(NamedTuple):
    """Problems on one matrix, a row each: strengths along a path, or targets at one strength."""

    lams: np.ndarray
    #: The most iterations for one row; and whether the point after each is wanted.
    max_iter: int
    keeps_iterates: bool
    #: A path need not go on after a point with more nonzeros.
    max_nonzeros: float = math.inf
    #: The rest is for targets, and in the working place. The gradients are at x = 0.
    targets: Array = None
    offsets: Array = None
    gradients: Array = None
    gradient_scales: Array = None
    starts: Array = None

    def rows(self, index: Any) -> "Table":
        """`index` is a slice, or a vector on the host."""
        arrays = (None if part is None else ops.take_rows(part, index) for part in self[4:])
        return Table(self.lams[index], *self[1:4], *arrays)


class Answers(NamedTuple):
    """For the next rows of a table: on the host, and unchecked."""

    xs: np.ndarray
    intercepts: np.ndarray  #: near the best, with a column for each output
    iterations: np.ndarray
    #: If wanted: the x and the intercepts after each iteration, of one row after another.
    iterates: tuple[np.ndarray, np.ndarray] | None = None
    #: The loss's Hessian, if it is constant and was formed from the data with no cancellation.
    gram: np.ndarray | None = None


class Method(abc.ABC):
    """A solver's settings."""

    name: ClassVar[str]

    def _name_for(self, problem: Problem) -> str:
        """What really runs."""
        return self.name

    @abc.abstractmethod
    def _states(self, task: Task) -> Iterator[State]: ...

    def _workspace(self, problem: Problem, kernels: Kernels, lams: int, targets: int) -> Any:
        """For so many strengths and targets."""
        return None

    def _answers(self, task: Task, table: Table) -> Iterator[Answers]:
        """For the first rows, if it has a quicker way than one solve after another.

        The task's allowance is zero once the work must stop.
        """
        return iter(())
