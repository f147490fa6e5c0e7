"""The entry point for any smooth function."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

from ..._arrays import Array, Place, checks, ops, restoring, to_numpy, working_on
from ..._arrays.place import choose_place
from ..._errors import warn
from ..._operators.ranks import Ranks
from ..._penalties import Penalty, Thresholded
from ..._penalties.regularisers.binding import bind
from ..._penalties.regularisers.bounded import checked_bounds
from ..._penalties.regularisers.general import Regulariser
from ..._problem.function import FunctionProblem, SmoothFunction
from ..._solvers import Method
from ..._solvers.base import Kernels
from ..arguments.inputs import Options, as_penalty
from ..arguments.user_function import UserFunction, check_gradient
from ..driving.driver import drive
from ..job import Clock, Job, Table
from ..outcome.advice import Remedies
from ..outcome.check import Check
from ..outcome.result import Result
from .solve import DEFAULTS

#: The keywords of `solve` that describe a loss of A x.
_OF_A_LOSS = ("loss", "fit_intercept", "sample_weight", "offset")
_REMEDIES = Remedies(
    "Pass the result as x0 to go on", "give x0 in float64", "rescale the variables"
)


@restoring()
def minimize(
    fun: Callable[[Any], Any],
    x0: Array,
    penalty: Penalty,
    *,
    jac: bool | Callable[[Any], Any] | None = None,
    method: str | Method = "auto",
    lipschitz: float | None = None,
    **as_solve: Any,
) -> Result:
    """Find a stationary point of ``fun(x) + P(x)``, for any smooth ``fun``.

    Parameters
    ----------
    fun : callable
        It takes an array like ``x0`` and returns a real number, or ``inf`` outside its domain.
    x0 : array of any shape
        The start, inside the domain. Its library, device and precision are those of the solve.
        From zero, the default method lowers λ in stages.
    penalty : Penalty
        Its weights have the shape of ``x0``.
    jac : True, callable or None
        True if ``fun`` returns ``(value, gradient)``, or a function that returns the gradient.
        None takes it from torch's autograd, for a tensor ``x0``. For a complex ``x`` it is
        ``∂f/∂Re x + i ∂f/∂Im x``, as in torch, which is the conjugate of JAX's.
    method : {"auto", "pdcae", "pdca", "gist"} or Method
        "auto" is GIST if the penalty has an exact prox, and else pDCAe. The theory of pDCAe needs
        a convex ``fun``.
    lipschitz : float, optional
        Of the gradient. Without it, the steps are found by backtracking.
    **as_solve
        Keywords of `solve`, other than those of the loss. Bounds may have the shape of ``x0``.
        With ``device``, ``backend`` or ``dtype``, ``fun`` gets its argument there.

    Returns
    -------
    Result
        Its ``x`` is like ``x0``, and ``n_products`` counts the calls of ``fun``.

    Raises
    ------
    ValueError
        If ``x0`` is outside the domain, or the gradient disagrees with differences of ``fun``.

    Warns
    -----
    ConvergenceWarning
        If the result has not converged.
    """
    started, penalty = time.perf_counter(), as_penalty(penalty)
    options = _options(penalty, method, lipschitz, as_solve)
    x0 = checks.as_array("x0", x0)
    home, shape = Place.of(x0), tuple(x0.shape)
    if not math.prod(shape):
        raise ValueError(f"x0 must have at least one entry, got shape {shape}.")
    # A function cannot be moved, so "auto" leaves it where its argument is.
    place = choose_place(
        home, None if options.device == "auto" else options.device, options.backend
    )
    function = UserFunction(fun, jac, shape, place)

    with working_on(place):
        x = checks.finite("x0", place.put(x0, _dtype(x0, options.dtype)))
        x = ops.namespace(x).reshape(x, (-1,))
        regulariser = _regulariser(penalty, options, x, shape)
        problem = _problem(function, regulariser.feasible(x), regulariser, options)
        f, kernels = problem.smooth, Kernels()
        start = problem.evaluate(f.first.x)
        job = Job(
            options=options,
            clock=Clock(started, options.max_time, Ranks()),
            place=place,
            kernels=kernels,
            problem=problem,
            zero=start,
            check=Check(problem, kernels, None, _REMEDIES),
            home=home,
            shape=shape,
        )
        is_by_hand = not function.is_by_autograd
        if is_by_hand:
            check_gradient(problem, f.first)
        (fits,) = drive([job], [Table.one(start, is_given=True)])
        if is_by_hand and math.isfinite(fits.objectives[0]) and not job.clock.halt():
            check_gradient(problem, job.evaluate(fits.xs[0, ...]).point)
        result = fits.result
    if fits.trouble:
        warn(fits.trouble)
    n_products = result.n_products + f.tally.take()
    return dataclasses.replace(result, n_products=n_products, seconds=job.clock.seconds)


def _options(penalty: Penalty, method: Any, lipschitz: Any, given: dict[str, Any]) -> Options:
    for name in given.keys() & _OF_A_LOSS:
        raise TypeError(f"minimize takes no {name}; make it a part of fun, or use solve.")
    if given.get("kernels") == "fused":
        raise ValueError(
            "There are no fused kernels for a function of your own; leave kernels out."
        )
    if lipschitz is not None:
        given = given | {"lipschitz": checks.number("lipschitz", lipschitz, above=0)}
    return Options.checked(penalty, DEFAULTS | given | {"method": method})


def _dtype(x0: Array, precision: str | None) -> str:
    is_single = precision == "float32" if precision else ops.is_single(x0)
    if ops.is_complex(x0):
        return "complex64" if is_single else "complex128"
    return "float32" if is_single else "float64"


def _regulariser(
    penalty: Penalty, options: Options, x: Array, shape: tuple[int, ...]
) -> Regulariser:
    if isinstance(penalty, Thresholded):
        if penalty._weights_shape not in ((), shape):
            raise ValueError(
                f"weights must have the shape of x0, {shape}; got {penalty._weights_shape}."
            )
        penalty._require_fit("x0", x.shape[0], ops.is_complex(x))
    bounds = options.bounds
    if isinstance(bounds, tuple | list):
        sides = (v if v is None else to_numpy(checks.as_array("bounds", v)) for v in bounds)
        bounds = [v.ravel() if v is not None and v.shape == shape else v for v in sides]
    bounds = None if bounds is None else checked_bounds(bounds, x.shape[0])
    return bind(penalty, options.ridge, 0 * x, bounds, l1_ratio=options.l1_ratio, shape=shape)


def _problem(function: UserFunction, x0: Array, penalty: Regulariser, options: Options) -> Any:
    given = options.lipschitz
    f = SmoothFunction(function, x0, None if isinstance(given, str) else given)
    if f.first.gradient is None:
        raise ValueError(
            "fun or its gradient is not finite at x0 (moved inside any bounds); start inside the "
            "domain of fun."
        )
    return FunctionProblem.from_start(f, penalty)
