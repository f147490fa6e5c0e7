"""A second start among coherent columns.

A poor minimum there has spread one true coefficient over a run of like columns. Each holds too
little for the concave part to favour it, but together they show where the coefficient belongs.
"""

import numpy as np

from ..._arrays import ops
from ..._arrays.ops import Array
from ..._arrays.place import like, to_numpy
from ..._problem.working_set import SparseProblem
from . import tuning


def may_be_coherent(problem: SparseProblem) -> bool:
    """Whether a second start could matter, as far as the kind of problem tells."""
    (m, n), penalty = problem.operator.shape, problem.penalty
    return m < n and problem.data.quadratic and penalty.is_concave and not penalty.has_groups


def reweighted(problem: SparseProblem, x: Array) -> SparseProblem | None:
    """ℓ1, lighter on each column the more of x lies on columns like it; None if none is alike."""
    operator, support = problem.operator, ops.indices(x != 0)
    if support.shape[0] < tuning.CROWDED * operator.shape[0]:
        return None
    lengths, places = np.sqrt(ops.nonzero_or_one(to_numpy(problem.squares))), to_numpy(support)
    cross = operator.gram(operator.columns(support), problem.data.weights)
    correlations = cross / np.outer(lengths, lengths[places])
    likeness = correlations * np.abs(correlations)
    alike = np.count_nonzero(np.abs(likeness) > tuning.ALIKE, axis=0) > 1  # each is like itself
    if alike.mean() < tuning.COHERENT_SHARE:
        return None
    mass = np.abs(likeness @ (lengths * to_numpy(x))[places])
    factors = 1 - tuning.LIGHTENING * mass / mass.max()
    return problem.with_penalty(problem.penalty.as_l1(like(factors, x)))
