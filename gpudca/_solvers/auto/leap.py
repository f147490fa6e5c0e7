"""A better minimum among nearly collinear columns, which no descent would reach."""

from ..._arrays import linalg, ops
from ..._arrays.ops import Array
from ..._penalties.thresholded import Separable
from ..._problem.problem import Problem

#: A column counts as collinear if the support leaves less than this share of its sum of squares.
_COLLINEAR = 0.01
#: The search is skipped unless some squared correlation with the support is above this.
_PAIRED = 0.95


def leap(problem: Problem, hessian: Array, x: Array, gradient: Array) -> Array | None:
    """The stationary `x` with one more feature and the others refitted, if that is lower.

    Such a feature has a small gradient, yet a large coefficient that the others cancel can gain
    much, and a concave penalty charges little for size.
    """
    xp, penalty, support = ops.namespace(x), problem.builtin, ops.indices(x != 0)
    if not isinstance(penalty, Separable) or penalty.positive or support.shape[0] == 0:
        return None
    hessian = linalg.add_diagonal(hessian, problem.ridge) if problem.ridge else hessian
    cross, diagonal = ops.take(hessian, support), xp.linalg.diagonal(hessian)
    paired = cross**2 > _PAIRED * ops.take(diagonal, support)[:, None] * diagonal
    if not xp.any(paired & (x == 0)):
        return None
    if (factor := linalg.cholesky(xp.take(cross, support, axis=1))) is None:
        return None
    explained = xp.linalg.solve(factor, cross)
    rest = diagonal - xp.sum(explained**2, axis=0)
    usable = (
        (x == 0) & (rest < _COLLINEAR * diagonal) & (rest > ops.epsilon(x.dtype) ** 0.5 * diagonal)
    )
    if not xp.any(usable):
        return None
    size = xp.where(usable, -gradient / ops.nonzero_or_one(rest), 0.0)
    j = int(xp.argmin(0.5 * gradient * size + penalty._each(xp.abs(size), penalty._lam(x))))
    refit = ops.scatter(xp.linalg.solve(factor.T, explained[:, j]), support, x.shape[0])
    d = size[j] * (ops.cast(ops.arange(x.shape[0], x) == j, x.dtype) - refit)
    change = d @ (gradient + problem.ridge * x + 0.5 * (hessian @ d))
    before = penalty._value(x)
    return x + d if float(change + penalty._value(x + d) - before * (1 - 1e-6)) < 0 else None
