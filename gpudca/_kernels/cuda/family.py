"""The CUDA kernels behind the kernel interface."""

from collections.abc import Callable
from typing import Any

from ..._arrays import ops
from ..._arrays.place import HOST, Place
from ..._operators.base import Operator
from ..._operators.dense import Dense
from ..._operators.stored import Stored
from ..._problem.working_set import Anchored, SparseProblem
from ..._solvers.auto.first_order import FirstOrder
from ..._solvers.base import Kernels, Step
from ..._solvers.gist import ProximalStep
from ..._solvers.pdcae import Iteration, PDCAe
from ..cpu import records
from .dense import DeviceDense
from .gist import DeviceProximalStep
from .iteration import DeviceFirstOrder, DeviceIteration
from .launcher import launcher_for
from .model import DeviceModel, Stage, suits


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

    def run(self, method: Callable[..., None], *given: Any) -> None:
        records.run(method, *given)

    def adopt(self, operator: Operator) -> Operator:
        if isinstance(operator, Stored):
            return operator.changed(adopt=self.adopt, model=self._vectors.put(operator.model))
        if isinstance(operator, Dense) and not ops.is_complex(operator.model):
            return DeviceDense(self._launch, operator.matrix, self._vectors, operator.on_host)
        return operator

    def twin(self, portable: Step) -> Step:
        kinds: dict[Any, Any] = {
            Iteration: self._iteration,
            FirstOrder: self._first_order,
            ProximalStep: self._proximal_step,
        }
        found: Step = kinds[portable]
        return found

    def _model(self, problem: SparseProblem, is_correction: bool) -> DeviceModel | None:
        if not (self._has_all_rows and suits(problem)):
            return None
        return DeviceModel(self._launch, problem, is_correction)

    def _iteration(self, problem: SparseProblem, settings: PDCAe, *others: Any, **more: Any) -> Any:
        beta = settings.beta  # the device knows FISTA's sequence, and a constant
        knows_beta = beta is None or (isinstance(beta, tuple) and len(beta) == 1)
        may_twin = knows_beta and not isinstance(problem, Anchored)
        if may_twin and (model := self._model(problem, False)):
            return DeviceIteration(Stage(model, problem), settings, *others, **more)
        return Iteration(problem, settings, *others, **more)

    def _first_order(self, kernels: Kernels, L: float) -> FirstOrder:
        """It belongs to one workspace, whose problems differ only in the penalty's formulas."""
        models: list[DeviceModel | None] = []

        def model_of(problem: SparseProblem) -> DeviceModel | None:
            if not models:
                models.append(self._model(problem, True))
            return models[0]

        return DeviceFirstOrder(model_of, kernels, L)

    def _proximal_step(self, problem: SparseProblem) -> ProximalStep:
        if ops.is_complex(problem.operator.model):
            return ProximalStep(problem)
        return DeviceProximalStep(self._launch, problem)
