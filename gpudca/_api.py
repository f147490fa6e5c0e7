"""The public names that need neither scikit-learn nor torch."""

from ._arrays.errors import ConvergenceWarning, DeviceError
from ._losses import Huber, Loss
from ._penalties import (
    L1,
    MCP,
    SCAD,
    CappedL1,
    L1MinusL2,
    LogSum,
    Penalty,
    SeparablePenalty,
    TransformedL1,
    TrimmedL1,
)
from ._running.calls.datasets import make_sparse_recovery
from ._running.calls.many import Batch, solve_many
from ._running.calls.path import Path, solve_path
from ._running.calls.recover import recover
from ._running.calls.solve import solve, squared_spectral_norm
from ._running.outcome.result import History, Result
from ._solvers import GIST, PDCA, PDCAe

__all__ = [
    "GIST",
    "L1",
    "MCP",
    "PDCA",
    "SCAD",
    "Batch",
    "CappedL1",
    "ConvergenceWarning",
    "DeviceError",
    "History",
    "Huber",
    "L1MinusL2",
    "LogSum",
    "Loss",
    "PDCAe",
    "Path",
    "Penalty",
    "Result",
    "SeparablePenalty",
    "TransformedL1",
    "TrimmedL1",
    "make_sparse_recovery",
    "recover",
    "solve",
    "solve_many",
    "solve_path",
    "squared_spectral_norm",
]

# A pickle names a class by its module, so make that the public one, which will never move.
for _name in __all__:
    if isinstance(globals()[_name], type):
        globals()[_name].__module__ = "gpudca"
