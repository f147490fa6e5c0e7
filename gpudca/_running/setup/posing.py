"""Checks the arguments of a call, and poses its problem as a `Job`; or a related problem."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._arrays import HOST, Array, Place, checks, ops, to_numpy, working_on
from ..._losses.base import UnknownScale
from ..._operators.convert import Source
from ..._operators.prepared import Kept
from ..._operators.ranks import Ranks
from ..._penalties import Penalty
from ..._problem import Evaluation, Problem
from ..._solvers.auto.solver import DefaultSolver
from ..._solvers.base import Kernels, Search
from ..arguments.agreement import for_ranks, require_agreement
from ..arguments.inputs import Inputs, Options, as_penalty
from ..driving.progress import Progress
from ..job import Clock, Job
from ..outcome.advice import FOR_SOLVE, Remedies
from ..outcome.check import Check
from ..outcome.separation import SeparationTest
from . import reuse
from .building import Targets, build_problem, on_callers_data, problem_on
from .placement import choose_device, choose_kernels

#: Forming this many entries of an operator takes about as many products as a hard solve does.
_FORMED_ENTRIES = 2**24
#: For this many, it takes no more than an easy one does, so the columns need not be coherent.
_FEW_ENTRIES = 2**16


@contextlib.contextmanager
def posed(
    A: Any,
    b: Any,
    penalty: Any,
    keywords: dict[str, Any],
    *,
    ranks: Ranks | None = None,
    remedies: Remedies = FOR_SOLVE,
    joint: bool | None = None,
    strengths: int = 1,
    targets: int = 1,
) -> Iterator[Job]:
    """The device has the settings that the job needs, until the context ends.

    So many `strengths` or `targets` will share the set-up. For `joint`, see `Inputs.of`.
    """
    started, ranks, solves = time.perf_counter(), ranks or Ranks(), strengths * targets
    with ranks.together():
        penalty = as_penalty(penalty)
        source = Source.of(A, b)
        if source.prepared is not None:
            settings = source.prepared._settings.items()
            keywords = keywords | {name: v for name, v in settings if keywords[name] is None}
        options = Options.checked(penalty, keywords)
        if solves == 1 or not options.method._chooses_route or ranks.size > 1:
            source = source.in_memory_if_it_fits()  # only a path saves passes by screening
        inputs = Inputs.of(source, b, penalty, options, joint)
        inputs = for_ranks(inputs, options, ranks) if ranks.size > 1 else inputs
    source, dtype = inputs.source, inputs.dtype(options.dtype)

    with contextlib.ExitStack() as stack:
        with ranks.together():
            place = choose_device(source, options.device, options.backend, options.dtype, solves)
            stack.enter_context(working_on(place, source.size(dtype, place)))
            if inputs.x0 is not None:
                checks.finite("x0", place.put(inputs.x0, dtype))
            kernels = choose_kernels(options, inputs, place, ranks, solves, targets)
            stack.enter_context(kernels.active())
            stack.enter_context(reuse.turn_on(source, place))
        if kept := reuse.kept_for(inputs, place, kernels) if ranks.size == 1 else None:
            source = reuse.with_uploads(source, kept)
            inputs = dataclasses.replace(inputs, source=source)
        if source.is_on_disk and source.is_read_in_blocks:
            wanted = options.progress if ranks.leads else False
            bar = stack.enter_context(Progress(wanted, "reading A", None, " million entries"))
            source.storage(place).report = lambda size: bar.advance(count=size / 1e6)
        if ranks.size > 1:
            require_agreement(inputs, options, ranks)
            ranks.compare_arithmetic((kernels.name, place.backend), place.is_cuda)

        if remedies.names is None:
            remedies = remedies._replace(names=source.names)

        def job_of(inputs: Inputs, kept: Kept | None = None) -> Job:
            chooses_route = options.method._chooses_route
            problem, zero = build_problem(inputs, place, dtype, kernels, ranks, chooses_route, kept)
            return Job(
                inputs=inputs,
                options=options,
                clock=Clock(started, options.max_time, ranks),
                place=place,
                kernels=kernels,
                problem=problem,
                zero=zero,
                check=_check_of(inputs, problem, zero, kernels, remedies),
                solver=DefaultSolver(problem, kernels, strengths, targets),
                home=source.home,
                shape=inputs.shape_of_x,
                intercept_shape=inputs.shape_of_x[:-1],
            )

        job = job_of(inputs, kept)
        if _needs_entries(job):
            job = job_of(dataclasses.replace(inputs, source=source.as_array(inputs.dtype())))
        yield job


def _needs_entries(job: Job) -> bool:
    """Of an operator. With them, a nonconvex solve finds the minima that it does on an array."""
    source, entries = job.inputs.source, math.prod(job.inputs.source.shape)
    if source.kind != "matrix-free" or job.inputs.is_complex or job.ranks.size > 1:
        return False
    if entries <= _FEW_ENTRIES:
        return job.chooses_route and job.problem.penalty.is_concave
    return entries <= _FORMED_ENTRIES and job.search() is Search.STARTS


def _check_of(
    inputs: Inputs, problem: Problem[Any], zero: Evaluation, kernels: Kernels, remedies: Remedies
) -> Check:
    """It is on the caller's own data, if the working copy of any process is coarser."""
    home, is_coarser = inputs.source.home, ops.epsilon(zero.x.dtype) > ops.epsilon(inputs.dtype())
    if problem.design.ranks.bound(float(is_coarser)):
        with working_on(home, inputs.source.size(inputs.dtype(), home)):
            problem = on_callers_data(inputs, problem)
    test = None if isinstance(inputs.loss, UnknownScale) else SeparationTest(problem)
    return Check(problem, kernels, test, remedies)


def with_target(job: Job, b: Array, offset: Array | None) -> Job:
    """On the same design."""
    inputs = dataclasses.replace(job.inputs, b=b, offset=offset)
    targets = Targets.of(inputs, job.zero.x)
    problem, zero = problem_on(job.problem.design, targets, job.problem.penalty, job.kernels)
    check = _check_of(inputs, problem, zero, job.kernels, job.check.remedies)
    solver = DefaultSolver(problem, job.kernels)
    return dataclasses.replace(
        job, inputs=inputs, problem=problem, zero=zero, check=check, solver=solver
    )


def with_penalty(job: Job, penalty: Penalty) -> Job:
    """With another shape of the penalty."""
    regulariser = job.inputs.regulariser(penalty, job.zero.x)
    return job.with_problems(lambda own: own.with_penalty(regulariser.like(own.squares)))


def on_columns(job: Job, columns: np.ndarray, variables: np.ndarray) -> Job:
    """On some columns alone, which have these `variables`. Its answers are on the host."""
    whole, index = job.problem, Place.of(job.problem.squares).put(variables)
    part = whole.restricted(index, whole.operator.standalone(index, whole.data.weights))
    means = None if whole.design.means is None else to_numpy(whole.design.means)[columns]
    smooth = dataclasses.replace(whole.smooth, design=dataclasses.replace(part.design, means=means))
    problem: Problem[Any] = Problem.of(smooth, part.penalty, part.gradient_scale)
    zero = job.zero
    return dataclasses.replace(
        job.for_problem(problem, job.solver.strengths),
        zero=dataclasses.replace(zero, x=part.part(zero.x), gradient=part.part(zero.gradient)),
        home=HOST,
        shape=(*job.shape[:-1], len(columns)),
    )
