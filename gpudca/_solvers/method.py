"""The interface of a method, and the problem as a user's own method sees it."""

import collections
import math
from collections.abc import Iterator
from typing import Any, ClassVar

from .._arrays import Array, like, ops
from .._arrays.lazy import lazy
from .._problem import Point
from .base import State, Task, relative_move

#: A line search returns to a point that it has tried, so the products at this many are kept.
_POINTS_KEPT = 3


class Method:
    """An algorithm of your own. Define `iterates`, and pass an instance as ``method``.

    It gets the stopping rules, limits, callbacks, history and devices of the built-in methods.
    The attribute ``name`` labels its results, and is the name of the class by default.

    Examples
    --------
    >>> class ProximalDCA(gpudca.Method):
    ...     def iterates(self, problem, x):
    ...         step = 1 / problem.lipschitz
    ...         while True:
    ...             slope = problem.gradient(x) - problem.concave_subgradient(x)
    ...             x = problem.convex_prox(x - step * slope, step)
    ...             yield x
    """

    name: ClassVar[str]
    #: Whether it takes the fastest route for a problem. The others run `_states` on all columns.
    _chooses_route: ClassVar[bool] = False
    #: Whether it always calls `Task.lipschitz`, the prox of the whole penalty, and P1 and P2.
    _uses_lipschitz: ClassVar[bool] = False
    _uses_prox: ClassVar[bool] = False
    _uses_parts: ClassVar[bool] = False
    #: The paper's limit on its iterations under the paper's stopping rule, if there is one.
    _paper_max_iter: ClassVar[int | None] = None

    def __init_subclass__(cls) -> None:
        if "name" not in vars(cls) and cls._states is Method._states:
            cls.name = cls.__name__

    def iterates(self, problem: Any, x: Array) -> Iterator[Array]:
        """Yield the points that follow ``x``. The solve ends when one passes, or they run out.

        ``problem`` has these members, for arrays like ``x``:

        - ``smooth(x)`` and ``gradient(x)``, of ``f`` with any intercept at its best;
        - ``objective(x)``, which adds the penalty;
        - ``lipschitz``, of the gradient. In `minimize` it is the one given, or else the largest
          curvature at ``x0``;
        - ``convex_prox(v, step)``, ``concave_subgradient(x)`` and ``prox(v, step)``, of the
          penalty with any ridge term and bounds.

        Asking again at one of the last few points costs no product.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define iterates(problem, x).")

    def _on(self, problem: Any) -> "Method":
        """The method that runs on all features of this problem."""
        return self

    def _states(self, task: Task) -> Iterator[State]:
        problem, last = _PublicProblem(task), task.start.x
        yield State.of_start(task)
        iterates = self.iterates(problem, problem._shaped(last))
        if not isinstance(iterates, Iterator | list):
            raise TypeError(
                f"{type(self).__name__}.iterates must yield its points, not return one."
            )
        for given in iterates:
            x = problem._flat(given, f"{type(self).__name__}.iterates must yield")
            if (state := problem._state(x, last)) is None:
                return
            yield state
            last = x


class _PublicProblem:
    """Arrays are copied on their way in and out, so a method may change them in place."""

    def __init__(self, task: Task) -> None:
        self._task, self._f, self._penalty = task, task.problem.smooth, task.problem.penalty
        self._points = collections.deque([task.start.point], maxlen=_POINTS_KEPT)
        self._shape = tuple(self._shaped(task.start.x).shape)
        #: Since the last iterate: where a gradient was taken, and the step of a prox.
        self._origin: Array = None
        self._step = 0.0

    @lazy
    def lipschitz(self) -> float:
        return self._task.lipschitz()

    def smooth(self, x: Array) -> float:
        return self._f.value(self._at(x))

    def gradient(self, x: Array) -> Array:
        point = self._at(x)
        self._origin = point.x
        return self._shaped(self._f.gradient(point))

    def objective(self, x: Array) -> float:
        flat, problem = self._flat(x), self._task.problem
        if problem.is_outside(flat):
            return math.inf
        return self.smooth(x) + problem.total(self._penalty.value(flat))

    def convex_prox(self, v: Array, step: float) -> Array:
        self._require_parts()
        self._step = float(step)
        return self._shaped(self._penalty.convex_prox(self._flat(v), self._step))

    def concave_subgradient(self, x: Array) -> Array:
        self._require_parts()
        return self._shaped(self._penalty.subgradient(self._flat(x)))

    def prox(self, v: Array, step: float) -> Array:
        if not self._penalty.has_prox:
            raise TypeError("This penalty has no prox; use convex_prox and concave_subgradient.")
        self._step = float(step)
        return self._shaped(self._penalty.prox(self._flat(v), self._step))

    def _require_parts(self) -> None:
        if not self._penalty.has_parts:
            raise TypeError("This penalty has no convex_prox or concave_subgradient; use prox.")

    def _shaped(self, x: Array) -> Array:
        return ops.namespace(x).reshape(ops.copy(x), self._task.shape)

    def _flat(self, x: Any, demand: str = "The problem takes") -> Array:
        if (shape := getattr(x, "shape", None)) is None or tuple(shape) != self._shape:
            found = type(x).__name__ if shape is None else f"shape {tuple(shape)}"
            raise TypeError(f"{demand} arrays of shape {self._shape}, got {found}.")
        x = ops.copy(like(x, self._task.start.x))
        return ops.namespace(x).reshape(x, (-1,))

    def _at(self, x: Array) -> Point:
        x = self._flat(x)
        for point in reversed(self._points):
            if not self._task.problem.total(ops.count(point.x != x)):
                return point
        self._points.append(self._f.at(x, near=self._points[-1]))
        return self._points[-1]

    def _state(self, x: Array, last: Array) -> State | None:
        """None if x is not finite. The estimate takes x for a proximal step's end."""
        problem, move = self._task.problem, x - last
        moved, size = (problem.total(ops.inner(v, v)) for v in (move, x))
        if not math.isfinite(moved + size):
            return None
        step = move if self._origin is None else x - self._origin
        L = 1 / self._step if self._step else self._f.typical_curvature
        kkt, self._origin = problem.largest(problem.gradient_mapping(step, L)), None
        intercept = self._points[-1].intercept
        return State(lambda: x, intercept, kkt, relative_move(moved, size), is_feasible=False)
