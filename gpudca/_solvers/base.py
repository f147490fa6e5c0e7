"""What a solver is given, and what it yields."""

import abc
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

from .._arrays.ops import Array
from .._kernels.portable import Kernels, Point
from .._problem.problem import Evaluation, Problem


@dataclasses.dataclass(frozen=True)
class Task:
    problem: Problem
    kernels: Kernels
    start: Evaluation
    tol: float
    #: The Lipschitz constant of the loss's gradient, computed on the first call.
    lipschitz: Callable[[], float]
    #: Whether the start is the caller's own `x0`.
    given_start: bool
    #: What a method keeps from one solve on these data to the next.
    shared: dict[str, Any]


class State(NamedTuple):
    """One iterate. A solver yields its start first, and returns when it can get no further."""

    x: Callable[[], Array]  #: built only on demand
    intercept: float = 0.0
    gap: float = math.inf  #: a cheap estimate of stationarity; infinite while it must go on
    move: float = math.inf  #: the left side of the paper's stopping rule
    evaluation: Evaluation | None = None  #: if the solver has an exact one
    news: str = ""  #: for the progress bar, where `gap` says nothing

    @classmethod
    def at(cls, evaluation: Evaluation, gap: float = 0.0) -> "State":
        return cls(
            lambda: evaluation.x,
            evaluation.intercept,
            gap,
            evaluation=evaluation if evaluation.exact else None,
        )

    @classmethod
    def after_step(cls, point: Point, gap: float, move: float, size: float) -> "State":
        """`move` and `size` are the squared lengths of the step and of the new x."""
        return cls(lambda: point.x, point.intercept, gap, math.sqrt(move / max(1.0, size)))


class Method(abc.ABC):
    """A solver's settings."""

    name: ClassVar[str]

    @abc.abstractmethod
    def _states(self, task: Task) -> Iterator[State]: ...
