"""The interface of a penalty."""

import abc
import copy
from typing import Any

from ..._arrays import Array, checks


class Penalty(abc.ABC):
    """A penalty ``P = P1 − P2``, with ``P1`` and ``P2`` convex. ``P1`` may hold constraints.

    Subclass it and define the three methods below, on vectors of shape ``(n,)`` in the array
    library and on the device of the solve. In `minimize`, they get arrays of the shape of ``x0``.
    Three additions are optional:

    - ``prox(v, step)``, the minimiser of ``½‖x − v‖² + step·P(x)``, which only GIST needs. A
      penalty with just ``value`` and ``prox``, such as ℓ0, is solved by GIST;
    - ``threshold``, the size of a subgradient of ``P1``, by which stationarity is divided.
      Without it, that is read off ``convex_prox``;
    - ``lam``, an attribute that `solve_path`, `recover` and the estimators may vary on a copy.
    """

    @abc.abstractmethod
    def value(self, x: Array) -> float:
        """``P(x)``; infinity outside the constraints."""

    def convex_prox(self, v: Array, step: float) -> Array:
        """The minimiser of ``½‖x − v‖² + step·P1(x)``."""
        raise NotImplementedError(f"{type(self).__name__} does not define convex_prox.")

    def concave_subgradient(self, x: Array) -> Array:
        """A subgradient ``ξ`` of ``P2`` at ``x``."""
        raise NotImplementedError(f"{type(self).__name__} does not define concave_subgradient.")


def missing_methods(penalty: Any) -> list[str]:
    """Of the three that pDCAe needs."""
    names = ("concave_subgradient", "convex_prox", "value")
    inherited = (
        name for name in names if getattr(type(penalty), name, None) is vars(Penalty)[name]
    )
    return sorted({*inherited, *(name for name in names if not hasattr(penalty, name))})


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
