"""The causes and remedies that go with a result which is not to be trusted as it is."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array, ops, to_numpy
from ..._problem import Problem
from ..arguments.inputs import Options

_MOST_NAMES = 6


class Remedies(NamedTuple):
    """In terms of the arguments that the caller has."""

    stopped: str
    single: str  #: for too little precision
    scales: str  #: for columns in very different units
    weights: str = "weights"
    l1: str = "an unbounded penalty such as L1"
    #: Of the columns, if they have any.
    names: Sequence[Any] | None = None


FOR_SOLVE = Remedies("Pass the result as x0 to go on", "use dtype='float64'", "rescale the columns")


def no_minimiser(problem: Problem[Any], variables: np.ndarray, remedies: Remedies) -> str:
    """`variables` are those of a direction in which the loss only falls; see `separation.py`."""
    opening = "The objective has no finite minimiser (separation): the loss keeps falling as"
    if not len(variables):
        return (
            f"{opening} an intercept grows, so its size is arbitrary. The target has one outcome "
            "only, or lacks one; give rows of each."
        )
    features = np.unique(variables % (problem.operator.shape[1] // problem.data.outputs)).tolist()
    names = features if remedies.names is None else [remedies.names[j] for j in features]
    listed = ", ".join(map(repr, names[:_MOST_NAMES]))
    listed += f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
    thresholds = np.broadcast_to(to_numpy(problem.penalty.thresholds), problem.operator.shape[1])
    remedy = f"raise the penalty's strength, or use {remedies.l1}"
    if getattr(problem.penalty.penalty, "lam", None) == 0:
        remedy = "or give the penalty a positive strength"
    elif hasattr(problem.penalty, "weights") and not thresholds[variables].all():
        remedy = f"or give the unpenalised ones positive {remedies.weights}"
    subject = "coefficient of column" if len(names) == 1 else "coefficients of columns"
    return (
        f"{opening} the {subject} {listed} {'grows' if len(names) == 1 else 'grow'}, and the "
        "penalty does not grow with that, so the size is arbitrary. Add a ridge term, "
        f"leave such columns out, {remedy}."
    )


def why_not_converged(
    status: str,
    n_iter: int,
    kkt: float,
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
        if not options.method._chooses_route and options.stop != "step":
            remedy += ", or use method='auto'"
    elif options.stop == "step":
        cause = "its steps became tiny far from a stationary point (stalled)"
        remedy = "Use stop='stationarity', which does not depend on the units of x"
    else:
        cause = "its steps stopped making progress (stalled)"
        other = remedies.single if ops.is_single(x) else remedies.scales
        remedy = f"Raise tol, or {other}" if other else "Raise tol"
    if options.given_lipschitz:
        remedy += f"; check that lipschitz={options.given_lipschitz:g} is not far too large"
    wanted = f" (tol={options.tol:g})" if options.stop == "stationarity" else ""
    return (
        f"The solve did not converge: {cause} after {n_iter} iterations, at stationarity "
        f"{kkt:.1e}{wanted}. {remedy}."
    )
