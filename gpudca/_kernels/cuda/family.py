"""The CUDA kernels behind the kernel interface."""

import math
from collections.abc import Callable, Hashable, Iterator
from typing import Any

from ..._arrays import HOST, Place, ops
from ..._operators.base import Operator
from ..._operators.dense import Dense
from ..._operators.stored import Stored
from ..._paper.gist import FusedTrial
from ..._paper.pdcae import Extrapolation, PDCAeState
from ..._problem import Correction, SparseProblem
from ..._solvers.auto.lockstep import Rows
from ..._solvers.base import Kernels, State, TargetRows, Task
from ..cpu import records
from . import lockstep
from .dense import DeviceDense
from .gist import DeviceTrial
from .iteration import DeviceFirstOrder, on_all_columns
from .launcher import launcher_for
from .model import DeviceModel, Stage, suits
from .stored import DeviceStored


class CudaKernels(Kernels):
    """One is made for each set of data.

    With `vectors_on_host`, set-up and exact checks keep their vectors on the host. Without
    `has_all_rows`, each iteration waits for other processes, so the host steers it.
    """

    name, compiles, is_on_gpu = "fused", True, True
    call_price, read_price, flop_price, trips_price = 45_000.0, 0.0015, 0.0002, 1e6

    def __init__(self, place: Place, vectors_on_host: bool, has_all_rows: bool) -> None:
        self._launch, self._has_all_rows = launcher_for(place), has_all_rows
        self._vectors = HOST if vectors_on_host else place

    @property
    def arrangement(self) -> Hashable:
        return self.name, self._vectors

    def run(self, method: Callable[..., None], *given: Any) -> None:
        records.run(method, *given)

    def adopt(self, operator: Operator) -> Operator:
        if isinstance(operator, Stored):
            return DeviceStored.of(
                operator, adopt=self.adopt, model=self._vectors.put(operator.model)
            )
        if isinstance(operator, Dense) and not ops.is_complex(operator.model):
            return DeviceDense(self._launch, operator.matrix, self._vectors, operator.on_host)
        return operator

    def gist(self, task: Task, M: int, c: float, step: FusedTrial | None = None) -> Iterator[State]:
        is_real = not ops.is_complex(task.problem.operator.model)
        return super().gist(
            task, M, c, DeviceTrial(self._launch, task.problem) if is_real else None
        )

    def pdcae(
        self,
        task: Task,
        start: PDCAeState,
        rule: Extrapolation,
        local: bool,
        budget: float = math.inf,
    ) -> Iterator[PDCAeState]:
        """The device knows FISTA's β and a constant one."""
        problem, model = task.problem, None
        if not (callable(rule.beta) or isinstance(problem.smooth, Correction)):
            model = self._model(problem, is_correction=False)
        if model is None:
            return super().pdcae(task, start, rule, local)
        return on_all_columns(Stage(model, problem), task, start, rule, local)

    def has_lockstep(self, problem: SparseProblem) -> bool:
        return lockstep.suits(problem)

    def lockstep(self, task: Task, targets: TargetRows) -> Rows:
        return lockstep.DeviceRows(self._launch, task, targets)

    def first_order_rounds(self, L: float) -> DeviceFirstOrder:
        return DeviceFirstOrder(L, lambda problem: self._model(problem, is_correction=True))

    def _model(self, problem: SparseProblem, is_correction: bool) -> DeviceModel | None:
        if not (self._has_all_rows and suits(problem)):
            return None
        return DeviceModel(self._launch, problem, is_correction)
