"""Sparse recovery and regression with difference-of-convex penalties, on CPUs and GPUs."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import autograd as autograd
    from . import distributed as distributed
    from ._api import *  # noqa: F403
    from ._estimators import *  # noqa: F403

__version__ = "0.1.0"
_MODULES = ("autograd", "distributed")
# ruff: noqa: F405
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
    "Summary",
    "TransformedL1",
    "TrimmedL1",
    "make_sparse_recovery",
    "recover",
    "solve",
    "solve_many",
    "solve_path",
    "squared_spectral_norm",
    "summary",
]


def __getattr__(name: str) -> Any:
    """All loads on first use: NumPy is slow to import, and scikit-learn and torch are slower."""
    if name not in (*__all__, *_MODULES):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(f"{__name__}._api")
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if not hasattr(module, name):
        module = importlib.import_module(f"{__name__}._estimators")
    globals()[name] = getattr(module, name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted([*__all__, *_MODULES, "__version__"])
