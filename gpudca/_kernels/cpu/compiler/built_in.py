"""The functions of Python and NumPy that a kernel may call. Each takes the builder first."""

import ast
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from . import arrays, numbers
from .arrays import Entries, Filtered, View, entrywise, is_array
from .emitter import DOUBLE, INT
from .numbers import arithmetic, compare, convert, extreme, intrinsic, is_float, select

#: These are calls into the C library, one entry at a time.
_LIBRARY: dict[Any, str] = {
    **{np.power: "pow", np.expm1: "expm1", np.sin: "sin", np.cos: "cos", np.arcsin: "asin"},
    **{np.arctan: "atan", np.sinh: "sinh", np.cosh: "cosh", np.tanh: "tanh", np.arcsinh: "asinh"},
}


def _on_entries(function: Callable[..., Any], *first: Any) -> Callable[..., Any]:
    return lambda builder, *given: entrywise(
        builder, functools.partial(function, *first, builder), *given
    )


def _absolute(builder: Any, a: Any) -> Any:
    if is_float(a):
        return intrinsic("llvm.fabs.f64", builder, a)
    return extreme(">", builder, a, numbers.negative(builder, a))


def _sign(builder: Any, a: Any) -> Any:
    unless_positive = select(builder, compare(builder, "<", a, 0), -1, a)
    return select(builder, compare(builder, ">", a, 0), 1, unless_positive)


def _integer(builder: Any, a: Any) -> Any:
    return builder.fptosi(numbers.number(a), INT) if is_float(a) else convert(builder, a, INT)


def _extreme_of(sign: str, builder: Any, first: Any, second: Any, *others: Any) -> Any:
    return functools.reduce(functools.partial(extreme, sign, builder), (first, second, *others))


def total(builder: Any, array: View | Entries) -> Any:
    add = functools.partial(arithmetic, builder, ast.Add, may_reorder=True)
    return arrays.reduce(builder, array, add, 0)


def _count_nonzero(builder: Any, array: View | Entries) -> Any:
    return total(builder, _on_entries(numbers.truth)(builder, array))


def _reduce_to_extreme(sign: str, builder: Any, array: View | Entries, *, initial: Any) -> Any:
    return arrays.reduce(builder, array, functools.partial(extreme, sign, builder), initial)


def _argmax(builder: Any, vector: View | Entries) -> Any:
    """The first of the largest entries, or the first NaN."""
    (size,) = vector.shape
    builder.require(lambda: compare(builder, ">", size, 0))
    best, place = builder.reserve(DOUBLE), builder.reserve(INT)
    builder.store(DOUBLE(-math.inf), best)
    builder.store(INT(0), place)
    with builder.counting(size) as i:
        new, old = convert(builder, vector.entry(builder, [i]), DOUBLE), builder.load(best)
        is_open = compare(builder, "==", old, old)
        with builder.if_then(builder.and_(is_open, builder.fcmp_unordered(">", new, old))):
            builder.store(new, best)
            builder.store(i, place)
    return builder.load(place)


def _flatnonzero(builder: Any, vector: View | Entries) -> Filtered:
    places = Entries(vector.shape, lambda indices: indices[0], builder.era)
    return Filtered(places, _on_entries(numbers.truth)(builder, vector))


def accumulate(builder: Any, combine: Callable[..., Any], vector: Any, out: View) -> None:
    (size,) = out.shape
    builder.require(lambda: compare(builder, "==", size, *vector.shape))
    running = builder.reserve(DOUBLE)
    builder.store(DOUBLE(0), running)
    with builder.counting(size) as i:
        entry = vector.entry(builder, [i])
        combined = combine(builder.load(running), entry)
        builder.store(select(builder, compare(builder, "==", i, 0), entry, combined), running)
        out.place(builder, [i]).store(builder, builder.load(running))
    builder.note_write()


FUNCTIONS: dict[Any, Callable[..., Any]] = {
    len: lambda _, value: value.shape[0] if is_array(value) else len(value),
    enumerate: lambda _, items: tuple(enumerate(items)),
    int: _integer,
    float: lambda builder, value: convert(builder, value, DOUBLE),
    bool: numbers.truth,
    min: functools.partial(_extreme_of, "<"),
    max: functools.partial(_extreme_of, ">"),
    abs: _on_entries(_absolute),
    math.sqrt: functools.partial(intrinsic, "llvm.sqrt.f64"),
    math.copysign: functools.partial(intrinsic, "llvm.copysign.f64"),
    np.sqrt: _on_entries(intrinsic, "llvm.sqrt.f64"),
    np.sign: _on_entries(_sign),
    np.minimum: _on_entries(extreme, "<"),
    np.maximum: _on_entries(extreme, ">"),
    np.where: _on_entries(select),
    np.count_nonzero: _count_nonzero,
    np.flatnonzero: _flatnonzero,
    **{function: _on_entries(intrinsic, name) for function, name in _LIBRARY.items()},
}
#: Those of an array, which is their first argument.
METHODS: dict[str, Callable[..., Any]] = {
    "sum": total,
    "max": functools.partial(_reduce_to_extreme, ">"),
    "min": functools.partial(_reduce_to_extreme, "<"),
    "argmax": _argmax,
    "any": lambda builder, array: compare(builder, ">", _count_nonzero(builder, array), 0),
}
