"""Problems whose rows or columns are spread over the processes of a `torch.distributed` group."""

import re
from typing import Any

from ._api import Path, Penalty, Result
from ._arrays import Place, checks
from ._errors import warn
from ._operators.process_group import ColumnGroup, ProcessGroup, RowGroup
from ._running.calls.path import path_on
from ._running.calls.solve import solve_quietly

__all__ = ["solve", "solve_path"]


def solve(
    A_rows: Any,
    b_rows: Any,
    penalty: Penalty,
    *,
    group: Any = None,
    split: str = "rows",
    **as_solve: Any,
) -> Result:
    """`gpudca.solve` on the data of all ranks together. Every rank of the group must call it.

    Parameters
    ----------
    A_rows : matrix of shape (m_rank, n)
    b_rows : array of shape (m_rank,)
        This rank's own rows, at least one. So is ``sample_weight``.
    penalty : Penalty
    group : torch.distributed.ProcessGroup, optional
        The default group if None. Its timeout bounds the wait for a rank that has died.
    split : {"rows", "columns"}
        With "columns", the first two arguments are this rank's columns of ``A`` and all of ``b``.
        The penalty's ``weights`` and ``groups``, ``bounds`` and ``x0`` are then for those columns,
        and so is the result's ``x``. A group must lie within one rank.
    **as_solve
        Keywords of `gpudca.solve`. Only those of a rank's own rows or columns, ``device``,
        ``backend``, ``kernels`` and ``progress`` may differ between ranks. A callback runs on
        every rank; any may stop all.

    Returns
    -------
    Result
        The same on every rank, for the whole problem. Only rank 0 shows progress or warns.

    Raises
    ------
    ValueError, TypeError, DeviceError
        On every rank, if the input of any is bad.
    RuntimeError
        If another rank has died or does not answer in time.
    """
    ranks = _ranks(A_rows, group, split, as_solve)
    fit = solve_quietly(A_rows, b_rows, penalty, as_solve, ranks)
    if fit.trouble and ranks.leads:
        warn(fit.trouble)
    return fit.result


def solve_path(
    A: Any,
    b: Any,
    penalty: Penalty,
    *,
    group: Any = None,
    split: str = "rows",
    lams: Any = None,
    n_lams: int = 50,
    min_ratio: float = 0.01,
    max_nonzeros: int | None = None,
    **as_solve: Any,
) -> Path:
    """`gpudca.solve_path` on the data of all ranks together, split as for `solve` here.

    With split columns, ``xs`` has this rank's part, and the criteria count all ranks' nonzeros.
    """
    ranks = _ranks(A, group, split, as_solve)
    return path_on(ranks, A, b, penalty, lams, n_lams, min_ratio, False, max_nonzeros, as_solve)


def _ranks(A: Any, group: Any, split: Any, keywords: dict[str, Any]) -> ProcessGroup:
    device, home = keywords.get("device"), Place.of(A)
    if str(device).startswith("cuda") and home.backend == "numpy" and not keywords.get("backend"):
        keywords["backend"] = "torch"  # so that "cuda" is the GPU of torch.cuda.set_device
    at_home = device is None or (home.is_cuda and str(device) in ("cuda", "auto"))
    working = home.device if at_home else str(device)
    kind = ColumnGroup if isinstance(split, str) and split == "columns" else RowGroup
    ranks = kind(group, working if re.fullmatch(r"cuda(:\d+)?", working) else None)
    with ranks.together():
        checks.choice("split", split, ("rows", "columns"))
    ranks.require_same({"split": split})
    return ranks
