"""Problems whose rows are spread over the processes of a `torch.distributed` group."""

from typing import Any

from ._arrays import ops
from ._errors import warn
from ._operators.process_group import ProcessGroup
from ._penalties import Penalty
from ._result import Result
from ._solve import solve_quietly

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
    shards = ProcessGroup(group)
    moves_to_gpu = str(as_solve.get("device")).startswith("cuda") and ops.library(A_rows) == "numpy"
    if moves_to_gpu and as_solve.get("backend") is None:
        as_solve["backend"] = "torch"  # so that "cuda" is the GPU of torch.cuda.set_device
    solved = solve_quietly(A_rows, b_rows, penalty, as_solve, shards)
    if solved.trouble and shards.leads:
        warn(solved.trouble)
    return solved.result
