"""Sparse recovery and regression with difference-of-convex penalties, on CPUs and GPUs."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import autograd as autograd
    from . import distributed as distributed
    from ._api import *  # noqa: F403
    from ._estimators import *  # noqa: F403
    from ._penalties import *  # noqa: F403

__version__ = "0.1.0"
_MODULES = ("autograd", "distributed")
_NEED_SKLEARN = (
    *("DCClassifier", "DCClassifierCV", "DCCox", "DCCoxCV", "DCRegressor", "DCRegressorCV"),
    *("Summary", "summary"),
)


def _public() -> dict[str, Any]:
    found: dict[str, Any] = importlib.import_module(f"{__name__}._api").PUBLIC
    return found


def __getattr__(name: str) -> Any:
    """All loads on first use: NumPy is slow to import, and scikit-learn and torch are slower."""
    if name == "__all__":
        return sorted([*_public(), *_NEED_SKLEARN])
    if name.startswith("_") or name not in (*_public(), *_NEED_SKLEARN, *_MODULES):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name in _NEED_SKLEARN:
        globals()[name] = getattr(importlib.import_module(f"{__name__}._estimators"), name)
    else:
        globals()[name] = _public()[name]
    return globals()[name]


def __dir__() -> list[str]:
    return sorted([*_public(), *_NEED_SKLEARN, *_MODULES, "__version__"])
