"""More starts among coherent columns, where continuation in λ often ends in a poor minimum.

It commits early to the wrong one of several like columns, which the ℓ1 fit does not. Or it spreads
one true coefficient over a run of them: each holds too little for the concave part to favour it,
but together they show where the coefficient belongs.
"""

import numpy as np

from ..._arrays import ops
from ..._arrays.ops import Array
from ..._arrays.place import like, to_numpy
from ..._problem.points import Evaluation
from ..._problem.working_set import SparseProblem
from . import tuning


def _share_alike(problem: SparseProblem, index: Array) -> float:
    """Of these columns, the share that is like another of them."""
    columns, weights = problem.operator.own_columns.columns(index), problem.data.weights
    if columns.has_columns and not ops.is_complex(columns.model):
        gram = columns.gram(columns, weights)
    else:
        products = columns.matmat(like(np.eye(index.shape[0]), columns.model))
        gram = to_numpy(columns.rmatmat(ops.times(products, weights)))
    squares = abs(gram.diagonal())
    is_alike = abs(gram) ** 2 > tuning.ALIKE * np.outer(squares, squares)
    return problem.largest(float((is_alike.sum(axis=0) > 1).mean()))  # each is like itself


def is_coherent(problem: SparseProblem, zero: Evaluation) -> bool:
    """Like columns have like gradients, so the few with the largest tell."""
    if not problem.penalty.is_concave:
        return False
    slopes = abs(zero.gradient) / ops.nonzero_or_one(problem.squares) ** 0.5
    strongest = problem.operator.agreed(ops.largest(slopes, tuning.COHERENCE_SAMPLE))
    return _share_alike(problem, strongest) >= tuning.COHERENT_SHARE


def reweighted(problem: SparseProblem, x: Array) -> SparseProblem | None:
    """ℓ1, lighter on each column the more of x lies on columns like it; None if x is zero."""
    operator, support = problem.operator, ops.indices(x != 0)
    if not support.shape[0]:
        return None
    lengths, places = np.sqrt(ops.nonzero_or_one(to_numpy(problem.squares))), to_numpy(support)
    cross = operator.gram(operator.columns(support), problem.data.weights)
    correlations = cross / np.outer(lengths, lengths[places])
    mass = np.abs(correlations * np.abs(correlations) @ (lengths * to_numpy(x))[places])
    factors = 1 - tuning.LIGHTENING * mass / mass.max()
    return problem.with_penalty(problem.penalty.as_l1(like(factors, x)))
