"""The strength from which continuation sets out."""

import math

import numpy as np

from ..._arrays import ops
from ..._arrays.place import to_numpy
from ..._problem.points import Evaluation
from ..._problem.working_set import SparseProblem
from ..base import Table


def starting_lam(problem: SparseProblem, start: Evaluation) -> float:
    """The strength at which the zeros of the start are stationary."""
    at_zeros = start.gradient * ops.cast(start.x == 0, start.x.dtype)
    return problem.largest(problem.penalty.first_lam(at_zeros))


def starting_lams(problem: SparseProblem, table: Table) -> np.ndarray:
    """About where each target leaves zero; but its own λ, for a start that is given."""
    if table.starts is not None:
        return table.lams
    xp = ops.namespace(table.gradients)
    thresholds = problem.penalty.thresholds + 0 * problem.squares
    ratios = xp.abs(table.gradients) / xp.where(thresholds > 0, thresholds, math.inf)
    return problem.penalty.lam * to_numpy(xp.max(ratios, axis=1))
