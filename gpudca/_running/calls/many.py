"""Many targets on one matrix."""

import dataclasses
from typing import Any

import numpy as np

from ..._arrays import Array, checks, like, restoring
from ..._errors import warn
from ..._losses.cox import Cox
from ..._losses.likelihood import CoupledLoss
from ..._operators.convert import Source
from ..._operators.weightless import on_weighted_rows
from ..._penalties import Penalty
from ..arguments.inputs import as_loss, is_linear_over_the_reals, read_weights
from ..driving.driver import drive
from ..job import Table, offset_of
from ..outcome import advice
from ..outcome.fits import Fits, HoldsResults, ResultsOnDemand
from ..setup.posing import posed
from .solve import DEFAULTS, solve_one, solve_quietly

#: So many targets take enough passes over a narrow matrix to repay a copy of it in floats.
_REPAY_A_COPY = 4


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Batch(HoldsResults):
    """The outcome of `solve_many`.

    Attributes
    ----------
    xs : array of shape (k, n)
        The coefficients of each target, in the library and on the device of the caller's ``A``.
    results : tuple of Result
        One per target, with its own status and intercept. Targets that were solved as one problem
        all have that problem's status, objective and stationarity.
    """

    xs: Array
    results: ResultsOnDemand = ResultsOnDemand()  # noqa: RUF009

    @property
    def converged(self) -> bool:
        """Whether every target did."""
        return all(self._converged())

    def __repr__(self) -> str:
        return f"Batch({self.xs.shape[0]} targets, {sum(self._converged())} converged)"


def solve_many(A: Any, B: Any, penalty: Penalty, *, joint: bool = False, **as_solve: Any) -> Batch:
    """`solve` for each column of ``B``, with shared set-up and matrix–matrix products.

    Parameters
    ----------
    A, penalty
        As for `solve`.
    B : array of shape (m, k)
    joint : bool, default False
        Share one support: the penalty acts on the length of each feature's ``k`` coefficients.
    **as_solve
        Keywords of `solve`. ``x0`` has shape ``(k, n)``, and ``offset`` ``(m,)`` or ``(m, k)``.
        ``loss="multinomial"`` takes a column of zeros and ones for each class.

    Returns
    -------
    Batch
    """
    fits = solve_many_quietly(A, B, penalty, as_solve, checks.flag("joint", joint))
    if trouble := fits.summary("targets"):
        warn(trouble)
    return Batch(fits.xs, fits)


@restoring()
def solve_many_quietly(
    A: Any,
    B: Any,
    penalty: Penalty,
    keywords: dict[str, Any],
    joint: bool,
    remedies: advice.Remedies = advice.FOR_SOLVE,
    lams: np.ndarray | None = None,
) -> Fits:
    """`solve_many`, leaving any warning to the caller. `lams` has a strength for each target."""
    keywords, source = DEFAULTS | keywords, Source.of(A, B).in_memory_if_it_fits()
    if isinstance(loss := as_loss(keywords["loss"]), Cox):
        raise ValueError("loss='cox' has one target, of times and events; use solve.")
    m, n = source.shape
    B = checks.targets("B", B, m)
    count, x0, offset = B.shape[1], keywords["x0"], keywords["offset"]
    if count >= _REPAY_A_COPY:
        source = source.as_floats_if_they_fit()
    if (joint and count > 1) or isinstance(loss, CoupledLoss):
        with posed(
            source, B, penalty, keywords, remedies=remedies, joint=joint, strengths=count
        ) as job:
            return solve_one(job).by_output()
    x0 = None if x0 is None else checks.starts(x0, count, n)
    offset = None if offset is None else checks.offsets(offset, m, count)
    if is_linear_over_the_reals(source, B, penalty, keywords["bounds"]):  # each is centred apart
        each = []
        for j in range(count):
            own = {"x0": None if x0 is None else x0[j, :], "offset": offset_of(offset, j)}
            each.append(solve_quietly(source, B[:, j], penalty, keywords | own, None, remedies))
        return Fits.joined(each)
    is_weightless = read_weights(source, keywords["sample_weight"])[1]
    B, offset = on_weighted_rows(B, is_weightless), on_weighted_rows(offset, is_weightless)
    first, keywords = checks.finite("B", B)[:, 0], keywords | {"x0": None, "offset": None}
    with posed(source, first, penalty, keywords, remedies=remedies, targets=count) as job:
        x0s = None if x0 is None else checks.finite("x0", like(x0, job.zero.x))
        lams = np.full(count, None) if lams is None else lams
        (fits,) = drive([job], [Table("batch", lams, job.zero, B=B, offsets=offset, x0s=x0s)])
        return fits
