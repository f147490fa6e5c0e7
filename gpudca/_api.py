"""The public names that need neither scikit-learn nor torch."""

from ._errors import ConvergenceWarning, DeviceError
from ._losses import Huber, Loss
from ._penalties import PENALTIES, Penalty, SeparablePenalty
from ._penalties.composed import Analysis, LowRank, TotalVariation
from ._running.calls.datasets import make_sparse_recovery
from ._running.calls.many import Batch, solve_many
from ._running.calls.minimize import minimize
from ._running.calls.path import Path, solve_path
from ._running.calls.prepare import prepare
from ._running.calls.recover import recover
from ._running.calls.solve import solve, squared_spectral_norm, stationarity
from ._running.outcome.result import History, Result
from ._solvers import GIST, PDCA, Method, PDCAe

__all__ = [
    "GIST",
    "PDCA",
    "Analysis",
    "Batch",
    "ConvergenceWarning",
    "DeviceError",
    "History",
    "Huber",
    "Loss",
    "LowRank",
    "Method",
    "PDCAe",
    "Path",
    "Penalty",
    "Result",
    "SeparablePenalty",
    "TotalVariation",
    "make_sparse_recovery",
    "minimize",
    "prepare",
    "recover",
    "solve",
    "solve_many",
    "solve_path",
    "squared_spectral_norm",
    "stationarity",
]

#: Those, and the built-in penalties.
PUBLIC = {name: globals()[name] for name in __all__}
PUBLIC |= {cls.__name__: cls for cls in PENALTIES.values()}

# A pickle names a class by its module, so make that the public one, which will never move.
for _public in PUBLIC.values():
    if isinstance(_public, type):
        _public.__module__ = "gpudca"
