"""Many targets on one matrix."""

import dataclasses
from typing import Any

import numpy as np

from .._arrays import checks, ops
from .._arrays.errors import warn
from .._arrays.ops import Array
from .._arrays.place import Place, like
from .._arrays.settings import working_on
from .._losses import as_loss
from .._losses.coupled import CoupledLoss
from .._operators.convert import Source
from .._operators.user_products import Stacked
from .._penalties import Penalty
from . import advice
from .path import summary
from .progress import Progress
from .result import Result
from .session import Session, Solved
from .solve import DEFAULTS, solve_quietly
from .targets import Targets
from .together import MANY, goes_together, solve_together


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Batch:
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
    results: tuple[Result, ...]

    @property
    def converged(self) -> bool:
        """Whether every target did."""
        return all(result.converged for result in self.results)

    def __repr__(self) -> str:
        converged = sum(result.converged for result in self.results)
        return f"Batch({len(self.results)} targets, {converged} converged)"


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
    solved = solve_many_quietly(A, B, penalty, as_solve, checks.flag("joint", joint))
    if trouble := summary(solved, "targets"):
        warn(trouble)
    results = tuple(one.result for one in solved)
    with working_on(Place.of(results[0].x)):
        return Batch(ops.namespace(results[0].x).stack([result.x for result in results]), results)


def solve_many_quietly(
    A: Any,
    B: Any,
    penalty: Penalty,
    keywords: dict[str, Any],
    joint: bool,
    remedies: advice.Remedies = advice.FOR_SOLVE,
) -> list[Solved]:
    """`solve_many`, leaving any warning to the caller."""
    keywords, source = DEFAULTS | keywords, Source.of(A, B)
    m, n = source.measurements, source.shape[1]
    B, loss = checks.targets("B", B, m), as_loss(keywords["loss"])
    count = loss.outputs(B) if isinstance(loss, CoupledLoss) else B.shape[1]
    x0, offset = keywords["x0"], keywords["offset"]
    if x0 is not None and tuple((x0 := checks.as_array("x0", x0)).shape) != (count, n):
        raise ValueError(f"x0 must be of shape ({count}, {n}), a row per target; got {x0.shape}.")
    if (joint and count > 1) or isinstance(loss, CoupledLoss):
        keywords["x0"] = None if x0 is None else ops.namespace(x0).reshape(x0, (-1,))
        with Session(A, B, penalty, keywords, None, count, remedies, joint) as session:
            given = session.given_start()
            return by_output(session.solve(given or session.zero, given is not None), n)
    offset = None if offset is None else checks.offsets(offset, m, count)

    def column(j: int) -> tuple[Array, Array | None]:
        return B[:, j], None if offset is None else offset[:, j % offset.shape[1]][:, None]

    if isinstance(source.data, Stacked):  # its intercept is part of the operator
        each = (
            {"x0": None if x0 is None else x0[j, :], "offset": column(j)[1]} for j in range(count)
        )
        return [
            solve_quietly(A, B[:, j], penalty, keywords | own, None, remedies)
            for j, own in enumerate(each)
        ]
    keywords |= {"x0": None, "offset": None}
    with Session(
        A,
        checks.finite("B", B)[:, 0],
        penalty,
        keywords,
        None,
        count,
        remedies,
        is_batch=count >= MANY,
    ) as session:
        inputs = dataclasses.replace(session.inputs, b=B, offset=offset)
        targets = Targets.of(inputs, session.zero.x)
        starts = None if x0 is None else checks.finite("x0", like(x0, session.zero.x))
        counts = np.zeros(count, np.int64)
        found: list[Any] = [None] * count
        if goes_together(session, count):
            starts, counts, found = solve_together(session, targets, starts)
        with Progress(session.options.progress, "targets", count, " targets") as progress:
            for j in range(count):
                if found[j] is None:
                    session.retarget(*column(j))
                    found[j] = _alone(
                        session, None if starts is None else starts[j, :], int(counts[j])
                    )
                progress.advance()
    return found


def by_output(solved: Solved, features: int) -> list[Solved]:
    """One solve of several outputs, as a solve of each."""
    result = solved.result
    xs = ops.namespace(result.x).reshape(result.x, (-1, features))
    intercepts = np.broadcast_to(result.intercept, xs.shape[0]).tolist()
    own = (dataclasses.replace(result, x=xs[k, :], intercept=c) for k, c in enumerate(intercepts))
    return [solved._replace(result=one) for one in own]


def _alone(session: Session, x: Array | None, spent: int) -> Solved:
    given, left = None if x is None else session.given_start(x), session.options.max_iter - spent
    solved = session.solve(
        given or session.zero, bool(given), progress=False, max_iter=max(left, 0)
    )
    changes: dict[str, Any] = {"n_iter": spent + solved.result.n_iter, "seconds": session.lap()}
    return solved._replace(result=dataclasses.replace(solved.result, **changes))
