"""Data made ready once, on which any number of penalties can then be solved."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from . import _advice
from ._arrays import checks, ops
from ._arrays.ops import Array
from ._arrays.place import choose_place
from ._arrays.settings import working_on
from ._driver import Judge, drive, halted
from ._kernels.select import choose_kernels
from ._operators.shards import Shards
from ._operators.spectral import eigenvalue_estimates
from ._options import Options
from ._penalties import Penalty, as_penalty, built_in
from ._penalties.base import with_lam
from ._problem.build import Data, build_problem
from ._problem.problem import Evaluation, Problem
from ._result import Result
from ._solvers import Auto, PDCAe
from ._solvers.base import Task

#: Both estimates of λ_max err low, by about this much at this tolerance; pDCAe covers the rest.
_LIPSCHITZ_TOL, _LIPSCHITZ_MARGIN = 1e-4, 1.01


class Solved(NamedTuple):
    result: Result
    loss: float
    #: What the caller should be warned of, if anything.
    trouble: str | None
    separated: bool

    def without_x(self) -> "Solved":
        return self._replace(result=dataclasses.replace(self.result, x=np.zeros(0)))


class Session:
    """Use `open_session`, which also holds the device's settings."""

    def __init__(self, stack: contextlib.ExitStack, request: "Request", solves: int) -> None:
        self.started, self.options, self.shards = request.started, request.options, request.shards
        data, options, penalty = request.data, request.options, request.penalty
        with self.shards.together():
            self.home = data.source.home
            self.place = choose_place(self.home, options.device, options.backend)
            dtype = data.dtype(options.dtype)
            stack.enter_context(working_on(self.place, data.source.size(dtype)))
            self._x0 = (
                None
                if request.x0 is None
                else checks.finite("x0", self.place.put(request.x0, dtype))
            )
            self.kernels = choose_kernels(options.kernels, data, penalty, self.place, dtype, solves)
            stack.enter_context(self.kernels.active())
        self.shards.require_same(request.settings(dtype))
        self.problem = build_problem(
            data, penalty, self.place, dtype, self.shards, self.kernels.adopt
        )
        self._reference = None
        if self.shards.combine([float(ops.epsilon(dtype) > ops.epsilon(data.dtype()))])[0]:
            with working_on(self.home, data.source.size(data.dtype())):
                self._reference = build_problem(data, penalty, self.home, data.dtype(), self.shards)
        self._lipschitz = options.given_lipschitz
        self._shared: dict[str, Any] = {}
        #: Where the latest solve ended.
        self.last = self.zero

    @property
    def zero(self) -> Evaluation:
        assert self.problem.zero is not None
        return self.problem.zero

    def given_start(self) -> Evaluation | None:
        """The caller's `x0`, unless it is zero."""
        if self._x0 is None or not ops.count(self._x0 != 0):
            return None
        x, known = self.problem.tidy(self._x0), self.problem.builtin
        x = ops.at_least(x, 0.0) if known and known.positive else ops.copy(x)
        if not math.isfinite((start := self.problem.evaluate(x)).loss):
            raise ValueError(f"The loss at x0 is {start.loss}; pass a smaller x0, or none.")
        return start

    def export(self, x: Array) -> Array:
        return self.home.put(ops.copy(x))

    def lipschitz(self) -> float:
        if self._lipschitz is None:
            problem, method, top = self.problem, str(self.options.lipschitz), 0.0
            for top in eigenvalue_estimates(  # noqa: B007
                problem.operator, problem.fit.weights, self.shards, method, _LIPSCHITZ_TOL, seed=0
            ):
                if halted(self.shards, self.options, self.started):
                    break
            self._lipschitz = max(_LIPSCHITZ_MARGIN * top * problem.curvature_bound, problem.unit)
        return self._lipschitz

    def solve(
        self, start: Evaluation, given: bool, lam: float | None = None, **changes: Any
    ) -> Solved:
        """Solve from `start`, at another strength if `lam` is given, with some options changed."""

        def at_lam(problem: Problem) -> Problem:
            return problem if lam is None else problem.with_penalty(with_lam(problem.penalty, lam))

        problem, options = at_lam(self.problem), dataclasses.replace(self.options, **changes)
        judge = Judge(problem, at_lam(self._reference) if self._reference else None)
        task = Task(problem, self.kernels, start, options.tol, self.lipschitz, given, self._shared)
        verdict, status, n_iter, history = drive(task, options, judge, self.export, self.started)
        plain = isinstance(options.method, Auto) and not problem.builtin
        result = Result(
            x=self.export(verdict.at.x),
            intercept=verdict.intercept,  # type: ignore[arg-type]
            objective=verdict.objective,
            stationarity=verdict.stationarity,
            n_iter=n_iter,
            status=status,
            seconds=self.shards.combine((), [time.perf_counter() - self.started])[0],
            history=history,
            method=PDCAe.name if plain else options.method.name,
            backend=self.place.backend,
            device=self.place.device,
            kernels=self.kernels.name,
        )
        separated = _advice.is_separated(problem, verdict.at)
        troubles = [_advice.SEPARATION] if separated else []
        if not result.converged:
            single = ops.epsilon(start.x.dtype) > 1e-10
            troubles.insert(0, _advice.why_not_converged(result, options, single))
        self.last = verdict.at
        return Solved(result, verdict.at.loss, " ".join(troubles) or None, separated)


@dataclasses.dataclass(frozen=True)
class Request:
    """The arguments of one call, checked as far as they can be without touching the data."""

    data: Data
    penalty: Penalty
    options: Options
    x0: Array | None
    shards: Shards
    started: float

    @classmethod
    def of(
        cls, A: Any, b: Any, penalty: Any, keywords: dict[str, Any], shards: Shards
    ) -> "Request":
        started = time.perf_counter()
        with shards.together():
            penalty = as_penalty(penalty)
            options = Options.checked(penalty, keywords)
            data = Data.of(
                A, b, options.sample_weight, options.loss, options.fit_intercept, options.ridge
            )
            n, x0 = data.source.shape[1], options.x0
            if known := built_in(penalty):
                known._require_fit("a row of A", n, data.is_complex)
            if x0 is not None:
                x0 = checks.vector("x0", x0, n, "column of A")
                x0 = x0 if data.is_complex else checks.real("x0", x0)
        return cls(data, penalty, options, x0, shards, started)

    def settings(self, dtype: str) -> dict[str, object]:
        """What must be the same on every process."""
        local = ("device", "backend", "kernels", "progress", "sample_weight")
        return {
            "the number of columns": self.data.source.shape[1],
            "the kind of A": self.data.source.kind,
            "penalty": self.penalty,
            **{name: value for name, value in vars(self.options).items() if name not in local},
            "x0": self.x0,
            "dtype": dtype,
            "callback": self.options.callback is not None,
        }


@contextlib.contextmanager
def open_session(request: Request, solves: int = 1) -> Iterator[Session]:
    with contextlib.ExitStack() as stack:
        yield Session(stack, request, solves)
