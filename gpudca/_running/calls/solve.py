"""The entry points for one problem."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._arrays import Array, checks, like, restoring, working_on
from ..._errors import warn
from ..._losses import Loss
from ..._operators import spectral
from ..._operators.convert import Source, require_finite
from ..._operators.ranks import Ranks
from ..._penalties import Penalty
from ..._solvers import Method
from ..driving.driver import drive
from ..driving.run import Iterate
from ..job import Job, Table
from ..outcome import advice
from ..outcome.fits import Fits
from ..outcome.result import Result
from ..setup.posing import posed


def solve(
    A: Any,
    b: Any,
    penalty: Penalty,
    *,
    method: str | Method = "auto",
    loss: str | Loss = "squared",
    device: str | None = None,
    backend: str | None = None,
    dtype: Any = None,
    kernels: str = "auto",
    x0: Array | None = None,
    fit_intercept: bool = False,
    sample_weight: Array | None = None,
    offset: Array | None = None,
    bounds: tuple[Any, Any] | None = None,
    ridge: float = 0.0,
    l1_ratio: float = 1.0,
    stop: str = "stationarity",
    tol: float | None = None,
    max_iter: int | None = None,
    max_time: float | None = None,
    lipschitz: str | float = "power",
    callback: Callable[[Iterate], object] | None = None,
    history: bool = False,
    progress: bool | None = None,
) -> Result:
    """Find a stationary point of ``Σᵢ wᵢ ℓ((A x)ᵢ + c, bᵢ) + (ridge/2)‖x‖² + P(x)``.

    Parameters
    ----------
    A : matrix of shape (m, n)
        Dense or sparse, from NumPy, SciPy, CuPy or torch; or an operator with ``shape``,
        ``matvec`` and ``rmatvec``. It is never changed. A large array of a narrow type, a memory
        map or a dataset of h5py or zarr is read in blocks.
    b : array of shape (m,)
        Or in the shape of an operator's own output, such as PyLops's ``dimsd``.
    penalty : Penalty
        For example ``L1MinusL2(5e-4)``.
    method : {"auto", "pdcae", "pdca", "gist"}, PDCAe, PDCA, GIST or Method
    loss : {"squared", "logistic", "huber", "poisson", "cox"} or Loss
        A sum over the rows, not a mean: "squared" is ``½‖A x − b‖²``.
        "logistic" takes labels, or proportions with their counts as ``sample_weight``.
        "cox" is minus the log partial likelihood, with Efron's ties; ``b`` is as for `DCCox`.
    device : {None, "cpu", "cuda", "cuda:1", ..., "auto"}
        None is where ``A`` lives; "auto" is a GPU if one works and is modelled to be faster.
    backend : {None, "numpy", "cupy", "torch"}
        None is ``A``'s library if it can reach the device, else one that can.
    dtype : {None, "float32", "float64"}
        The working precision. None is float32 for float32 data, else float64.
    kernels : {"auto", "fused", "portable"}
        "fused" is an error where they are unavailable.
    x0 : array of shape (n,), optional
        The start; zero by default. It, the bounds and the penalty's weights may also have the
        shape of an operator's own argument, such as PyLops's ``dims``.
    fit_intercept : bool
        Fit an unpenalised intercept ``c``.
    sample_weight : array of shape (m,), optional
        The non-negative ``wᵢ``. A row of zero weight has no effect, whatever it holds.
    offset : array of shape (m,), optional
        Added to the predictor, such as the logarithm of a Poisson exposure.
    bounds : (low, high), optional
        Limits on ``x``, with ``low ≤ 0 ≤ high``: numbers, None for no limit, or of shape (n,).
    ridge : float
    l1_ratio : float in [0, 1]
        An elastic net: ``P`` is taken at ``lam·l1_ratio``, and ``½·lam·(1 − l1_ratio)·Σ wⱼxⱼ²`` is
        added, with the penalty's weights ``wⱼ``.
    stop : {"stationarity", "step"}
        The largest violation of the first-order conditions, relative to the penalty's threshold;
        or the paper's ``‖x⁺ − x‖/max(1, ‖x⁺‖)``, with which "auto" runs pDCAe.
    tol : float, optional
        1e-3 for "stationarity" and 1e-5 for "step".
    max_iter : int, optional
        20000, or 5000 for pDCA under the paper's rule.
    max_time : float, optional
        Seconds from the start of the call.
    lipschitz : {"power", "lanczos"} or float
        How pDCAe and pDCA find the Lipschitz constant of the loss's gradient, or its value.
    callback : callable, optional
        Called after each iteration with an object that has ``n_iter``, ``seconds``, ``x``,
        ``objective`` and ``stationarity``. Return True to stop.
    history : bool
        Record every iterate's objective and stationarity, at two more products each.
    progress : bool, optional
        None shows a bar on long work in a terminal.

    Returns
    -------
    Result

    Raises
    ------
    ValueError, TypeError
        For a bad argument, before any iteration.
    DeviceError
        If the device cannot be used. A problem that is too small to gain from a GPU is solved on
        the host, and ``Result.route`` then says so.

    Warns
    -----
    ConvergenceWarning
        If the result has not converged, or the objective has no finite minimiser.
    """
    keywords = {name: value for name, value in locals().items() if name in DEFAULTS}
    fit = solve_quietly(A, b, penalty, keywords)
    if fit.trouble:
        warn(fit.trouble)
    return fit.result


DEFAULTS: dict[str, Any] = dict(solve.__kwdefaults__ or {})


@restoring()
def solve_quietly(
    A: Any,
    b: Any,
    penalty: Penalty,
    keywords: dict[str, Any],
    ranks: Ranks | None = None,
    remedies: advice.Remedies = advice.FOR_SOLVE,
) -> Fits:
    """`solve`, leaving any warning to the caller."""
    with posed(A, b, penalty, DEFAULTS | keywords, ranks=ranks, remedies=remedies) as job:
        return solve_one(job)


def solve_one(job: Job) -> Fits:
    (fits,) = drive([job], [Table.one(job.zero)])
    return fits.changed(seconds=np.array(job.problem.read(job.clock.seconds)))


@restoring()
def stationarity(A: Any, b: Any, penalty: Penalty, x: Array, **as_solve: Any) -> float:
    """The number that decides ``converged``, for an ``x`` from any solver.

    Parameters
    ----------
    A, b, penalty
        As for `solve`.
    x : array of shape (n,)
        An intercept is taken at its best for this ``x``.
    **as_solve
        Keywords of `solve`.

    Returns
    -------
    float
        The largest violation of the first-order conditions, relative to the penalty's threshold.
        It is infinite outside the constraints. An entry counts as zero only if it is exactly so.
    """
    if "x0" in as_solve:
        raise TypeError("stationarity measures x, and takes no x0; leave it out.")
    A = dataclasses.replace(Source.of(A, b), prepared=None)  # not in a prepared dtype
    keywords = {"x0": checks.as_array("x", x), "dtype": None, "kernels": "portable"}
    with posed(A, b, penalty, DEFAULTS | as_solve | keywords) as job:
        problem = job.problem
        return problem.checked_stationarity(problem.evaluate(like(job.inputs.x0, job.zero.x)))


def squared_spectral_norm(
    A: Any, *, method: str = "power", tol: float = 1e-6, seed: int = 0
) -> float:
    """Estimate ``λ_max(AᴴA)`` from products with ``A``; no Gram matrix is formed.

    Parameters
    ----------
    A : matrix of shape (m, n)
        Anything that `solve` takes. The work is done where it lives.
    method : {"power", "lanczos"}
        Lanczos needs far fewer products for the same accuracy.
    tol : float
        Stop when a step raises the estimate by less than this, relatively. The error is larger.
    seed : int
        Of the random start.

    Returns
    -------
    float
        An estimate from below: add a margin before using it as a Lipschitz constant.
    """
    checks.choice("method", method, spectral.METHODS)
    tol, seed = checks.number("tol", tol), checks.integer("seed", seed)
    source = Source.of(A)
    source = source.stacked() if getattr(source.data, "has_real_unknowns", False) else source
    dtype = source.dtype()
    with working_on(source.home, source.size(dtype, source.home)):
        operator = source.operator(source.home, dtype)
        require_finite(operator, operator.square_sums(None, None))
        return spectral.squared_norm(operator, method, tol, seed)
