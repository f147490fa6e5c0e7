"""Regularisation paths."""

import dataclasses
from typing import Any

import numpy as np

from ... import _plots
from ..._arrays import Array, checks, like, ops, restoring, to_numpy, working_on
from ..._errors import warn
from ..._losses.likelihood import CoupledLoss
from ..._operators.ranks import Ranks
from ..._penalties import Penalty
from ..._penalties.kinds.base import with_lam
from ..._problem import Evaluation, Problem, SparseProblem, gradient_scale
from ..._solvers import Auto
from ..arguments.inputs import as_loss, as_penalty
from ..driving.driver import drive
from ..driving.run import Run
from ..job import Ending, Job, Table
from ..outcome import criteria
from ..outcome.fits import Fits, HoldsResults, ResultsOnDemand
from ..outcome.result import Result
from ..setup.posing import posed
from .solve import DEFAULTS

#: The unpenalised features decide where the grid starts, so they are fitted nearly to rounding.
_FREE_TOL_POWER, _FREE_MAX_ITER = 0.6, 2000
#: A strength at which nothing that is penalised leaves zero.
_PROHIBITIVE = 1e30


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Path(HoldsResults):
    """The outcome of `solve_path`.

    Attributes
    ----------
    lams : ndarray of shape (n_lams,)
        The strengths: in the order given, or falling.
    xs : array of shape (n_lams, n), or (n_lams, k, n) for ``k`` outputs
        The coefficients, in the library and on the device of the caller's ``A``.
    results : tuple of Result
        One per strength, each with its own status, intercept and seconds.
    """

    lams: np.ndarray
    xs: Array
    results: ResultsOnDemand = ResultsOnDemand()  # noqa: RUF009
    _deviances: np.ndarray  # type: ignore[misc]
    _observations: float  # type: ignore[misc]
    #: The fields of `criteria.Sizes`, if they are not the counts of nonzeros in `xs`.
    _counted: Any = None

    def _flat(self) -> np.ndarray:
        return to_numpy(self.xs).reshape(len(self.lams), -1)

    def criterion(self, name: str = "bic", *, gamma: float = 0.5) -> np.ndarray:
        """An information criterion at each strength; lower is better.

        With ``k`` nonzeros of ``n`` and sample size ``m``, it is ``D + 2k`` ("aic"),
        ``D + k log m`` ("bic") or ``D + k log m + 2 gamma log C(n, k)`` ("ebic"). "ebicc" is the
        last with all but ``D`` multiplied by ``m/(m − k − 1)``. ``D`` is ``m log(2 loss/m)`` for
        the squared and Huber losses, and twice the loss for the others.

        With groups, ``C`` counts groups. In ``k``, a group then has one for its length, and its
        other coefficients count by the share of their size that the penalty has left them.

        Sample weights that average at least one are counts, and ``m`` is their sum. Smaller ones,
        such as ``1/m``, are first scaled to average one, so ``m`` is the number of rows. Rows of
        zero weight do not count. In least squares without an intercept, nor do rows that are zero
        in both ``A`` and ``b``, as a sampling mask leaves them.
        """
        return criteria.values(name, self._deviances, self._sizes(), self._observations, gamma)

    def _sizes(self) -> criteria.Sizes:
        if self._counted is None:
            return criteria.Sizes.by_count(self._flat())
        return criteria.Sizes._make(self._counted)

    def select(self, criterion: str = "bic", *, gamma: float = 0.5) -> Result:
        """The result with the lowest `criterion`. It warns if that seems to have fitted the noise.

        With more columns than rows, use "ebicc".
        """
        given = (criterion, self._deviances, self._sizes(), self._observations, gamma)
        if doubt := criteria.doubt(*given):
            warn(doubt, UserWarning)
        return self.results[int(criteria.values(*given).argmin())]

    def __repr__(self) -> str:
        converged = sum(result.converged for result in self.results)
        return (
            f"Path({len(self.lams)} lams from {self.lams[0]:.3g} to {self.lams[-1]:.3g}, "
            f"{converged} converged, {sum(result.seconds for result in self.results):.3g} s)"
        )

    def plot(self, ax: Any = None, *, names: Any = None) -> Any:
        """Draw each coefficient against λ, labelled by `names`; return the axes."""
        return _plots.plot_path(self.lams, self._flat(), ax, names)


def solve_path(
    A: Any,
    b: Any,
    penalty: Penalty,
    *,
    lams: Any = None,
    n_lams: int = 50,
    min_ratio: float = 0.01,
    joint: bool = False,
    max_nonzeros: int | None = None,
    **as_solve: Any,
) -> Path:
    """Solve at many strengths λ, from the largest down, each starting from the last answer.

    Parameters
    ----------
    A, b, penalty
        As for `solve`. The penalty's own ``lam`` is ignored.
    lams : array of shape (n_lams,), optional
        By default a geometric grid that starts at the smallest λ for which zero is stationary in
        every penalised coefficient. ℓ1−ℓ2 and trimmed ℓ1 have their free nonzeros there already.
        That grid ends, with a warning, at the first fit that has no finite minimiser.
    n_lams : int
    min_ratio : float
        The last λ of the default grid, relative to the first.
    joint : bool, default False
        As for `solve_many`: ``b`` has shape ``(m, k)``, and its columns share one support.
        ``loss="multinomial"`` takes such a ``b`` with or without it.
    max_nonzeros : int, optional
        The path ends before the first fit, from the largest λ down, that has more.
    **as_solve
        Keywords of `solve`. ``max_iter`` holds for each λ, and ``max_time`` for the whole path.

    Returns
    -------
    Path
    """
    return path_on(Ranks(), A, b, penalty, lams, n_lams, min_ratio, joint, max_nonzeros, as_solve)


@restoring()
def path_on(
    ranks: Ranks,
    A: Any,
    b: Any,
    penalty: Penalty,
    lams: Any,
    n_lams: int,
    min_ratio: float,
    joint: bool,
    max_nonzeros: int | None,
    keywords: dict[str, Any],
) -> Path:
    with ranks.together():
        grid = None if lams is None else checked_grid("lams", lams)
        n_lams = checks.integer("n_lams", n_lams, minimum=1) if grid is None else len(grid)
        min_ratio, keywords = checked_ratio("min_ratio", min_ratio), DEFAULTS | keywords
        with_lam(as_penalty(penalty), 1.0)  # refuse a penalty with no strength before any work
        ending = Ending.checked(max_nonzeros, at_separation=grid is None)
        is_coupled = isinstance(as_loss(keywords["loss"]), CoupledLoss)
        has_outputs = checks.flag("joint", joint) or is_coupled
    ranks.require_same({"lams": grid, "n_lams": n_lams, "min_ratio": min_ratio})
    ranks.require_same({"max_nonzeros": max_nonzeros})
    outputs = joint if has_outputs else None
    with posed(A, b, penalty, keywords, ranks=ranks, joint=outputs, strengths=n_lams) as job:
        start = unpenalised_fit(job)
        if grid is None:
            grid = first_lam(job, start) * np.geomspace(1, min_ratio, n_lams)
        fits = trace(job, start, grid, ending)
        path = path_of(job, fits)
    if ranks.leads and (trouble := fits.summary("values of lam")):
        early = f"The path ends after {len(fits)} of its {n_lams} strengths. "
        warn(early + trouble if len(fits) < n_lams and fits.separations[-1] else trouble)
    return path


def trace(job: Job, start: Evaluation, grid: np.ndarray, ending: Ending) -> Fits:
    """From the `unpenalised_fit` along a checked grid, with no warning."""
    order = np.argsort(-grid, kind="stable")
    (fits,) = drive([job], [Table("path", grid[order], start, ending=ending)])
    if (np.diff(order) < 0).any():
        with working_on(job.home):
            return fits.rows(np.argsort(order[: len(fits)]))
    return fits


def path_of(job: Job, fits: Fits) -> Path:
    problem, data, lams = job.problem, job.problem.data, fits.lams.astype(np.float64)
    (rows, total_weight), sizes = _measured_rows(problem), None
    observations = max(total_weight, rows)
    deviances = data.loss._deviance(fits.losses / total_weight * observations, observations)
    if getattr(problem.penalty, "has_groups", False) or job.ranks.splits_columns:
        sizes = criteria.sizes_of(problem, lams, to_numpy(fits.xs).reshape(len(fits), -1))
    return Path(lams, fits.xs, fits, deviances, observations, sizes)


def _measured_rows(problem: Problem[Any]) -> list[float]:
    """Their number and their weight. A row that a mask has zeroed in A and b is no measurement."""
    data, operator = problem.data, problem.operator
    weights = np.ones(data.target.shape[0]) if data.weights is None else to_numpy(data.weights)
    is_zero = np.zeros(1, bool)
    if data.quadratic and problem.design.means is None:
        is_zero = (to_numpy(data.target) == 0) & (weights > 0)
    if data.read([is_zero.sum()])[0]:
        probe = like(np.random.default_rng(0).standard_normal(operator.shape[1]), operator.model)
        is_zero &= to_numpy(operator.matvec(probe)) == 0
    lost = weights * is_zero
    rows, lost_weight = data.read([np.count_nonzero(weights - lost), lost.sum(dtype=float)])
    return [rows, data.total_weight - lost_weight] if rows else [1.0, data.total_weight]


def checked_grid(name: str, lams: Any) -> np.ndarray:
    given = to_numpy(checks.real(name, checks.vector(name, lams)))
    return np.asarray(checks.nonnegative(name, np.array(given, dtype=np.float64)))


def checked_ratio(name: str, ratio: Any) -> float:
    if checks.number(name, ratio, above=0) >= 1:
        raise ValueError(f"{name} must lie between 0 and 1, got {ratio!r}; try 0.01.")
    return float(ratio)


def unpenalised_fit(job: Job) -> Evaluation:
    """The best point whose penalised coefficients are all zero."""
    problem, zero = job.problem, job.zero
    if job.ranks.splits_columns:  # a process may have none, so all keep their others
        if not problem.largest(float(problem.penalty.at(1.0).has_unpenalised)):
            return zero
        held = problem.with_penalty(problem.penalty.at(1.0).as_l1().at(_PROHIBITIVE))
        return _fit_closely(job, held, zero)
    if not problem.is_sparse or problem.penalty.weights is None:
        return zero
    unit = problem.penalty.at(1.0)
    if not (free := ops.indices((unit.thresholds == 0) & (unit.ridges == unit.ridge))).shape[0]:
        return zero
    sub = problem.restricted(free, problem.operator.columns(free))
    sub = dataclasses.replace(
        sub, gradient_scale=gradient_scale(sub.squares, sub.part(zero.gradient))
    )
    at = _fit_closely(job, sub.at(0.0), sub.evaluate(sub.part(zero.x)))
    return problem.evaluate(sub.embedded(at.x), at.intercept)


def _fit_closely(job: Job, problem: SparseProblem, start: Evaluation) -> Evaluation:
    """By the default method, and unseen by the caller."""
    inner = job.for_problem(problem).with_options(
        method=Auto(),
        stop="stationarity",
        tol=ops.epsilon(start.x.dtype) ** _FREE_TOL_POWER,
        max_iter=_FREE_MAX_ITER,
        callback=None,
        history=False,
    )
    return Run(inner, Table.one(start)).end


def first_lam(job: Job, start: Evaluation) -> float:
    """Of the default grid."""
    problem = job.problem
    if job.options.l1_ratio == 0:
        raise ValueError(
            "With l1_ratio=0 no strength gives the empty model, so there is no default grid; pass "
            "the strengths yourself."
        )
    # The margin keeps the first point at zero through rounding. With nothing to fit, any λ does.
    margin = 1 + 16 * ops.epsilon(start.x.dtype)
    lam = problem.first_lam(start.gradient)
    if not (lam or problem.is_sparse) and ops.max_abs(start.gradient):
        raise ValueError(
            f"No lam of {type(problem.penalty.penalty).__name__} holds x at zero, as its prox does "
            "not depend on lam. So there is no default grid, and no search for a noise level; "
            "choose the strengths yourself, with solve or solve_path."
        )
    return margin * lam or 1.0
