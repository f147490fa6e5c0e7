"""Sparse recovery and regression with difference-of-convex penalties, on CPUs and GPUs."""

import importlib
from typing import TYPE_CHECKING, Any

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
from ._running.datasets import make_sparse_recovery
from ._running.many import Batch, solve_many
from ._running.path import Path, solve_path
from ._running.recover import recover
from ._running.result import History, Result
from ._running.solve import solve, squared_spectral_norm
from ._solvers import GIST, PDCA, PDCAe

if TYPE_CHECKING:
    from . import distributed as distributed
    from ._estimators import (
        DCClassifier,
        DCClassifierCV,
        DCCox,
        DCCoxCV,
        DCRegressor,
        DCRegressorCV,
    )

__version__ = "0.1.0"
__all__ = [
    "GIST",
    "L1",
    "MCP",
    "PDCA",
    "SCAD",
    "Batch",
    "CappedL1",
    "ConvergenceWarning",
    "DCClassifier",
    "DCClassifierCV",
    "DCCox",
    "DCCoxCV",
    "DCRegressor",
    "DCRegressorCV",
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
    if isinstance(globals().get(_name), type):
        globals()[_name].__module__ = __name__


def __getattr__(name: str) -> Any:
    """scikit-learn and torch are slow to import, so what needs them loads on first use."""
    if name == "distributed":
        return importlib.import_module(f"{__name__}.distributed")
    if name in __all__:
        return getattr(importlib.import_module(f"{__name__}._estimators"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, "distributed", "__version__"])
