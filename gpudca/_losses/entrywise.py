"""The likelihood of a loss whose terms each depend on one predictor."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import Array, autograd, like, ops, to_numpy, tracing
from .._arrays.formula import Formula, apply
from .base import Loss
from .likelihood import Likelihood

#: A predictor beyond every target.
_FAR = 1e30


def _slopes(loss: Loss, z: Array, b: Array) -> tuple[Array, Array]:
    return autograd.call(loss.value, z, b), autograd.call(loss.derivative, z, b)


def _curvatures(loss: Loss, size: float, z: Array, b: Array) -> tuple[Array, Array]:
    """The second is the safe one; zero if the loss knows none."""
    if type(loss).curvature is Loss.curvature:
        curvature = loss._curvature_by_differences(z, b, size)
    else:
        curvature = autograd.call(loss.curvature, z, b)
    safe = loss._safe_curvature(z, b)
    return curvature, 0.0 if safe is None else safe


def _programs(loss: Loss, size: float) -> tuple[tracing.Program, tracing.Program]:
    slopes = tracing.trace(functools.partial(_slopes, loss), 2)
    return slopes, tracing.trace(functools.partial(_curvatures, loss, size), 2)


_built_in_programs = functools.lru_cache(maxsize=16)(_programs)


def _is_built_in(loss: Loss) -> bool:
    return type(loss).__module__.partition(".")[0] == __name__.partition(".")[0]


def _in_place_of(model: Array, function: Callable[..., Any]) -> Callable[..., Any]:
    """A user's loss is promised the arrays of the solve."""

    def call(*given: np.ndarray) -> list[np.ndarray]:
        return [to_numpy(found) for found in function(*(like(v, model) for v in given))]

    return call


class Entrywise(Likelihood):
    """`bound` is the loss's on its curvature. `model` is an array of the solve."""

    def __init__(
        self, loss: Loss, targets: np.ndarray, weights: np.ndarray, bound: float, model: Array
    ) -> None:
        super().__init__(*targets.shape)
        self._targets, self._weights, self._bound = targets, weights, float(bound)
        self._kept, self._spare = np.empty(targets.shape), np.empty(len(weights))
        self._has_linear_pieces = loss._has_linear_pieces
        size = 1.0 if _is_built_in(loss) else float(abs(targets).mean())
        functions: list[Callable[..., Any]] = [functools.partial(_slopes, loss)]
        functions.append(functools.partial(_curvatures, loss, size))
        programs: Any = (None, None)
        if _is_built_in(loss):
            programs = _built_in_programs(loss, size)
        else:
            functions = [_in_place_of(ops.widen(model), function) for function in functions]
            with contextlib.suppress(Exception):  # a user's code may fail on a symbol in any way
                programs = _programs(loss, size)
        self.is_traced = programs[0] is not None
        self._slopes, self._curvatures = map(Formula, functions, programs)

    def evaluate(self, z: Array, residual: Array) -> float:
        value = 0.0
        for output in range(len(z)):
            apply(self._slopes, (z[output], self._targets[output]), (self._spare, residual[output]))
            value += self._weights @ self._spare
        residual *= self._weights
        return value

    def freeze(self, z: Array, damping: float) -> None:
        for output in range(len(z)):
            kept, safe = self._kept[output], self._spare
            apply(self._curvatures, (z[output], self._targets[output]), (kept, safe))
            if self._has_linear_pieces:
                self.curved_rows = float(np.count_nonzero(self._weights * kept))
            kept[:] = self._weights * (kept + damping * np.where(safe > 0, safe, self._bound))

    def curve(self, direction: Array, hv: Array) -> None:
        hv[:] = self._kept * direction

    def orderings(self) -> tuple[np.ndarray, np.ndarray]:
        far_down, far_up = (self.residual(np.full(self._targets.shape, z)) for z in (-_FAR, _FAR))
        counts = np.broadcast_to(self._weights > 0, far_up.shape)
        may_not_fall = np.flatnonzero(counts & ~(far_down >= 0))
        may_not_rise = np.flatnonzero(counts & ~(far_up <= 0))
        zeros = [np.full(len(places), -1) for places in (may_not_fall, may_not_rise)]
        return np.r_[may_not_fall, zeros[1]], np.r_[zeros[0], may_not_rise]

    def diagonal(self) -> np.ndarray:
        return self._kept.copy()
