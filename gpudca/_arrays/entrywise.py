"""The `xp` that a penalty's formulas get: one whose functions all take plain numbers too."""

from collections.abc import Callable
from typing import Any

import numpy as np

from . import autograd, ops
from .ops import Array, Namespace
from .tracing import ALIASES, SYMBOLIC, Symbol

_NUMBER = (bool, int, float, np.generic)


class _TakingNumbers:
    """torch's `maximum` refuses a number, and its `where` makes float32 of two."""

    def __init__(self, model: Array) -> None:
        self._model, self._xp = model, ops.namespace(model)

    def _array(self, value: Any) -> Array:
        if not isinstance(value, _NUMBER):
            return value
        model = self._model
        return self._xp.full((), float(value), dtype=model.dtype, device=ops.device(model))

    def where(self, condition: Any, yes: Any, no: Any) -> Array:
        if isinstance(condition, _NUMBER):
            return yes if condition else no
        return self._xp.where(condition, self._array(yes) if isinstance(no, _NUMBER) else yes, no)

    def __getattr__(self, name: str) -> Any:
        name = ALIASES.get(name, name)
        member = getattr(self._xp, name)
        if not isinstance(getattr(np, name, None), np.ufunc):
            return member

        def call(*operands: Any) -> Any:
            numbers = [isinstance(operand, _NUMBER) for operand in operands]
            if all(numbers):
                return getattr(np, name)(*operands).item()
            if name in ("minimum", "maximum"):
                first, second = operands[::-1] if numbers[0] else operands
                return (ops.at_most if name == "minimum" else ops.at_least)(first, second)
            return member(*map(self._array, operands))

        return call


def namespace(x: Array) -> Namespace:
    if isinstance(x, np.ndarray | np.generic | float):
        return np
    return SYMBOLIC if isinstance(x, Symbol) else _TakingNumbers(x)


def apply(formula: Callable[..., Any], u: Array, *others: Any) -> Array:
    """`formula(u, *others, xp)`, in the shape and dtype of `u` even if it is a constant."""
    result = autograd.call(formula, u, *others, namespace(u))
    if isinstance(u, Symbol):
        return result
    if getattr(result, "shape", ()) != u.shape:
        result = ops.namespace(u).zeros_like(u) + result
    return ops.cast(result, u.dtype)
