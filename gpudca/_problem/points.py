"""What is known at one value of x. Nothing writes into the arrays of either record."""

import dataclasses
import enum
from collections.abc import Sequence
from typing import Any

from .._arrays import Array
from .._arrays.lazy import lazy


@dataclasses.dataclass(slots=True)
class Point:
    """An iterate of a first-order method. What is None is filled in once it has been computed."""

    x: Array
    z: Array  #: the predictor, with the intercept
    intercept: Any = 0.0  #: a number, or a 0-d array that has not been read
    #: The gradient over this process's rows, if the pass that gave z gave it too.
    own_gradient: Array = None
    #: The data term, as `DataTerm.near` has made it ready for points like this one.
    data: Any = None
    #: The derivatives of the loss in z, in x and in the intercept.
    residual: Array = None
    gradient: Array = None
    slope: Any = None
    #: What a fused step has summed on its way here, over the features and over the rows.
    feature_sums: Sequence[Any] | None = None
    row_sums: Sequence[Any] | None = None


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
    #: If the predictor is in low precision: the last x at which it was exact.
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
        return Point(self.x, self.z, self.intercept, residual=self.residual, gradient=self.gradient)

    @lazy
    def kkt_memo(self) -> list[Any]:
        """The last problem whose KKT residuals were found here, and those; see `Problem.kkt`."""
        return [(None, None, None)]
