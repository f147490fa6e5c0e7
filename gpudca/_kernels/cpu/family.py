"""The CPU kernels behind the kernel interface."""

import contextlib
from collections.abc import Callable
from typing import Any

from ..._arrays import ops
from ..._operators.base import Operator
from ..._operators.dense import Dense
from ..._operators.sparse import Sparse
from ..._operators.stored import Stored
from ..._problem import SparseProblem
from ..._solvers.base import Kernels
from . import records as records
from .narrow import CompiledWidening
from .operators import CompiledDense
from .sparse import CompiledSparse
from .step import SweepStep
from .threads import in_parallel, own_threads


class CpuKernels(Kernels):
    name, compiles = "fused", True

    def run(self, method: Callable[..., None], *given: Any) -> None:
        records.run(method, *given)

    def active(self) -> contextlib.AbstractContextManager[object]:
        return own_threads()

    def in_parallel(self, task: Callable[[int, int], Any], count: int, work: int) -> list[Any]:
        return in_parallel(task, count, work)

    def adopt(self, operator: Operator) -> Operator:
        if isinstance(operator, Stored):
            operator.storage.widening = CompiledWidening()
            return operator.changed(adopt=self.adopt)
        if isinstance(operator, Sparse) and ops.library(operator.model) == "numpy":
            return CompiledSparse(operator.matrix)
        return CompiledDense(operator.matrix) if isinstance(operator, Dense) else operator

    def pdcae_step(self, problem: SparseProblem) -> SweepStep | None:
        return SweepStep(problem) if SweepStep.suits(problem) else None
