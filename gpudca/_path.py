"""Regularisation paths."""

import dataclasses
import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from . import _advice
from ._arrays import checks, ops
from ._arrays.ops import Array
from ._arrays.place import to_numpy
from ._arrays.settings import working_on
from ._driver import Judge, drive
from ._errors import warn
from ._operators.shards import Shards
from ._penalties import L1, Penalty
from ._penalties.base import with_lam
from ._problem.problem import Evaluation
from ._progress import Progress
from ._result import Result
from ._session import Request, Session, Solved, open_session
from ._solve import DEFAULTS
from ._solvers import Auto
from ._solvers.base import Task


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Path:
    """The outcome of `solve_path`.

    Attributes
    ----------
    lams : ndarray of shape (n_lams,)
        The strengths: in the order given, or falling.
    xs : array of shape (n_lams, n)
        The coefficients, in the library and on the device of the caller's ``A``.
    results : tuple of Result
        One per strength, each with its own status, intercept and seconds.
    """

    lams: np.ndarray
    xs: Array
    results: tuple[Result, ...]
    _deviances: np.ndarray
    _observations: float

    def criterion(self, name: str = "bic", *, gamma: float = 0.5) -> np.ndarray:
        """An information criterion at each strength; lower is better.

        With ``k`` nonzeros of ``n`` and total sample weight ``m``, it is ``D + 2k`` ("aic"),
        ``D + k log m`` ("bic") or ``D + k log m + 2 gamma log C(n, k)`` ("ebic"). ``D`` is
        ``m log(2 loss/m)`` for the squared and Huber losses, and twice the loss for the others.
        """
        checks.choice("criterion", name, ("aic", "bic", "ebic"))
        gamma, n = checks.number("gamma", gamma), self.xs.shape[1]
        sizes = np.count_nonzero(to_numpy(self.xs), axis=1)
        price = 2 if name == "aic" else math.log(self._observations)
        subsets = [math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1) for k in sizes]
        extension = 2 * gamma * np.array(subsets) if name == "ebic" else 0
        return np.asarray(self._deviances + price * sizes + extension)

    def select(self, criterion: str = "bic", *, gamma: float = 0.5) -> Result:
        """The result with the lowest `criterion`."""
        return self.results[int(np.argmin(self.criterion(criterion, gamma=gamma)))]

    def __repr__(self) -> str:
        converged = sum(result.converged for result in self.results)
        return (
            f"Path({len(self.lams)} lams from {self.lams[0]:.3g} to {self.lams[-1]:.3g}, "
            f"{converged} converged, {sum(result.seconds for result in self.results):.3g} s)"
        )

    def plot(self, ax: Any = None, *, names: Any = None) -> Any:
        """Draw each coefficient against λ, labelled by `names`; return the axes."""
        from ._plots import plot_path

        return plot_path(self.lams, to_numpy(self.xs), ax, names)


def solve_path(
    A: Any,
    b: Any,
    penalty: Penalty,
    *,
    lams: Any = None,
    n_lams: int = 50,
    min_ratio: float = 0.01,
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
    n_lams : int
    min_ratio : float
        The last λ of the default grid, relative to the first.
    **as_solve
        Keywords of `solve`. ``max_iter`` holds for each λ, and ``max_time`` for the whole path.

    Returns
    -------
    Path
    """
    grid = None if lams is None else checked_grid("lams", lams)
    n_lams = checks.integer("n_lams", n_lams, minimum=1) if grid is None else len(grid)
    min_ratio = checked_ratio("min_ratio", min_ratio)
    path, solved = trace(A, b, penalty, grid, n_lams, min_ratio, as_solve)
    if trouble := summary(solved, "values of lam"):
        warn(trouble)
    return path


def trace(
    A: Any,
    b: Any,
    penalty: Penalty,
    grid: np.ndarray | None,
    n_lams: int,
    min_ratio: float,
    keywords: dict[str, Any],
) -> tuple[Path, list[Solved]]:
    """`solve_path` on a checked grid, leaving any warning to the caller."""
    request = Request.of(A, b, penalty, DEFAULTS | keywords, Shards())
    with_lam(request.penalty, 1.0)  # refuse a penalty with no strength before any work
    with open_session(request, n_lams) as session:
        start = unpenalised_fit(session)
        grid = default_grid(session, start, n_lams, min_ratio) if grid is None else grid
        order = np.argsort(-grid, kind="stable")
        found = dict(zip(order, walk(session, start, grid[order]), strict=True))
        solved, fit = [found[i] for i in range(n_lams)], session.problem.fit
    results = tuple(one.result for one in solved)
    with working_on(session.home):
        xs = ops.namespace(results[0].x).stack([result.x for result in results])
    deviances = np.array([fit.loss._deviance(one.loss, fit.total_weight) for one in solved])
    return Path(grid, xs, results, deviances, fit.total_weight), solved


def checked_grid(name: str, lams: Any) -> np.ndarray:
    given = to_numpy(checks.real(name, checks.vector(name, lams)))
    return np.asarray(checks.nonnegative(name, np.array(given, dtype=np.float64)))


def checked_ratio(name: str, ratio: Any) -> float:
    if checks.number(name, ratio, above=0) >= 1:
        raise ValueError(f"{name} must lie between 0 and 1, got {ratio!r}; try 0.01.")
    return float(ratio)


def unpenalised_fit(session: Session) -> Evaluation:
    """The best point whose penalised coefficients are all zero."""
    problem, penalty, x = session.problem, session.problem.builtin, session.zero.x
    if penalty is None or penalty.weights is None or not ops.count(penalty.weights == 0):
        return session.zero
    free = ops.indices(penalty.weights == 0)
    sub = problem.on(free, problem.operator.columns(free))
    zero = sub.evaluate(ops.take(x, free))
    sub = dataclasses.replace(
        sub, penalty=L1(0.0, positive=penalty.positive), zero=zero, inherited_scale=None
    )
    options = dataclasses.replace(
        session.options,
        method=Auto(),
        stop="stationarity",
        tol=ops.epsilon(x.dtype) ** 0.6,
        max_iter=2000,
        callback=None,
        history=False,
        progress=False,
    )
    task = Task(sub, session.kernels, zero, options.tol, session.lipschitz, False, {})
    at = drive(task, options, Judge(sub, None), session.export, session.started).verdict.at
    return problem.evaluate(ops.scatter(at.x, free, x.shape[0]), at.intercept)


def default_grid(session: Session, start: Evaluation, count: int, min_ratio: float) -> np.ndarray:
    penalty, xp = session.problem.builtin, ops.namespace(start.x)
    if penalty is None:
        raise ValueError(
            f"Only built-in penalties have a default grid, got "
            f"{type(session.problem.penalty).__name__}; pass the strengths yourself."
        )
    pull = penalty._magnitude(-start.gradient)
    unit = penalty._with(lam=1.0)._thresholds(start.x) + 0 * pull
    largest = float(xp.max(xp.where(unit > 0, pull / ops.nonzero_or_one(unit), 0 * pull)))
    # The margin keeps the first point at zero through rounding. With nothing to fit, any λ does.
    first = largest * (1 + 16 * ops.epsilon(start.x.dtype)) or 1.0
    return np.asarray(first * np.geomspace(1, min_ratio, count))


def walk(session: Session, start: Evaluation, lams: np.ndarray) -> Iterator[Solved]:
    """Solve at falling strengths. Each result's `seconds` is its own share of the time."""
    given, clock = session.given_start(), session.started
    with Progress(session.options.progress, "path", len(lams), " λ") as progress:
        for lam in lams:
            solved = session.solve(given or start, given is not None, float(lam), progress=False)
            start, given, before, clock = session.last, None, clock, time.perf_counter()
            progress.advance()
            yield solved._replace(result=dataclasses.replace(solved.result, seconds=clock - before))


def summary(solved: list[Solved], what: str) -> str | None:
    """One warning for many solves."""
    failed = [one for one in solved if not one.result.converged]
    parts = []
    if failed:
        parts.append(f"{len(failed)} of {len(solved)} {what} did not converge. The first:")
        parts.append(str(failed[0].trouble))
    if (separated := sum(one.separated for one in solved)) and not (failed and failed[0].separated):
        parts.append(f"At {separated} of {len(solved)} {what}: {_advice.SEPARATION}")
    return " ".join(parts) or None
