"""The CPU kernels behind the kernel interface."""

import collections
import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

from ..._arrays import ops
from ..._operators.base import Operator
from ..._operators.dense import Dense
from ..._operators.sparse import Sparse
from ..._operators.stored import Stored
from ..._paper.gist import FusedTrial
from ..._paper.pdcae import Extrapolation, PDCAeState, pdcae
from ..._problem import SparseProblem
from ..._solvers.auto.lockstep import Rows
from ..._solvers.base import Kernels, State, TargetRows, Task
from . import lockstep, sources
from . import records as records
from .gist import GISTIteration
from .iteration import Iteration
from .narrow import CompiledWidening
from .operators import CompiledDense
from .sparse import CompiledSparse
from .step import Step, SweepStep
from .threads import in_parallel, own_threads

#: After this many small solves in a process, compiling their solver is likely to pay. One from
#: scratch counts as this many on a path; and so many iterations of pDCAe or GIST count as one.
_SOLVES_BEFORE_COMPILING, _FROM_SCRATCH, _ITERATIONS_PER_SOLVE = 100, 10, 10

sources.texts_under(f"{__package__}.")  # before they can be edited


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

    def pdcae(
        self,
        task: Task,
        start: PDCAeState,
        rule: Extrapolation,
        local: bool,
        budget: float = math.inf,
    ) -> Iterator[PDCAeState]:
        problem, step = task.problem, Step.on(task.problem, has_threads=True)
        if loop := Iteration.on(problem, step, rule, local):
            return loop.states(task, start, budget)
        return pdcae(problem, start, rule, local, SweepStep(problem, step) if step else None)

    def has_lockstep(self, problem: SparseProblem) -> bool:
        return lockstep.suits(problem)

    def lockstep(self, task: Task, targets: TargetRows) -> Rows:
        return lockstep.CpuRows(task, targets)


class SmallKernels(Kernels):
    """Portable products. The solvers' loops run compiled, unless that means a wait."""

    compiles = True
    #: For each method, the solves that have interpreted it.
    _interpreted: ClassVar[collections.Counter[object]] = collections.Counter()

    def __init__(self, solves: int) -> None:
        self._solves, self._spent = _FROM_SCRATCH + solves, self._interpreted.copy()

    def run(self, method: Callable[..., None], *given: Any) -> None:
        effort = max(getattr(record, "compile_effort", 1) for record in given)
        may_wait = self._spent[method] >= effort * _SOLVES_BEFORE_COMPILING
        if not records.run(method, *given, may_wait=may_wait):
            self._interpreted[method] = self._spent[method] + self._solves

    def _iterations_left(self, kind: type) -> int:
        """Until this kind of loop is worth compiling."""
        return max(_ITERATIONS_PER_SOLVE * _SOLVES_BEFORE_COMPILING - self._interpreted[kind], 0)

    def _counted(self, kind: type, states: Iterator[Any]) -> Iterator[Any]:
        for state in states:
            self._interpreted[kind] += 1
            yield state

    def pdcae(
        self,
        task: Task,
        start: PDCAeState,
        rule: Extrapolation,
        local: bool,
        budget: float = math.inf,
    ) -> Iterator[PDCAeState]:
        """It may change to the compiled loop on the way."""
        problem, states = task.problem, pdcae(task.problem, start, rule, local)
        if loop := Iteration.on(problem, Step.on(problem, has_threads=False), rule, local):
            if not loop.is_compiled(may_wait=False):
                first = itertools.islice(states, self._iterations_left(Iteration))
                for start in self._counted(Iteration, first):
                    yield start
            if loop.is_compiled(may_wait=not self._iterations_left(Iteration)):
                states = loop.states(task, start, budget)
        yield from states

    def gist(self, task: Task, M: int, c: float, step: FusedTrial | None = None) -> Iterator[State]:
        if (loop := GISTIteration.on(task, M, c)) is None:
            return super().gist(task, M, c)
        if loop.is_compiled(may_wait=not self._iterations_left(GISTIteration)):
            return loop.states(task)
        return self._counted(GISTIteration, super().gist(task, M, c))
