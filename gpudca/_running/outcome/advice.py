"""The causes and remedies that go with a result which is not to be trusted as it is."""

from typing import NamedTuple

import numpy as np

from ..._arrays import ops
from ..._arrays.ops import Array
from ..._arrays.place import like, to_numpy
from ..._losses import Logistic
from ..._problem.points import Evaluation
from ..._problem.problem import Problem
from ..arguments.options import Options

#: A penalty is taken as bounded if it grows by no more than _LEVEL between these multiples of x.
_FAR_OUT, _LEVEL = (1e4, 1e6), 1.01
#: So many rows show most fits not to separate the labels.
_FIRST_LOOK = 256

SEPARATION = (
    "The labels are perfectly separated and the penalty does not grow with the coefficients, so "
    "the objective has no finite minimiser (separation); the coefficients' size is arbitrary. "
    "Add a ridge term, raise the penalty's strength, or use an unbounded penalty such as L1."
)


class Remedies(NamedTuple):
    """In terms of the arguments that the caller has."""

    stopped: str
    single: str  #: for too little precision
    scales: str  #: for columns in very different units


FOR_SOLVE = Remedies("Pass the result as x0 to go on", "use dtype='float64'", "rescale the columns")


def _can_separate(problem: Problem) -> bool:
    return isinstance(problem.data.loss, Logistic) and problem.data.is_entrywise


def _errors(z: Array, labels: Array, weights: Array | None) -> Array:
    """The weight of the rows on the wrong side, along the last axis."""
    is_right = ((z > 0) & (labels == 1)) | ((z < 0) & (labels == 0))
    return ops.namespace(z).sum(ops.times(ops.cast(~is_right, z.dtype), weights), axis=-1)


def _levels_off(problem: Problem, x: Array) -> bool:
    """Whether the penalty stops growing as x is scaled up."""
    penalty, far = problem.penalty, _FAR_OUT[0] * x
    if (penalty.ridge and ops.count(x != 0)) or ops.count(penalty.feasible(far) != far):
        return False
    at_far, at_farther = problem.read(*(penalty.value(factor * x) for factor in _FAR_OUT))
    return at_farther <= _LEVEL * at_far


def is_separated(problem: Problem, at: Evaluation) -> bool:
    """Whether the logistic objective keeps falling as the point is scaled up."""
    data = problem.data
    if not _can_separate(problem) or data.read([_errors(at.z, data.target, data.weights)])[0]:
        return False
    return _levels_off(problem, at.x)


def separated_rows(problem: Problem, xs: Array, lams: Array, zs: Array) -> np.ndarray:
    """The same for a point, a strength and a whole predictor in each row, on the host."""
    found, data = np.zeros(len(xs), bool), problem.data
    if _can_separate(problem):
        labels, weights, offset = to_numpy(data.target), data.host_weights(), data.host_offset()[0]
        some = slice(_FIRST_LOOK)
        for k in np.flatnonzero(
            _errors(zs[:, some] - offset[some], labels[some], weights[some]) == 0
        ):
            if not _errors(zs[k] - offset, labels, weights):
                found[k] = _levels_off(problem.at(lams[k]), like(xs[k], problem.operator.model))
    return found


def why_not_converged(
    status: str,
    n_iter: int,
    gap: float,
    method: str,
    options: Options,
    x: Array,
    remedies: Remedies,
) -> str:
    """`x` is in the working precision."""
    if status == "stopped":
        cause = "the callback stopped it" if options.callback else "it was interrupted"
        remedy = remedies.stopped
    elif status == "max_time":
        cause, remedy = f"it reached max_time={options.max_time:g}", "Raise max_time"
    elif status == "max_iter":
        cause, remedy = f"it reached max_iter={options.max_iter}", "Raise max_iter or tol"
        remedy += "" if method == "auto" else ", or use method='auto'"
    elif options.stop == "step":
        cause = "its steps became tiny far from a stationary point (stalled)"
        remedy = "Use stop='stationarity', which does not depend on the units of x"
    else:
        cause = "its steps stopped making progress (stalled)"
        remedy = f"Raise tol, or {remedies.single if ops.is_single(x) else remedies.scales}"
    if options.given_lipschitz:
        remedy += f"; check that lipschitz={options.given_lipschitz:g} is not far too large"
    wanted = f" (tol={options.tol:g})" if options.stop == "stationarity" else ""
    return (
        f"The solve did not converge: {cause} after {n_iter} iterations, at stationarity "
        f"{gap:.1e}{wanted}. {remedy}."
    )
