"""What a solve returns."""

import dataclasses
import math
from typing import Any

import numpy as np

from ... import _plots
from ..._arrays import Array, to_numpy
from ..._solvers.base import ON_THE_HOST


@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """The course of a solve: NumPy vectors of length ``n_iter + 1``, the start included.

    Attributes
    ----------
    objective, stationarity : ndarray
        Computed from scratch at each iterate.
    seconds : ndarray
        Time since the call began, less the time that this record took.
    """

    objective: np.ndarray
    stationarity: np.ndarray
    seconds: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The outcome of `solve` or `minimize`.

    Attributes
    ----------
    x : array of shape (n,)
        The coefficients, in the library and on the device of the caller's ``A``. On a path of
        ``k`` outputs, its shape is ``(k, n)``. From `minimize`, it is like ``x0``.
    intercept : float
        0 unless ``fit_intercept=True``; complex for complex data; a vector for ``k`` outputs.
    objective, stationarity : float
        Those of ``x`` on the caller's data.
    n_iter : int
    status : {"converged", "max_iter", "max_time", "stalled", "stopped"}
        "stalled" means that steps no longer made progress, "stopped" that the callback asked.
    seconds : float
        Wall time, with checks, transfers and set-up.
    history : History or None
        Set by ``history=True``.
    method, backend, device, kernels : str
        What really ran.
    route : str
        The solver that did most of the iterations, by its name in the manual's table of routes. It
        ends in " (on the host)" if the CPU did them in a solve with ``device="cuda"``.
    n_products : int or None
        The products with ``A`` and with its adjoint, or the calls of ``fun``; those of set-up,
        checks and history included. None on the routes that read parts of ``A``.
    lam : float or None
        The strength that was solved at; None if the penalty has none.
    """

    x: Array
    intercept: float
    objective: float
    stationarity: float
    n_iter: int
    status: str
    seconds: float
    history: History | None
    method: str
    backend: str
    device: str
    kernels: str
    lam: float | None = None
    route: str = ""
    n_products: int | None = None

    @property
    def converged(self) -> bool:
        """Whether the stopping rule was met."""
        return self.status == "converged"

    def __repr__(self) -> str:
        return (
            f"Result({self.status}, objective={self.objective:.6g}, "
            f"stationarity={self.stationarity:.1e}, "
            f"nonzeros={np.count_nonzero(to_numpy(self.x))}/{math.prod(self.x.shape)}, "
            f"n_iter={self.n_iter}, "
            f"{self.seconds:.3g} s, {self.method} on {self.backend} {self.device}, {self.kernels}"
            f"{', iterated on the host' if self.route.endswith(ON_THE_HOST) else ''})"
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw the convergence, or without a history the coefficients; return the axes."""
        title = f"{self.method}: {self.status} after {self.n_iter} iterations"
        if self.history is None:
            return _plots.plot_coefficients(to_numpy(self.x).ravel(), title, ax)
        return _plots.plot_convergence(self.history.objective, self.history.stationarity, title, ax)
