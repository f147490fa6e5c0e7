"""The active-set method, compiled from its own source."""

import functools
import inspect
from typing import Any

import numpy as np

from ..._penalties import L1
from ..._penalties.sparse_regulariser import SparseRegulariser
from ..._solvers.active_set import factor, rounds, steps
from ..._solvers.active_set.solver import Solver, quadratic
from . import formulas
from . import vectors as vectors  # it registers its twins
from .jit import Kernel, helper

for _module in (factor, steps, rounds):
    for _, _function in inspect.getmembers(_module, inspect.isfunction):
        helper(_function)


class CompiledSolver(Solver):
    _few = 48
    _follow: Kernel = Kernel(rounds.follow)

    @staticmethod
    def _formulas(penalty: SparseRegulariser) -> Any:
        programs = (penalty.subgradient_program(), penalty.terms_program())
        return *(part for one in programs for part in formulas.machine(one)), int(penalty.coupling)


@functools.cache
def is_stored() -> bool:
    """Whether the compiled method was on disk when this was first asked."""
    one = np.ones((1, 1))
    solver = CompiledSolver(quadratic(one, True, one[0], 0.0, True), np.zeros(1), 1)
    solver.begin(SparseRegulariser(L1(1.0), 0.0), np.ones((1, 3)), 1.0, 1.0)
    return CompiledSolver._follow.is_stored(*solver.arguments(1, 1))
