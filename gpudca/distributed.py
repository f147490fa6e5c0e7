"""Problems whose rows are spread over the processes of a `torch.distributed` group."""

import re
from typing import Any

from ._api import Penalty, Result
from ._arrays.errors import warn
from ._arrays.place import Place
from ._operators.process_group import ProcessGroup
from ._running.calls.solve import solve_quietly

__all__ = ["solve"]


def solve(
    A_rows: Any, b_rows: Any, penalty: Penalty, *, group: Any = None, **as_solve: Any
) -> Result:
    """`gpudca.solve` on the rows of all ranks together. Every rank of the group must call it.

    Parameters
    ----------
    A_rows : matrix of shape (m_rank, n)
    b_rows : array of shape (m_rank,)
        This rank's own rows, at least one. So is ``sample_weight``.
    penalty : Penalty
    group : torch.distributed.ProcessGroup, optional
        The default group if None. Its timeout bounds the wait for a rank that has died.
    **as_solve
        Keywords of `gpudca.solve`. Only ``sample_weight``, ``device``, ``backend``, ``kernels``
        and ``progress`` may differ between ranks. A callback runs on every rank; any may stop all.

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
    device, home = as_solve.get("device"), Place.of(A_rows)
    if str(device).startswith("cuda") and home.backend == "numpy" and not as_solve.get("backend"):
        as_solve["backend"] = "torch"  # so that "cuda" is the GPU of torch.cuda.set_device
    at_home = device is None or (home.is_cuda and str(device) in ("cuda", "auto"))
    working = home.device if at_home else str(device)
    ranks = ProcessGroup(group, working if re.fullmatch(r"cuda(:\d+)?", working) else None)
    fit = solve_quietly(A_rows, b_rows, penalty, as_solve, ranks)
    if fit.trouble and ranks.leads:
        warn(fit.trouble)
    return fit.result
