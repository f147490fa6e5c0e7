"""The interface of a penalty."""

import abc
import copy
from typing import Any

from ..._arrays import Array, checks


class Penalty(abc.ABC):
    """A penalty ``P = P1 − P2``, with ``P1`` and ``P2`` convex. ``P1`` may hold constraints.

    Subclass it and define the three methods below, on vectors of shape ``(n,)`` in the array
    library and on the device of the solve. Three additions are optional:

    - ``prox(v, step)``, the minimiser of ``½‖x − v‖² + step·P(x)``, which only GIST needs;
    - ``threshold``, the size of a subgradient of ``P1``, by which stationarity is divided.
      Without it, that is read off ``convex_prox``;
    - ``lam``, an attribute that `solve_path` and the estimators may vary on a copy.
    """

    @abc.abstractmethod
    def value(self, x: Array) -> float:
        """``P(x)``; infinity outside the constraints."""

    @abc.abstractmethod
    def convex_prox(self, v: Array, step: float) -> Array:
        """The minimiser of ``½‖x − v‖² + step·P1(x)``."""

    @abc.abstractmethod
    def concave_subgradient(self, x: Array) -> Array:
        """A subgradient ``ξ`` of ``P2`` at ``x``."""


def changed(penalty: Any, **attributes: Any) -> Any:
    """A shallow copy with other attributes, unchecked; it works on frozen objects too."""
    other = copy.copy(penalty)
    for name, value in attributes.items():
        object.__setattr__(other, name, value)
    return other


def with_lam(penalty: Penalty, lam: float) -> Penalty:
    if not hasattr(penalty, "lam"):
        raise TypeError(
            f"{type(penalty).__name__} has no attribute lam to vary; give it one, or call solve."
        )
    other: Penalty = changed(penalty, lam=checks.number("lam", lam))
    return other
