"""The regulariser of a sparse penalty on a function of x, such as its singular values."""

import copy
from typing import Any, Self

from ..._arrays import Array, like, ops
from .general import Regulariser
from .sparse import SparseRegulariser


class ComposedRegulariser(Regulariser):
    """`inner` acts on a real vector of magnitudes. All copies of one share what it remembers."""

    def __init__(self, inner: SparseRegulariser, ridge: float, x: Array) -> None:
        super().__init__(inner.penalty, ridge, x)
        self.inner, self.is_concave = inner, inner.is_concave

    def _around(self, inner: SparseRegulariser) -> Self:
        other = copy.copy(self)
        other.inner, other.penalty, other.is_concave = inner, inner.penalty, inner.is_concave
        vars(other).pop("thresholds", None)
        return other

    def at(self, lam: float) -> Self:
        return self._around(self.inner.at(lam))

    def for_continuation(self, lam: float) -> Self:
        return self._around(self.inner.for_continuation(lam))

    def like(self, model: Array) -> Self:
        return self._around(self.inner.like(model))


def is_same(x: Array, known: Any) -> bool:
    """Whether x is a point that is remembered, maybe in a wider precision."""
    if known is None or x is known:
        return x is known
    return not ops.count(x != like(known, x))
