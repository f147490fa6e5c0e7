"""The routes, in order. Problems take the first that can solve them and is expected to pay.

docs/development.md has the same table.
"""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._arrays import ops, to_numpy
from ..._operators.stored import Stored
from ..._solvers.auto import tuning
from ..._solvers.base import ON_THE_HOST, Search, State, Task
from ..job import Job, Table
from ..outcome.fits import Fits
from ..setup.placement import MANY
from . import at_once

Condition = Callable[[Job, Table], bool]


class Route(NamedTuple):
    name: str
    can: Condition
    pays: Condition = lambda job, table: True
    #: For one problem, it gives the iterates. It may hand the problem on to a later route.
    states: Callable[[Job, Task], Iterator[State]] | None = None
    #: For the first rows of a table, it gives the fits in one go.
    solve_rows: Callable[[Job, Table], Iterator[Fits]] | None = None
    #: Whether the host does its iterations, in a solve on a GPU.
    is_on_host: Callable[[Job], bool] = lambda job: False


def _can_screen(job: Job, table: Table) -> bool:
    is_watched = job.options.is_watched  # a callback must see the iterates of the whole problem
    has_columns = job.problem.design.matrix is not None
    return job.chooses_route and has_columns and table.kind != "batch" and not is_watched


def _passes_are_dear(job: Job, table: Table) -> bool:
    """A is read in blocks, or it is on a GPU and the path is long."""
    if not job.problem.operator.is_far or job.solver.host is not None:
        return False
    return isinstance(job.problem.design.matrix, Stored) or len(table.lams) >= tuning.LONG_PATH


def _is_plain(job: Job) -> bool:
    """It has real data, no groups and no callback."""
    if not (job.chooses_route and at_once.is_allowed(job)):
        return False
    return job.problem.design.matrix is not None and not job.problem.penalty.has_groups


def _can_advance_together(job: Job, table: Table) -> bool:
    """Among coherent columns, first-order steps alone would end in poor minima."""
    if table.search is not Search.NONE or job.options.history or not _is_plain(job):
        return False
    if table.kind != "batch":  # without concavity, no strength depends on the answer before it
        is_convex = job.problem.data.quadratic and not job.problem.penalty.is_concave
        if not (table.kind == "path" and is_convex and _is_well_conditioned(job, table)):
            return False
    return job.kernels.has_lockstep(job.problem)


def _is_well_conditioned(job: Job, table: Table) -> bool:
    """By its ridge, so that no strength needs the one before it as a start."""
    penalty = job.problem.penalty
    if not penalty.has_ridge or table.ending.max_nonzeros < math.inf or job.place.is_cuda:
        return False
    ridges = to_numpy(penalty.at(table.lams[-1]).ridges + 0 * job.problem.squares)
    return bool(np.median(ridges) >= tuning.LOCKSTEP_RIDGE * job.problem.design.mean_square)


def _on_host(job: Job, table: Table) -> Iterator[Fits]:
    """It leaves the dense end of a path to `lockstep`, if that can take it."""
    is_shared = table.kind == "path" and _can_advance_together(job, table)
    most = tuning.LOCKSTEP_NONZEROS if is_shared else table.ending.max_nonzeros
    return at_once.on_host(job, table, most)


def _fills_matrix_products(job: Job, table: Table) -> bool:
    """On the CPU, the host solver is quicker on a small matrix, and on coherent columns."""
    if table.kind == "path":
        return ops.count(table.start.x != 0) > tuning.LOCKSTEP_NONZEROS
    if job.place.is_cuda:
        return job.problem.data.quadratic or len(table.lams) >= MANY
    is_large = job.problem.operator.entries >= tuning.LOCKSTEP_ENTRIES
    return is_large and len(table.lams) >= tuning.LOCKSTEP_TARGETS and not job.is_coherent(table.B)


def _fits_the_host(job: Job, table: Table) -> bool:
    """A batch goes in one call only if it is of least squares, and from zero."""
    if table.kind == "batch":
        is_plain = _is_plain(job) and job.problem.data.quadratic
        if not is_plain or table.x0s is not None:
            return False
    return job.chooses_route and job.solver.host is not None


def _has_products_on_host(job: Job) -> bool:
    return job.problem.is_left_on_host


ROUTES = (
    Route(
        "all-columns",
        can=lambda job, table: True,
        pays=lambda job, table: not job.chooses_route,
        states=lambda job, task: job.options.method._states(task),
        is_on_host=_has_products_on_host,
    ),
    Route("screening", can=_can_screen, pays=_passes_are_dear),
    Route(
        "lockstep",
        can=_can_advance_together,
        pays=_fills_matrix_products,
        solve_rows=at_once.in_lockstep,
        is_on_host=_has_products_on_host,
    ),
    Route(
        "newton",
        can=_fits_the_host,
        states=lambda job, task: job.solver.states(task, on_host=True, with_newton=True),
        solve_rows=_on_host,
        is_on_host=lambda job: True,
    ),
    Route(
        "working-set-newton",
        can=lambda job, table: job.chooses_route and job.problem.design.has_gram,
        states=lambda job, task: job.solver.states(task, on_host=False, with_newton=True),
        is_on_host=lambda job: True,
    ),
    Route(
        "working-set-pdcae",
        can=lambda job, table: job.chooses_route,
        states=lambda job, task: job.solver.states(task, on_host=False, with_newton=False),
    ),
)
BY_NAME = {route.name: route for route in ROUTES}
#: The driver runs it, as it needs the other routes for its subproblems.
SCREENING = BY_NAME["screening"]

_FORCED: contextvars.ContextVar[Route | None] = contextvars.ContextVar("route", default=None)


@contextlib.contextmanager
def forced(name: str) -> Iterator[None]:
    """For tests: problems take this route wherever it can solve them, whether it pays or not."""
    token = _FORCED.set(BY_NAME[name])
    try:
        yield
    finally:
        _FORCED.reset(token)


def choose(job: Job, table: Table, may_screen: bool = False) -> Route:
    routes = [route for route in ROUTES if may_screen or route is not SCREENING]
    if (wanted := _FORCED.get()) in routes and wanted.can(job, table):
        return wanted
    return next(route for route in routes if route.can(job, table) and route.pays(job, table))


def label(job: Job, name: str) -> str:
    """As `Result.route` has it."""
    is_on_host = job.place.is_cuda and name in BY_NAME and BY_NAME[name].is_on_host(job)
    return name + ON_THE_HOST if is_on_host else name
