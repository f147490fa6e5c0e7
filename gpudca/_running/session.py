"""Data made ready once, on which any number of penalties can then be solved."""

import contextlib
import dataclasses
import math
import time
from typing import Any, NamedTuple, Self

import numpy as np

from .._arrays import checks, ops
from .._arrays.ops import Array
from .._arrays.place import like
from .._arrays.settings import working_on
from .._operators.precise import precise
from .._operators.ranks import Ranks
from .._operators.spectral import eigenvalue_estimates
from .._penalties import Penalty, as_penalty
from .._problem.points import Evaluation
from .._problem.problem import Problem
from .._solvers import Auto
from .._solvers.base import Task
from . import advice
from .centring import Centring
from .device_choice import choose_device
from .driver import Driver, halted
from .inputs import Inputs
from .kernel_choice import choose_kernels
from .options import Options
from .result import Result
from .setup import build_problem, data_term, on_callers_data, starting_point
from .targets import Targets

#: Both estimates of λ_max err low, by about this much at this tolerance; pDCAe covers the rest.
_LIPSCHITZ_TOL, _LIPSCHITZ_MARGIN = 1e-4, 1.01
#: Beyond this many terms, a float32 sum may err by more than the default tolerance allows.
_LONG_SUM = 2**16
#: The options that may differ between processes.
_LOCAL = ("device", "backend", "kernels", "progress", "sample_weight", "offset")


class Solved(NamedTuple):
    result: Result
    loss: float
    #: What the caller should be warned of, if anything.
    trouble: str | None
    separated: bool

    def without_x(self) -> "Solved":
        return self._replace(result=dataclasses.replace(self.result, x=np.zeros(0)))


class Session:
    """Checks the arguments of one call. Entering it sets up the data, and the device's settings."""

    def __init__(
        self,
        A: Any,
        b: Any,
        penalty: Any,
        keywords: dict[str, Any],
        ranks: Ranks | None = None,
        solves: int = 1,
        remedies: advice.Remedies = advice.FOR_SOLVE,
        joint: bool | None = None,
        is_batch: bool = False,
    ) -> None:
        """`solves` is how many problems will share the set-up. For `joint`, see `Inputs.of`."""
        self.started, self.ranks, self._solves = time.perf_counter(), ranks or Ranks(), solves
        self._remedies, self._lap, self._is_batch = remedies, self.started, is_batch
        with self.ranks.together():
            penalty = as_penalty(penalty)
            self.options = options = Options.checked(penalty, keywords)
            self.inputs = inputs = Inputs.of(A, b, penalty, options, joint)
            if inputs.centring.means is not None and self.ranks.size > 1:
                raise ValueError(
                    "An operator from real to complex vectors has no intercept when its rows are "
                    "split; centre the data, and leave fit_intercept out."
                )
            self.home, self._x0 = inputs.source.home, options.x0
            if self._x0 is not None:
                x0 = checks.vector(
                    "x0", self._x0, inputs.outputs * inputs.source.shape[1], "column of A"
                )
                self._x0 = x0 if inputs.is_complex else checks.real("x0", x0)
        self._lipschitz = options.given_lipschitz
        self._shared: dict[str, Any] = {}

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            self._set_up(stack)
            self._settings = stack.pop_all()
        return self

    def __exit__(self, *error: Any) -> None:
        self._settings.__exit__(*error)

    def _set_up(self, stack: contextlib.ExitStack) -> None:
        inputs, options, ranks = self.inputs, self.options, self.ranks
        dtype = inputs.dtype(options.dtype)
        with ranks.together():
            self.place = choose_device(inputs.source, options, self._solves)
            stack.enter_context(working_on(self.place, inputs.source.size(dtype, self.place)))
            if self._x0 is not None:
                checks.finite("x0", self.place.put(self._x0, dtype))
            self.kernels = choose_kernels(
                options, inputs, self.place, ranks, self._solves, self._is_batch
            )
            stack.enter_context(self.kernels.active())
        ranks.require_same(
            {
                "the number of columns": inputs.source.shape[1],
                "the kind of A": inputs.source.kind,
                "penalty": inputs.penalty,
                **{name: value for name, value in vars(options).items() if name not in _LOCAL},
                "x0": self._x0,
                "bounds": None if inputs.bounds is None else inputs.bounds.ravel(),
                "dtype": dtype,
                "callback": options.callback is not None,
            }
        )
        self.problem, self.zero, self._centring = build_problem(
            inputs, self.place, dtype, self.kernels, ranks
        )
        self._operator = self.problem.operator
        self._begin()

    def _begin(self) -> None:
        """What follows from a new `problem` and its `zero`."""
        inputs, ranks, dtype = self.inputs, self.ranks, self.zero.x.dtype
        if ops.is_single(self.zero.x) and self._steps_need_wide_sums():
            self.problem = dataclasses.replace(self.problem, operator=precise(self._operator))
        #: Where the latest solve ended.
        self.last = self.zero
        #: The problem on the caller's own data, where the working copy is coarser.
        self._reference: Problem | None = None
        if ranks.combine([float(ops.epsilon(dtype) > ops.epsilon(inputs.dtype()))])[0]:
            with working_on(self.home, inputs.source.size(inputs.dtype(), self.home)):
                found = on_callers_data(inputs, self.problem, self._centring, ranks)
                self._reference, self._reference_centring = found

    def _steps_need_wide_sums(self) -> bool:
        """The default method's never do, as they only sum the change from a precise anchor."""
        problem = self.problem
        if self.options.method._name_for(problem) == Auto.name:
            return False
        return problem.operator.shape[0] > _LONG_SUM or self._centring.cancels_digits(problem)

    def use(self, penalty: Penalty) -> None:
        """Go on with another shape of the penalty. All that was made of the data stays."""
        regulariser = self.inputs.regulariser(penalty, self.zero.x)
        self.problem = self.problem.with_penalty(regulariser)
        if (reference := self._reference) is not None:
            self._reference = reference.with_penalty(regulariser.like(reference.squares))

    def retarget(self, b: Array, offset: Array | None) -> None:
        """Go on with another target, on the same columns."""
        self.inputs, problem = dataclasses.replace(self.inputs, b=b, offset=offset), self.problem
        targets, total_weight = Targets.of(self.inputs, self.zero.x), problem.data.total_weight
        data, self._centring = data_term(targets, total_weight, self.ranks, self._centring)
        self.problem, self.zero = starting_point(
            self._operator, data, problem.penalty, problem.squares
        )
        self._shared = {}
        self._begin()

    def given_start(self, x0: Array | None = None) -> Evaluation | None:
        """`x0`, or else the caller's; None if it is zero."""
        if (x0 := self._x0 if x0 is None else x0) is None or not ops.count(x0 != 0):
            return None
        x = self.problem.penalty.feasible(self.problem.tidy(like(x0, self.zero.x)))
        if not math.isfinite((start := self.problem.evaluate(x)).loss):
            raise ValueError(f"The loss at x0 is {start.loss}; pass a smaller x0, or none.")
        return start

    def lap(self) -> float:
        """The seconds since this was last asked, or since the call began."""
        before, self._lap = self._lap, time.perf_counter()
        return self._lap - before

    def export(self, x: Array) -> Array:
        return self.home.put(ops.copy(x))

    def lipschitz(self) -> float:
        if self._lipschitz is None:
            problem, method, top = self.problem, str(self.options.lipschitz), 0.0
            for top in eigenvalue_estimates(  # noqa: B007
                problem.operator, problem.data.weights, self.ranks, method, _LIPSCHITZ_TOL, seed=0
            ):
                if halted(self.ranks, self.options, self.started):
                    break
            estimate = _LIPSCHITZ_MARGIN * top * problem.data.curvature_bound
            self._lipschitz = max(estimate, problem.typical_curvature)
        return self._lipschitz

    @property
    def callers_data(self) -> tuple[Problem, Centring]:
        """The problem on which answers are checked, and what was taken from its data."""
        if self._reference is None:
            return self.problem, self._centring
        return self._reference, self._reference_centring

    def solve(
        self,
        start: Evaluation,
        given: bool,
        lam: float | None = None,
        check: bool = True,
        **changes: Any,
    ) -> Solved:
        """Solve from `start`, at another strength if `lam` is given, with some options changed."""
        problem, options = self.problem.at(lam), self.options
        options = dataclasses.replace(options, **changes) if changes else options
        reference, centring = problem, self._centring
        if self._reference and check:
            reference, centring = self._reference.at(lam), self._reference_centring
        driver = Driver(problem, reference, options, self.started, self.export)
        end = driver.run(self.kernels, start, given, self.lipschitz, self._shared)
        result = self.result(
            x=self.export(end._at.x),
            intercept=centring.intercept(reference, end._checked),
            objective=end.objective,
            stationarity=end.stationarity,
            n_iter=end.n_iter,
            status=driver.status,
            seconds=problem.read(time.perf_counter() - self.started)[0],
            history=driver.history,
            lam=getattr(problem.penalty.penalty, "lam", None),
        )
        separated = advice.is_separated(problem, end._at)
        troubles = [advice.SEPARATION] if separated else []
        if not result.converged:
            troubles.insert(0, advice.why_not_converged(result, options, start.x, self._remedies))
        self.last = end._at.for_any_penalty
        return Solved(result, end._at.loss, " ".join(troubles) or None, separated)

    def task(self, start: Evaluation, given: bool) -> Task:
        """For many solves in one go, with no driver: see `Method._path`."""
        options = self.options

        def allowance() -> int:
            return 0 if halted(self.ranks, options, self.started) else options.max_iter

        tols = (options.tol, 0.0)
        return Task(
            self.problem, self.kernels, start, *tols, allowance, self.lipschitz, given, self._shared
        )

    def result(self, **found: Any) -> Result:
        method = self.options.method._name_for(self.problem)
        place, kernels = self.place, self.kernels.name
        return Result(
            **found, method=method, backend=place.backend, device=place.device, kernels=kernels
        )

    def solve_inner(self, problem: Problem, start: Evaluation, **limits: Any) -> Evaluation:
        """Solve a problem that the caller did not pose, by the default method and in silence."""
        silent: dict[str, Any] = {"callback": None, "history": False, "progress": False, **limits}
        options = dataclasses.replace(self.options, method=Auto(), stop="stationarity", **silent)
        driver = Driver(problem, problem, options, self.started, self.export)
        return driver.run(self.kernels, start, False, self.lipschitz, {})._at
