"""Recovery from a known noise level: a search for the λ at which the residual meets it."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import checks, ops, restoring, to_numpy
from ..._errors import warn
from ..._losses import Squared
from ..._operators.convert import Source
from ..._penalties import Penalty
from ..._penalties.kinds.base import with_lam
from ..._problem import Evaluation
from ..._solvers.base import Search
from ..._solvers.continuation import starting_lam
from ..arguments.inputs import as_loss, as_penalty
from ..driving.run import Run
from ..job import Job, Table
from ..outcome import advice
from ..outcome.fits import Fits
from ..outcome.result import Result
from ..setup.posing import posed
from .path import first_lam, unpenalised_fit
from .solve import DEFAULTS

#: The search ends once the residual is within this share below the noise; or, where it jumps, once
#: the strengths on either side are this close.
_CLOSE = 1e-3
#: noise=0 means a residual of this share of the empty model's: in double precision, and in single.
_EXACT = {False: 1e-6, True: 1e-3}
#: λ falls at most by this factor in a step, and by the second once the residual hardly moves.
_STEP, _LEAP, _FLAT = 0.1, 0.01, 0.99
#: A residual whose cosine with every column is this many roundings can fall no further.
_ORTHOGONAL = {False: 1e-9, True: 1e-4}
#: While the residual is this many times too large, this stationarity will do.
_FAR, _LOOSE = 1.2, 0.05
#: With a larger cosine than this, the residual is not the least.
_SETTLED = 1e-2
#: A gradient errs by about so many roundings of the first. That limits the least λ.
_ROUNDINGS = 20
#: Each refinement may take as many iterations as the whole search before it, or this many.
_FEWEST_ITERATIONS = 200
#: The strength of a start is sought down to this share of the first.
_LEAST_SHARE = 1e-12
#: A search takes about so many solves, and at most so many.
_USUAL_SOLVES, _MOST_SOLVES = 10, 100


class _Trial(NamedTuple):
    lam: float
    residual: float
    fit: Fits
    at: Evaluation


def recover(A: Any, b: Any, penalty: Penalty, *, noise: float = 0.0, **as_solve: Any) -> Result:
    """The sparse fit with ``‖A x − b‖ ≤ noise``: `solve` at the largest λ found to meet that.

    The residual ends within 0.1% below ``noise``, unless a nonconvex penalty makes it jump there.

    Parameters
    ----------
    A, b, penalty
        As for `solve`. The penalty's own ``lam`` is ignored.
    noise : float, default 0
        With sample weights, the norm is weighted. Zero is basis pursuit: a residual of at most
        1e-6 of the empty model's, or 1e-3 in single precision, and then as small as it can get.
    **as_solve
        Keywords of `solve`. ``max_iter`` holds for each λ, and ``max_time`` for the whole search.
        The search begins at ``x0``, if there is one.

    Returns
    -------
    Result
        Its ``lam`` is the strength that was found. ``n_iter`` and ``seconds`` cover the search.

    Raises
    ------
    ValueError
        If no ``x`` can reach the noise level; the message gives the least residual.
    """
    fit = recover_quietly(A, b, penalty, noise, as_solve)
    if fit.trouble:
        warn(fit.trouble)
    return fit.result


@restoring()
def recover_quietly(
    A: Any,
    b: Any,
    penalty: Penalty,
    noise: float,
    keywords: dict[str, Any],
    remedies: advice.Remedies = advice.FOR_SOLVE,
) -> Fits:
    noise, penalty = checks.number("noise", noise), with_lam(as_penalty(penalty), 1.0)
    source, keywords = Source.of(A, b).in_memory_if_it_fits(), DEFAULTS | keywords
    if type(as_loss(keywords["loss"])) is not Squared:
        raise ValueError("noise bounds the length of the residual, so it needs loss='squared'.")
    with posed(source, b, penalty, keywords, remedies=remedies, strengths=_USUAL_SOLVES) as job:
        search = _Bisection(job.with_options(progress=False), noise)
        found = search.run()
    counts = search.products
    return found.changed(
        n_iters=np.array([search.iterations]),
        n_products=np.array([None if None in counts else sum(counts)], object),
        seconds=np.array([job.clock.seconds]),
    )


class _Bisection:
    """`above` is the trial with the least λ whose residual is too large, and `below` the next."""

    def __init__(self, job: Job, noise: float) -> None:
        self.job, self.iterations, self.is_single = job, 0, ops.is_single(job.zero.x)
        self.goal = noise or _EXACT[self.is_single] * math.sqrt(2 * job.zero.loss)
        self.is_exact = not noise
        self.products: list[Any] = []
        self.is_convex = not job.problem.penalty.is_concave

    def run(self) -> Fits:
        start = unpenalised_fit(self.job)
        first = above = before = last = self._try(first_lam(self.job, start), start)
        if first.residual <= self.goal:
            return first.fit
        below, guess = None, self._from_x0(first)
        for _ in range(_MOST_SOLVES):
            lam = _interpolated(before, last, (1 - _CLOSE / 2) * self.goal)
            if below is None:
                if self._largest_threshold(above) < _ORTHOGONAL[self.is_single] * above.residual:
                    break
                is_flat = last is not before and last.residual > _FLAT * before.residual
                lam = max(lam, (_LEAP if is_flat else _STEP) * above.lam)
            elif not below.lam < lam < above.lam or self._miss(last) > 0.5 * self._miss(before):
                lam = math.sqrt(above.lam * below.lam)
            # A nonconvex solve starts from the larger λ, to find the minima that a path would.
            before, last = last, guess or self._try(lam, (last if self.is_convex else above).at)
            guess = None
            if last.fit.statuses[0] in ("max_time", "stopped"):
                return last.fit
            above, below = (above, last) if last.residual <= self.goal else (last, below)
            if below is not None:
                has_jumped = above.lam <= (1 + _CLOSE) * below.lam
                if self.is_exact or has_jumped or self._miss(below) <= _CLOSE:
                    break
        if below is None:
            raise ValueError(self._why_not(above))
        return (self._refined(below, first.lam) if self.is_exact else below).fit

    def _from_x0(self, first: _Trial) -> _Trial | None:
        """At the strength for which the caller's start is nearest to stationary."""
        start = self.job.given_start(self.job.inputs.x0)
        if start is None or not 0 < (lam := self._strength_at(start, first.lam)) < first.lam:
            return None
        # A start that fits exactly suits any small λ, but rounding allows no convergence there.
        lam = max(lam, min(self._least_lam(first.lam), _STEP * first.lam))
        return self._solve(lam, start, self.job.options.tol, is_given=True)

    def _least_lam(self, first_lam: float) -> float:
        rounding = ops.epsilon(self.job.zero.x.dtype)
        return _ROUNDINGS * rounding / max(self.job.options.tol, rounding) * first_lam

    def _strength_at(self, at: Evaluation, most: float) -> float:
        """The least that holds the zeros, and whose slopes on the nonzeros balance the gradient."""
        if not self.job.problem.is_sparse:
            return self.job.problem.first_lam(at.gradient)
        problem, x, gradient = self.job.problem, to_numpy(at.x), to_numpy(at.gradient)
        penalty, low, high = problem.penalty.like(x), math.log(_LEAST_SHARE * most), math.log(most)
        while high - low > _CLOSE / 10:
            middle = 0.5 * (low + high)
            slopes = gradient + penalty.at(math.exp(middle)).gradient(x)
            is_enough = np.vdot(ops.phase(x), np.where(x != 0, slopes, 0)).real >= 0
            low, high = (low, middle) if is_enough else (middle, high)
        return max(math.exp(high), (1 - _CLOSE) * starting_lam(problem, at))

    def _refined(self, found: _Trial, first_lam: float) -> _Trial:
        """The error is in proportion to λ, so lower that for as long as rounding lets it be."""
        options, least = self.job.options, self._least_lam(first_lam)
        budget = min(options.max_iter, max(self.iterations, _FEWEST_ITERATIONS))
        while options.stop == "stationarity" and found.lam > 2 * least and found.fit.converged[0]:
            lam = max(least, _LEAP * found.lam)
            trial = self._solve(lam, found.at, options.tol, is_given=True, max_iter=budget)
            if not (trial.fit.converged[0] and trial.residual < _FLAT * found.residual):
                break
            found = trial
        return found

    def _largest_threshold(self, trial: _Trial) -> float:
        """Of any column, for each unit of its length. Where none is known, the gradient serves."""
        problem = self.job.problem.at(trial.lam)
        lengths, thresholds = to_numpy(problem.design.lengths), to_numpy(problem.penalty.thresholds)
        thresholds = thresholds if thresholds.any() else abs(to_numpy(trial.at.gradient))
        per_length = thresholds / np.where(lengths > 0, lengths, np.inf)
        return float(np.max(per_length, where=np.isfinite(per_length), initial=0.0))

    def _why_not(self, last: _Trial) -> str:
        problem, options, penalty = self.job.problem, self.job.options, self.job.inputs.penalty
        goal, least = f"{self.goal:.6g}", f"{last.residual:.6g}"
        limits = {
            "bounds": options.bounds is not None,
            "positive=True": getattr(penalty, "positive", False),
            "the infinite weights": getattr(penalty, "_excludes", False),
        }
        in_use = " and ".join(name for name, is_used in limits.items() if is_used)
        gradient = to_numpy(problem.evaluate(last.at.x).gradient)
        cosine = (
            abs(gradient) / ops.nonzero_or_one(to_numpy(problem.design.lengths))
        ).max() / last.residual
        is_short = cosine > _SETTLED and not (in_use or options.ridge)
        if last.fit.statuses[0] == "max_iter" or is_short:
            cause = last.fit.causes[0] or "Lower tol."
            return f"The search got the residual down to {least}, and not to {goal}. {cause}"
        if options.ridge:
            return (
                f"With ridge={options.ridge:g} the residual falls only to about {least}, and not "
                f"to {goal}. Lower ridge, or raise noise above that."
            )
        return (
            f"No x brings the residual down to {goal}: the least is about {least}. "
            f"Raise noise above that{f', or do without {in_use}' if in_use else ''}."
        )

    def _miss(self, trial: _Trial) -> float:
        return abs(trial.residual / self.goal - 1)

    def _try(self, lam: float, start: Evaluation) -> _Trial:
        """A solve whose residual is far too large only leads to the next, and may be loose."""
        options = self.job.options
        if options.stop == "stationarity" and math.sqrt(2 * start.loss) > _FAR * self.goal:
            loose = self._solve(lam, start, max(_LOOSE, options.tol))
            if loose.residual > _FAR * self.goal:
                return loose
            start = loose.at
        return self._solve(lam, start, options.tol)

    def _solve(
        self, lam: float, start: Evaluation, tol: float, is_given: bool = False, **limits: int
    ) -> _Trial:
        search = Search.NONE if is_given else self.job.search()
        run = Run(self.job.with_options(tol=tol, **limits), Table.one(start, is_given, lam, search))
        fit = run.fits()
        self.iterations += int(fit.n_iters[0])
        self.products.append(fit.n_products[0])
        return _Trial(lam, math.sqrt(2 * fit.losses[0]), fit, run.end)


def _interpolated(one: _Trial, other: _Trial, aim: float) -> float:
    """Where the residual meets `aim`, if it is a power of λ; zero if it does not move with λ."""
    if not (one.residual > 0 and other.residual > 0):
        return 0.0
    power = 1.0
    if one.lam != other.lam:
        power = math.log(one.residual / other.residual) / math.log(one.lam / other.lam)
    if not power > 0:
        return 0.0
    return other.lam * math.exp(min(math.log(aim / other.residual) / power, -math.log(_LEAP)))
