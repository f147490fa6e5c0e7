"""What is known at one value of x. Nothing writes into the arrays of either record."""

import dataclasses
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


@dataclasses.dataclass(frozen=True)
class Evaluation:
    """The loss and its gradient at one point."""

    x: Array
    z: Array  #: the predictor, with the intercept
    intercept: Any  #: the best one for x, on centred columns
    loss: float
    residual: Array
    gradient: Array
    exact: bool = True  #: False if any of it came from rough products
    #: Whether the gradient is still rough where a zero provably stays zero, at this λ.
    screened: bool = False

    @property
    def for_any_penalty(self) -> "Evaluation":
        return dataclasses.replace(self, exact=False, screened=False) if self.screened else self

    @property
    def point(self) -> Point:
        return Point(self.x, self.z, self.intercept)
