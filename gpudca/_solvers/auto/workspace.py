"""What the default method keeps of the data, from one solve on them to the next.

Each part is made on first use, as a problem that the host solver takes whole needs few of them.
"""

from ..._arrays.lazy import lazy
from ..._arrays.place import Place
from ..._problem.points import Evaluation
from ..._problem.working_set import SparseProblem
from ..base import Kernels
from ..newton.assembly import HostSolver
from ..newton.host_data import HostData
from . import tuning
from .costs import Costs
from .first_order import FirstOrder
from .precision import RoughCopy
from .second_order import SecondOrder


class Workspace:
    """For so many strengths and targets."""

    def __init__(self, problem: SparseProblem, kernels: Kernels, lams: int, targets: int) -> None:
        self._problem, self._kernels = problem, kernels
        is_long = max(lams, targets) >= tuning.LONG_PATH
        self._capacity = tuning.WHOLE_PATH_NONZEROS if is_long else tuning.WHOLE_NONZEROS
        is_on_gpu = kernels.is_on_gpu or Place.of(problem.squares).is_cuda
        self._targets = targets = 1 if is_on_gpu else targets  # there they advance together
        #: A GPU's rounds overtake the host solver sooner, unless a path repays the copy of the
        #: columns.
        self._is_for_the_device = is_on_gpu and lams < tuning.LONG_PATH
        if targets > 1 and problem.data.quadratic:
            _ = self.host_data  # before several threads ask for it

    @lazy
    def host_data(self) -> HostData | None:
        (m, n), is_quadratic = self._problem.operator.shape, self._problem.data.quadratic
        is_tall = is_quadratic and m > n and n <= self._capacity
        if self._is_for_the_device and m * n > tuning.WHOLE_ENTRIES_BESIDE_A_GPU and not is_tall:
            return None
        return HostData.of(self._problem, self._capacity, self._targets, self._kernels.is_on_gpu)

    def solver(self, problem: SparseProblem, start: Evaluation) -> HostSolver | None:
        """At `start`; None if the host solver does not take these data, or so many nonzeros."""
        if self.host_data is None:
            return None
        solver = HostSolver(problem, self.host_data, self._kernels)
        return solver if solver.start_at(start, self._capacity) else None

    @lazy
    def costs(self) -> Costs:
        return Costs(self._problem, self._kernels)

    @lazy
    def rough(self) -> RoughCopy:
        return RoughCopy(self._problem)

    @lazy
    def first_order(self) -> FirstOrder:
        return self._kernels.twin(FirstOrder)(self._kernels, self._problem.data.curvature_bound)

    @lazy
    def second_order(self) -> SecondOrder:
        return SecondOrder(self._problem, self._kernels)
