"""What is known at one value of x. Nothing writes into the arrays of either record."""

import dataclasses
import enum
from typing import Any, NamedTuple

from .._arrays.ops import Array


class Point(NamedTuple):
    """An iterate, with the quantities that are linear in it."""

    x: Array
    z: Array  #: the predictor, with the intercept
    intercept: Any = 0.0  #: a number, or a 0-d array that has not been read
    gradient: Array | None = None  #: over this process's rows, where a product gave it for free

    def extrapolated(self, before: "Point", beta: float) -> "Point":
        """self + β(self − before)."""
        pairs = zip(self, before, strict=True)
        parts: list[Any] = [
            None if a is None or b is None else a + beta * (a - b) for a, b in pairs
        ]
        return Point(*parts)


class Accuracy(enum.IntEnum):
    """How much of an evaluation came from the matrix itself, and not from a low-precision copy."""

    NONE = 0
    RESIDUAL = 1  #: all but the gradient
    SCREENED = 2  #: the gradient too, but where a zero provably stays zero at this λ
    ALL = 3


@dataclasses.dataclass(frozen=True)
class Evaluation:
    """The loss and its gradient at one point."""

    x: Array
    z: Array  #: the predictor, with the intercept
    intercept: Any  #: the best one for x, on centred columns
    loss: float
    residual: Array
    gradient: Array
    accuracy: Accuracy = Accuracy.ALL
    #: If the predictor is rough: the last x at which it was not. Its error grows with the distance.
    anchor: Array | None = None

    @property
    def exact(self) -> bool:
        """Whether its stationarity can be trusted."""
        return self.accuracy >= Accuracy.SCREENED

    @property
    def last_exact_x(self) -> Array:
        return self.x if self.anchor is None else self.anchor

    @property
    def for_any_penalty(self) -> "Evaluation":
        if self.accuracy is not Accuracy.SCREENED:
            return self
        return dataclasses.replace(self, accuracy=Accuracy.RESIDUAL)

    @property
    def point(self) -> Point:
        return Point(self.x, self.z, self.intercept)
