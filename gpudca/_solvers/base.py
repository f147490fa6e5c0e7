"""What a solver is given, and what it yields."""

import contextlib
import dataclasses
import enum
import math
from collections.abc import Callable, Generator, Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, ops
from .._operators.base import Operator
from .._paper.gist import FusedTrial, gist
from .._paper.interface import StepSums, TrialSums
from .._paper.pdcae import Extrapolation, PDCAeState, pdcae
from .._problem import DataTerm, Evaluation, Point, Problem

#: It follows the name of a route whose iterations the CPU did, in a solve on a GPU.
ON_THE_HOST = " (on the host)"


class Kernels:
    """A family of kernels, chosen once per call. This one runs on any Array API library."""

    name = "portable"
    #: Whether `run` may compile, so that formulas must be traced.
    compiles = False
    #: Whether the matrix is, wherever its vectors are.
    is_on_gpu = False
    #: Nanoseconds for the fixed part of an iteration, and for reading one entry of a working set
    #: or one multiply-add of a matrix product. Only their ratios matter; see `Costs`.
    call_price, read_price, flop_price = 100_000.0, 0.15, 0.025
    #: And for the transfers between the host and a device, in one Newton step.
    trips_price = 0.0

    @property
    def arrangement(self) -> Hashable:
        """Two with the same arrangement can use each other's operators."""
        return self.name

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

    def gist(
        self, task: "Task", M: int, c: float, step: FusedTrial | None = None
    ) -> Iterator["State"]:
        problem, start = task.problem, task.start
        for point, sums in gist(problem, start.point, problem.objective(start), M, c, step):
            yield State.after_step(point, sums)

    def pdcae(
        self,
        task: "Task",
        start: PDCAeState,
        rule: Extrapolation,
        local: bool,
        budget: float = math.inf,
    ) -> Iterator[PDCAeState]:
        """Fused kernels run the loop themselves. They may leave out the iterates that the task does
        not ask to see, but never the one that reaches the `budget`.
        """
        return pdcae(task.problem, start, rule, local)

    def has_lockstep(self, problem: Problem[Any]) -> bool:
        return False

    def lockstep(self, task: "Task", targets: "TargetRows") -> Any:
        """The `Rows` of `auto/lockstep.py`, if it `has_lockstep`."""
        raise NotImplementedError

    def first_order_rounds(self, L: float) -> Any:
        """A `FirstOrder` that keeps its point on the device between rounds, if there is one."""
        return None


class Search(enum.Enum):
    """How far the default method looks for a lower minimum. Only coherent columns repay that."""

    NONE = enum.auto()
    EXCHANGES = enum.auto()  #: near the minimum that it has found
    STARTS = enum.auto()  #: from further starts too


@dataclasses.dataclass(frozen=True)
class Task:
    problem: Problem[Any]
    kernels: Kernels
    start: Evaluation
    #: Whether the start is the caller's own `x0`.
    given_start: bool
    #: The driver wants to see any iterate whose `State.kkt` or `State.move` is within these.
    kkt_tol: float
    move_tol: float
    #: How many iterations may pass before the driver sees one in any case. Zero means stop.
    allowance: Callable[[], int]
    #: The Lipschitz constant of the gradient of f, computed on the first call.
    lipschitz: Callable[[], float]
    #: Whether the driver will take no more iterates, as time is up or the user has interrupted.
    must_stop: Callable[[], object] = lambda: False
    search: Search = Search.NONE
    #: In which the caller sees x.
    shape: tuple[int, ...] = (-1,)


def relative_move(squared_move: float, squared_size: float) -> float:
    """The left side of the paper's stopping rule, ‖x⁺ − x‖/max(1, ‖x⁺‖)."""
    return math.sqrt(squared_move / max(1.0, squared_size))


class State(NamedTuple):
    """One iterate. A solver yields its start first, and returns when it can get no further."""

    x: Callable[[], Array]  #: built only on demand
    intercept: Any = 0.0  #: near the best one for x
    kkt: float = math.inf  #: a cheap estimate of stationarity; infinite while it must go on
    move: float = math.inf  #: the left side of the paper's stopping rule
    evaluation: Evaluation | None = None  #: if the solver has an exact one
    news: str = ""  #: for the progress bar, where `kkt` says nothing
    iterations: int = 1  #: since the last state
    route: str = ""  #: that did them, if it may be another than the solve began on
    is_feasible: bool = True  #: False if x may lie outside the constraints

    @classmethod
    def at(cls, point: Evaluation, kkt: float = 0.0, **more: Any) -> "State":
        exact = point if point.exact else None
        return cls(lambda: point.x, point.intercept, kkt, evaluation=exact, **more)

    @classmethod
    def of_start(cls, task: Task) -> "State":
        """Under a penalty such as ℓ0 zero is always stationary, so a step must be tried first."""
        return cls.at(task.start, 0.0 if task.problem.penalty.has_parts else math.inf)

    @classmethod
    def after_step(cls, point: Point, sums: StepSums | TrialSums, iterations: int = 1) -> "State":
        move = relative_move(sums.move, sums.size)
        return cls(lambda: point.x, point.intercept, sums.kkt, move, iterations=iterations)


#: It tells the driver of its iterations, and returns the point that it ends at.
Descent = Generator[State, None, Evaluation]


# Some routes solve many problems in one go.


class RowLimits(NamedTuple):
    """For each problem."""

    max_iter: int
    #: Whether the point after each iteration is wanted.
    keeps_iterates: bool


class TargetRows(NamedTuple):
    """Problems on one matrix, a row each. All but `lams` are in the working place."""

    lams: np.ndarray
    targets: Array
    offsets: Array
    starts: Array
    #: At x = 0.
    gradients: Array = None
    gradient_scales: Array = None

    def rows(self, index: Any) -> "TargetRows":
        """`index` is a slice, or a vector on the host."""
        arrays = (None if part is None else ops.take_rows(part, index) for part in self[1:])
        return TargetRows(self.lams[index], *arrays)

    def data_term(self, data: DataTerm) -> DataTerm:
        """`data` for all targets, one after another."""
        xp = ops.namespace(self.targets)
        weights = None if data.weights is None else data.weights + 0 * self.targets
        target, offset, weights = (
            None if v is None else xp.reshape(v, (-1,))
            for v in (self.targets, self.offsets, weights)
        )
        return dataclasses.replace(data, target=target, offset=offset, weights=weights)


class Answers(NamedTuple):
    """For some problems, a row each: on the host, and unchecked."""

    xs: np.ndarray
    intercepts: np.ndarray  #: near the best, with a column for each output
    iterations: np.ndarray
    #: If wanted: the x and the intercepts after each iteration, of one row after another.
    iterates: tuple[np.ndarray, np.ndarray] | None = None
    #: The loss's Hessian, if it is constant and was formed from the data with no cancellation.
    gram: np.ndarray | None = None
    #: Which rows are worth a search for a lower minimum.
    is_unsure: np.ndarray | bool = False
