"""The keyword arguments of `solve`, checked before any work."""

import dataclasses
from collections.abc import Callable
from typing import Any

from ..._arrays import checks, ops
from ..._losses import Loss, as_loss
from ..._operators import spectral
from ..._penalties import Penalty
from ..._solvers import Method, PDCAe, as_method

DEFAULT_TOL = {"stationarity": 1e-3, "step": 1e-5}
_DEFAULT_MAX_ITER = 20_000


def checked_precision(dtype: Any) -> str | None:
    if dtype is None:
        return None
    name = ops.precision(dtype)
    name = {"complex64": "float32", "complex128": "float64"}.get(name, name)
    return checks.choice("dtype", name, ("float32", "float64"), "None")


def _require_one_step(method: Method, penalty: Any, bounds: Any, l1_ratio: float) -> None:
    """A prox that couples the features is known only with no box, and one ridge for all."""
    if bounds is not None or l1_ratio < 1:
        how = "with l1_ratio" if bounds is None else "within bounds"
        raise ValueError(
            f"method={method.name!r} needs the prox of {type(penalty).__name__} {how}, which has "
            "no known form; use another method."
        )


@dataclasses.dataclass(frozen=True)
class Options:
    method: Method
    loss: Loss
    device: Any
    backend: str | None
    dtype: str | None
    kernels: str
    x0: Any
    fit_intercept: bool
    sample_weight: Any
    offset: Any
    bounds: Any
    ridge: float
    l1_ratio: float
    stop: str
    tol: float
    max_iter: int
    max_time: float | None
    lipschitz: str | float
    callback: Callable[[Any], object] | None
    history: bool
    progress: bool | None

    @property
    def given_lipschitz(self) -> float | None:
        """The caller's own constant, if the method uses one."""
        used = self.method._uses_lipschitz
        return self.lipschitz if used and isinstance(self.lipschitz, float) else None

    @property
    def is_watched(self) -> bool:
        """Whether the caller wants to see every iterate."""
        return self.history or self.callback is not None

    @classmethod
    def checked(cls, penalty: Penalty, given: dict[str, Any]) -> "Options":
        """`given` holds every keyword of `solve`."""
        names = [field.name for field in dataclasses.fields(cls)]
        for name in given.keys() - names:
            raise TypeError(f"Unknown argument {name!r}.{checks.suggestion(name, names)}")
        stop = checks.choice("stop", given["stop"], DEFAULT_TOL)
        method = as_method(given["method"])
        if method._chooses_route and stop == "step":
            method = PDCAe()  # the paper's rule belongs to the paper's loop
        if method._uses_prox and not hasattr(penalty, "prox"):
            raise TypeError(
                f"method={method.name!r} needs the prox of the whole penalty, and "
                f"{type(penalty).__name__} has no prox(v, step); add one, or use method='pdcae'."
            )
        if (l1_ratio := checks.number("l1_ratio", given["l1_ratio"])) > 1:
            raise ValueError(f"l1_ratio must lie between 0 and 1, got {l1_ratio!r}; try 0.5.")
        if method._uses_prox and getattr(penalty, "_coupling", False):
            _require_one_step(method, penalty, given["bounds"], l1_ratio)
        max_iter = method._paper_max_iter if stop == "step" else None
        defaults = {
            "tol": DEFAULT_TOL[stop],
            "max_iter": max_iter or _DEFAULT_MAX_ITER,
        }
        given = {**given, **{key: value for key, value in defaults.items() if given[key] is None}}
        max_time, lipschitz, progress = given["max_time"], given["lipschitz"], given["progress"]
        if not (given["callback"] is None or callable(given["callback"])):
            raise TypeError(f"callback must be a function or None, got {given['callback']!r}.")
        converted = {
            "method": method,
            "loss": as_loss(given["loss"]),
            "dtype": checked_precision(given["dtype"]),
            "kernels": checks.choice("kernels", given["kernels"], ("auto", "fused", "portable")),
            "fit_intercept": checks.flag("fit_intercept", given["fit_intercept"]),
            "ridge": checks.number("ridge", given["ridge"]),
            "l1_ratio": l1_ratio,
            "tol": checks.number("tol", given["tol"]),
            "max_iter": checks.integer("max_iter", given["max_iter"]),
            "max_time": None if max_time is None else checks.number("max_time", max_time),
            "lipschitz": checks.choice("lipschitz", lipschitz, spectral.METHODS, "a number")
            if isinstance(lipschitz, str)
            else checks.number("lipschitz", lipschitz, above=0),
            "history": checks.flag("history", given["history"]),
            "progress": None if progress is None else checks.flag("progress", progress),
        }
        return cls(**{**given, **converted})
