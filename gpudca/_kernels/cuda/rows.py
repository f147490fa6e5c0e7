"""A data term's formulas, traced for one row."""

import dataclasses
from collections.abc import Callable
from typing import Any

from ..._arrays import ops, tracing
from ..._arrays.ops import Array
from ..._problem.data_term import DataTerm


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
