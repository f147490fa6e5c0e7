"""Data made ready once, on which any number of penalties can then be solved."""

import contextlib
import copy
import dataclasses
import math
import time
from typing import Any, Self

import numpy as np

from .._arrays import checks, ops
from .._arrays.ops import Array
from .._arrays.place import HOST, like, to_numpy
from .._arrays.settings import working_on
from .._operators.convert import Source
from .._operators.precise import precise
from .._operators.ranks import Ranks
from .._operators.spectral import eigenvalue_estimates
from .._penalties import Penalty, as_penalty
from .._problem.points import Evaluation
from .._problem.problem import Problem
from .._solvers import Auto
from .._solvers.base import Task
from .arguments.agreement import for_ranks, require_agreement
from .arguments.inputs import Inputs
from .arguments.options import Options
from .driving.driver import Driver, halted
from .driving.progress import Progress
from .outcome import advice
from .outcome.check import Check, Measures
from .outcome.fits import Fits
from .outcome.separation import SeparationTest
from .setup.building import build_problem, data_term, narrowed, on_callers_data, starting_point
from .setup.centring import Centring
from .setup.device_choice import choose_device
from .setup.kernel_choice import choose_kernels
from .setup.targets import Targets

#: Both estimates of λ_max err low, by about this much at this tolerance; pDCAe covers the rest.
_LIPSCHITZ_TOL, _LIPSCHITZ_MARGIN = 1e-4, 1.01
#: Beyond this many terms, a float32 sum may err by more than the default tolerance allows.
_LONG_SUM = 2**16


class Session:
    """Checks the arguments of one call. Entering it sets up the data, and the device's settings."""

    def __init__(
        self,
        A: Any,
        b: Any,
        penalty: Any,
        keywords: dict[str, Any],
        ranks: Ranks | None = None,
        lams: int = 1,
        remedies: advice.Remedies = advice.FOR_SOLVE,
        joint: bool | None = None,
        targets: int = 1,
    ) -> None:
        """So many `lams` or `targets` will share the set-up. For `joint`, see `Inputs.of`."""
        self.started = self.last_lap = time.perf_counter()
        self.ranks, self._remedies = ranks or Ranks(), remedies
        self._lams, self._targets = lams, targets
        with self.ranks.together():
            penalty = as_penalty(penalty)
            self.options = options = Options.checked(penalty, keywords)
            source = Source.of(A, b)
            if lams * targets == 1 or not isinstance(options.method, Auto) or self.ranks.size > 1:
                source = source.in_memory_if_it_fits()  # only a path saves passes by screening
            inputs = Inputs.of(source, b, penalty, options, joint)
            self.inputs = inputs = for_ranks(inputs, options, self.ranks)
            if remedies.names is None:
                self._remedies = remedies._replace(names=inputs.source.names)
            self.home, self._x0 = inputs.source.home, options.x0
            self.shape, self.dtype = inputs.shape_of_x, inputs.dtype(options.dtype)
            if self._x0 is not None:
                x0 = inputs.flat_start(self._x0)
                self._x0 = x0 if inputs.is_complex else checks.real("x0", x0)
        self._lipschitz = options.given_lipschitz

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            self._set_up(stack)
            self._settings = stack.pop_all()
        return self

    def __exit__(self, *error: Any) -> None:
        self._settings.__exit__(*error)

    def _set_up(self, stack: contextlib.ExitStack) -> None:
        inputs, options, ranks = self.inputs, self.options, self.ranks
        dtype, solves = self.dtype, self._lams * self._targets
        wishes = options.device, options.backend, options.dtype
        with ranks.together():
            self.place = choose_device(inputs.source, *wishes, solves)
            stack.enter_context(working_on(self.place, inputs.source.size(dtype, self.place)))
            if self._x0 is not None:
                checks.finite("x0", self.place.put(self._x0, dtype))
            self.kernels = choose_kernels(options, inputs, self.place, ranks, solves, self._targets)
            stack.enter_context(self.kernels.active())
        if inputs.source.is_on_disk and inputs.source.is_read_in_blocks:
            wanted = options.progress if ranks.leads else False
            bar = stack.enter_context(Progress(wanted, "reading A", None, " million entries"))
            inputs.source.storage(self.place).report = lambda size: bar.advance(count=size / 1e6)
        require_agreement(inputs, options, ranks)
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
        reference, centring = self.problem, self._centring
        is_coarser = [float(ops.epsilon(dtype) > ops.epsilon(inputs.dtype()))]
        if any(ranks.combine(is_coarser, maxima=is_coarser)):  # on any process
            with working_on(self.home, inputs.source.size(inputs.dtype(), self.home)):
                reference, centring = on_callers_data(inputs, self.problem, centring, ranks)
        #: Its problem is another than this one's only where the working copy is coarser.
        told = SeparationTest(reference), self._remedies
        self.check = Check(reference, centring, self.kernels, self.options.tol, *told)
        method = self.options.method
        self._workspace = method._workspace(self.problem, self.kernels, self._lams, self._targets)
        #: What really runs.
        self.labels = {"method": method._name_for(self.problem), "kernels": self.kernels.name}
        self.labels |= {"backend": self.place.backend, "device": self.place.device}

    def _steps_need_wide_sums(self) -> bool:
        """The default method's never do, as they only sum the change from a precise anchor."""
        problem = self.problem
        if self.options.method._name_for(problem) == Auto.name:
            return False
        return problem.operator.shape[0] > _LONG_SUM or self._centring.cancels_digits(problem)

    def use(self, penalty: Penalty) -> None:
        """Go on with another shape of the penalty. All that was made of the data stays."""
        regulariser = self.inputs.regulariser(penalty, self.zero.x)
        reference, working = self.check.problem, self.problem
        self.problem = working.with_penalty(regulariser)
        own = reference.with_penalty(regulariser.like(reference.squares))
        self.check = dataclasses.replace(
            self.check, problem=self.problem if reference is working else own
        )

    @property
    def is_taken_whole(self) -> bool:
        """By the default method's host solver."""
        return self._workspace is not None and self._workspace.host_data is not None

    def narrowed(self, columns: np.ndarray, variables: np.ndarray) -> Self:
        """On some columns alone, which have these `variables`. Its answers are on the host."""
        part, (means, target_means) = copy.copy(self), vars(self._centring).values()
        part.problem, part.zero = narrowed(self.problem, self.zero, variables)
        means = None if means is None else to_numpy(means)[columns]
        part.shape, part.home, part._centring = (
            (*self.shape[:-1], len(columns)),
            HOST,
            Centring(means, target_means),
        )
        part.options = dataclasses.replace(self.options, progress=False)
        part.check = Check(part.problem, part._centring, self.kernels, self.options.tol)
        part._workspace = self.options.method._workspace(part.problem, self.kernels, self._lams, 1)
        return part

    def ignore_runaways(self) -> None:
        """For fits that are only scored."""
        self.check = dataclasses.replace(self.check, separations=None)

    def retarget(self, b: Array, offset: Array | None) -> None:
        """Go on with another target, on the same columns."""
        self.inputs, problem = dataclasses.replace(self.inputs, b=b, offset=offset), self.problem
        targets, total_weight = Targets.of(self.inputs, self.zero.x), problem.data.total_weight
        data, self._centring = data_term(targets, total_weight, self.ranks, self._centring)
        self.problem, self.zero = starting_point(
            self._operator, data, problem.penalty, problem.squares
        )
        self._targets = 1
        self._begin()

    def given_start(self, x0: Array | None = None) -> Evaluation | None:
        """`x0`, or else the caller's; None if it is zero."""
        x0 = self._x0 if x0 is None else x0
        if x0 is None or not self.problem.largest(ops.count(x0 != 0)):
            return None
        x = self.problem.penalty.feasible(self.problem.tidy(like(x0, self.zero.x)))
        start = self.problem.evaluate(x)
        if not math.isfinite(start.loss):
            raise ValueError(f"The loss at x0 is {start.loss}; pass a smaller x0, or none.")
        return start

    def evaluate(self, x: Array) -> Evaluation:
        """At a point as `export` gives it."""
        x = like(x, self.zero.x)
        return self.problem.evaluate(ops.namespace(x).reshape(x, (-1,)))

    def lap(self) -> float:
        """The seconds since this was last asked, or since the call began."""
        before, self.last_lap = self.last_lap, time.perf_counter()
        return self.last_lap - before

    def export(self, x: Array) -> Array:
        return self.home.put(ops.namespace(x).reshape(ops.copy(x), self.shape))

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

    def columns_of(self, measures: Measures) -> dict[str, np.ndarray]:
        """As `Fits` has them."""
        intercepts = measures.intercepts.reshape(-1, *self.shape[:-1])
        return measures._asdict() | {"intercepts": intercepts}

    def solve(
        self,
        start: Evaluation,
        given: bool,
        lam: float | None = None,
        on_callers_data: bool = True,
        **changes: Any,
    ) -> Fits:
        """Solve from `start`, at another strength if `lam` is given, with some options changed."""
        problem, options = self.problem.at(lam), self.options
        options = dataclasses.replace(options, **changes) if changes else options
        check = dataclasses.replace(self.check, problem=problem, tol=options.tol)
        if self.check.problem is not self.problem and on_callers_data:
            check = dataclasses.replace(check, problem=self.check.problem.at(lam))
        elif self.check.problem is not self.problem:
            check = Check(problem, self._centring, self.kernels, options.tol, None, self._remedies)
        driver = Driver(problem, check, options, self.started, self.export)
        end = driver.run(self.kernels, start, given, self.lipschitz, self._workspace)
        self.last = end._at.for_any_penalty
        return driver.fit(end, self.shape, self.labels)

    def task(self, start: Evaluation, given: bool) -> Task:
        """For many solves in one go, with no driver: see `Method._answers`."""
        options = self.options

        def allowance() -> int:
            return 0 if halted(self.ranks, options, self.started) else options.max_iter

        limits = (options.tol, 0.0, allowance)
        return Task(
            self.problem, self.kernels, start, *limits, self.lipschitz, given, self._workspace
        )

    def solve_inner(self, problem: Problem, start: Evaluation, **limits: Any) -> Evaluation:
        """Solve a problem that the caller did not pose, by the default method and in silence."""
        silent: dict[str, Any] = {"callback": None, "history": False, "progress": False, **limits}
        options = dataclasses.replace(self.options, method=Auto(), stop="stationarity", **silent)
        check = Check(problem, Centring(), self.kernels, options.tol)
        workspace = options.method._workspace(problem, self.kernels, 1, 1)
        driver = Driver(problem, check, options, self.started, self.export)
        return driver.run(self.kernels, start, False, self.lipschitz, workspace)._at
