"""What a solver is given, and what it yields."""

import abc
import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, TypeVar

from .._arrays.ops import Array
from .._operators.base import Operator
from .._problem.points import Evaluation
from .._problem.problem import Problem

Step = TypeVar("Step", bound=Callable[..., Any])


class Kernels:
    """A family of kernels, chosen once per solve. This one runs on any Array API library."""

    name = "portable"
    #: Nanoseconds for the fixed part of an iteration, and for reading one entry of a working set
    #: or one multiply-add of a matrix product. Only their ratios matter; see `auto/costs.py`.
    call_price, read_price, flop_price = 100_000.0, 0.15, 0.025

    def active(self) -> contextlib.AbstractContextManager[object]:
        """The settings that these kernels need while they run."""
        return contextlib.nullcontext()

    def in_parallel(self, task: Callable[[int, int], Any], count: int, work: int) -> list[Any]:
        """Run `task(start, stop)` on parts of `range(count)`. `work` is in multiply-adds."""
        return [task(0, count)]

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
    #: The driver wants to see any iterate whose gap or move, as in `State`, is within these.
    gap_tol: float
    move_tol: float
    #: How many iterations may pass before the driver sees one in any case.
    allowance: Callable[[], int]
    #: The Lipschitz constant of the loss's gradient, computed on the first call.
    lipschitz: Callable[[], float]
    #: Whether the start is the caller's own `x0`.
    given_start: bool
    #: What a method keeps from one solve on these data to the next.
    shared: dict[str, Any]


class State(NamedTuple):
    """One iterate. A solver yields its start first, and returns when it can get no further."""

    x: Callable[[], Array]  #: built only on demand
    intercept: Any = 0.0  #: near the best one for x
    gap: float = math.inf  #: a cheap estimate of stationarity; infinite while it must go on
    move: float = math.inf  #: the left side of the paper's stopping rule
    evaluation: Evaluation | None = None  #: if the solver has an exact one
    news: str = ""  #: for the progress bar, where `gap` says nothing
    iterations: int = 1  #: since the last state

    @classmethod
    def at(cls, point: Evaluation, gap: float = 0.0, **more: Any) -> "State":
        exact = point if point.exact else None
        return cls(lambda: point.x, point.intercept, gap, evaluation=exact, **more)

    @classmethod
    def after_step(
        cls, x: Array, intercept: Any, gap: float, move: float, size: float, iterations: int = 1
    ) -> "State":
        """`move` and `size` are the squared lengths of the step and of the new x."""
        relative = math.sqrt(move / max(1.0, size))
        return cls(lambda: x, intercept, gap, relative, iterations=iterations)


class Answers(NamedTuple):
    """Answers for some strengths of a path: on the host, and unchecked."""

    xs: Array
    iterations: Array
    #: The loss's Hessian, if it is constant and was formed from the data with no cancellation.
    gram: Array | None


class Method(abc.ABC):
    """A solver's settings."""

    name: ClassVar[str]

    def _name_for(self, problem: Problem) -> str:
        """What really runs."""
        return self.name

    @abc.abstractmethod
    def _states(self, task: Task) -> Iterator[State]: ...

    def _path(self, task: Task, lams: Array) -> Iterator[Answers]:
        """Answers for the first of `lams`, if it has a quicker way than one solve after another.

        The task's allowance is that of one strength, and zero once the work must stop.
        """
        return iter(())
