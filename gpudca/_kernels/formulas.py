"""What the fused kernels do to one row or one feature, as formulas to be traced."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import Array, ops, tracing
from .._losses import LOSSES, Loss
from .._penalties.regularisers.sparse import SparseRegulariser
from .._problem import DataTerm


def row_fields(data: DataTerm) -> dict[str, Array]:
    return {name: v for name in data.ROW_FIELDS if (v := getattr(data, name)) is not None}


def trace_row(
    data: DataTerm, formula: Callable[..., Any], before: int, after: int = 0
) -> tracing.Program:
    """The program of `formula(data, *others)`, whose row fields are inputs between the others."""
    names = list(row_fields(data))

    def on_symbols(*symbols: Array) -> Any:
        fields = dict(zip(names, symbols[before:], strict=False))
        others = (*symbols[:before], *symbols[before + len(names) :])
        return formula(dataclasses.replace(data, **fields), *others)

    return tracing.trace(on_symbols, before + len(names) + after, ops.precision(data.target.dtype))


def is_traceable(data: DataTerm) -> bool:
    """A user's loss is, if it uses only arithmetic and NumPy's usual functions."""
    try:
        trace_row(data, lambda data, z: (data.terms(z), data.residual(z)), 1)
    except Exception:  # a user's code may fail on a symbol in any way
        return False
    return True


def row_formulas(data: DataTerm) -> dict[str, tracing.Program]:
    """The first two are of changes from an anchor, whose predictor and residual they also get."""

    def residual_at(data: DataTerm, change: Array, z: Array, residual: Array) -> Array:
        return data.residual(z + change) - residual

    def divergence(data: DataTerm, new: Array, old: Array, z: Array, residual: Array) -> Array:
        if data.quadratic:
            return data.divergences(new, old, None)
        return data.divergences(z + new, z + old, data.residual(z + old))

    return {
        "residual_at": trace_row(data, residual_at, 3),
        "divergence": trace_row(data, divergence, 4),
        "loss_term": trace_row(data, DataTerm.terms, 1),
    }


def coupled_formulas() -> dict[str, tracing.Program]:
    """For a loss that is evaluated between the kernels. They hand it the change of the predictor.

    The two fields are its residuals at the ends of a step, for the trapezoid rule.
    """

    def divergence(new: Array, old: Array, *rows: Array) -> Array:
        return 0.5 * (rows[3] - rows[2]) * (new - old)

    return {
        "residual_at": tracing.trace(lambda change: change, 1),
        "divergence": tracing.trace(divergence, 6),
        "loss_term": tracing.trace(lambda z: 0 * z, 1),
    }


# A trial of GIST: the new entry, and then its share of each of `TrialSums`.


def on_feature(
    penalty: SparseRegulariser, x: Array, gradient: Array, scale: Array, L: Array
) -> Any:
    new = penalty.prox(x - gradient / L, 1 / L)
    move = new - x
    value = penalty.terms(new) + 0.5 * penalty.ridge * new * new
    return new, value, move * move, new * new, L * abs(move) / scale


def on_row(data: DataTerm, new: Array, z: Array, residual: Array, unused: Array) -> Any:
    new_residual = data.residual(new)
    return new_residual, data.terms(new), (new_residual - residual) * (new - z), 0.0


def _programs(loss: Loss) -> dict[str, tracing.Program] | None:
    data = DataTerm(loss, np.zeros(0), np.zeros(0), 1.0)
    if not is_traceable(data):
        return None
    return row_formulas(data) | {"trial": trace_row(data, on_row, 3, 1)}


_built_in_programs = functools.lru_cache(maxsize=16)(_programs)


def loss_programs(data: DataTerm) -> dict[str, tracing.Program] | None:
    """They take a target and a weight. None if the loss needs Python, or other processes."""
    if not (data.is_entrywise and data.ranks.size == 1):
        return None
    return (_built_in_programs if type(data.loss) in LOSSES.values() else _programs)(data.loss)
