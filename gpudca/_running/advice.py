"""The causes and remedies that go with a result which is not to be trusted as it is."""

from typing import NamedTuple

from .._arrays import ops
from .._arrays.ops import Array
from .._losses import Logistic
from .._problem.points import Evaluation
from .._problem.problem import Problem
from .options import Options
from .result import Result

#: A penalty is taken as bounded if it grows by no more than _LEVEL between these multiples of x.
_FAR_OUT, _LEVEL = (1e4, 1e6), 1.01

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


def is_separated(problem: Problem, at: Evaluation) -> bool:
    """Whether the logistic objective keeps falling as the point is scaled up."""
    data, penalty, xp = problem.data, problem.penalty, ops.namespace(at.z)
    if not (isinstance(data.loss, Logistic) and data.is_entrywise) or (
        penalty.ridge and ops.count(at.x != 0)
    ):
        return False
    if ops.count(penalty.feasible(_FAR_OUT[0] * at.x) != _FAR_OUT[0] * at.x):
        return False
    right = ((at.z > 0) & (data.target == 1)) | ((at.z < 0) & (data.target == 0))
    wrong = ops.times(ops.cast(~right, at.z.dtype), data.weights)
    far, farther = (penalty.value(factor * at.x) for factor in _FAR_OUT)
    errors, far, farther = data.read([xp.sum(wrong)], [far, farther])
    return errors == 0 and farther <= _LEVEL * far


def why_not_converged(result: Result, options: Options, x: Array, remedies: Remedies) -> str:
    """`x` is in the working precision."""
    if result.status == "stopped":
        cause = "the callback stopped it" if options.callback else "it was interrupted"
        remedy = remedies.stopped
    elif result.status == "max_time":
        cause, remedy = f"it reached max_time={options.max_time:g}", "Raise max_time"
    elif result.status == "max_iter":
        cause, remedy = f"it reached max_iter={options.max_iter}", "Raise max_iter or tol"
        remedy += "" if result.method == "auto" else ", or use method='auto'"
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
        f"The solve did not converge: {cause} after {result.n_iter} iterations, at stationarity "
        f"{result.stationarity:.1e}{wanted}. {remedy}."
    )
