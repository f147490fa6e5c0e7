"""The CUDA kernels behind the kernel interface."""

import functools
from collections.abc import Callable
from typing import Any

from ..._arrays.place import HOST, Place
from ..._arrays.tracing import Program
from ..._operators.base import Operator
from ..._operators.dense import Dense
from ..._problem.working_set import SparseProblem
from ..._solvers.base import Kernels, Step
from ..._solvers.gist import ProximalStep
from ..._solvers.pdcae import Iteration, PDCAe
from ..cpu import records
from .dense import DeviceDense
from .gist import DeviceProximalStep
from .iteration import DeviceIteration, row_formulas
from .launcher import launcher_for
from .rows import is_traceable


class CudaKernels(Kernels):
    """One is made for each set of data.

    With `vectors_on_host`, only the matrix and the runs of iterations are on the device. Without
    `has_all_rows`, each iteration waits for other processes, so the host steers it.
    """

    name, compiles, is_on_gpu = "fused", True, True
    call_price, read_price, flop_price = 20_000.0, 0.0015, 0.0002

    def __init__(self, place: Place, vectors_on_host: bool, has_all_rows: bool) -> None:
        self._launch, self._has_all_rows = launcher_for(place), has_all_rows
        self._vectors = HOST if vectors_on_host else place
        #: The kind of data term and its dtype → its formulas, or None if it cannot be traced.
        self._row_formulas: dict[object, dict[str, Program] | None] = {}

    def run(self, method: Callable[..., None], *given: Any) -> None:
        records.run(method, *given)

    def adopt(self, operator: Operator) -> Operator:
        if isinstance(operator, Dense):
            return DeviceDense(self._launch, operator.matrix, self._vectors)
        return operator

    def twin(self, portable: Step) -> Step:
        twins: dict[Any, Any] = {
            Iteration: self._iteration,
            ProximalStep: functools.partial(DeviceProximalStep, self._launch),
        }
        found: Step = twins[portable]
        return found

    def _iteration(
        self, problem: SparseProblem, settings: PDCAe, *others: Any, **more: Any
    ) -> Iteration:
        data = problem.data
        if not (problem.penalty.is_plain and data.is_entrywise):
            return Iteration(problem, settings, *others, **more)
        kind = (type(data), id(data.loss), data.target.dtype)
        if kind not in self._row_formulas:
            self._row_formulas[kind] = row_formulas(data) if is_traceable(data) else None
        beta = settings.beta  # the device knows FISTA's sequence, and a constant
        knows_beta = beta is None or (isinstance(beta, tuple) and len(beta) == 1)
        if (formulas := self._row_formulas[kind]) and knows_beta and self._has_all_rows:
            return DeviceIteration(self._launch, formulas, problem, settings, *others, **more)
        return Iteration(problem, settings, *others, **more)
