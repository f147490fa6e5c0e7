"""What an expression stands for while it is translated, and arithmetic on numbers.

A value is a Python number or other constant, an LLVM number, a `View`, or a tuple of values.
"""

import ast
import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from llvmlite import ir

BOOL, INT, FLOAT, DOUBLE = ir.IntType(1), ir.IntType(64), ir.FloatType(), ir.DoubleType()
#: Of two numbers, the one further left is converted.
_RANKS = [BOOL, INT, FLOAT, DOUBLE]
#: Sums may be reordered and fused, but NaN and infinity keep their meaning.
_FAST = ("reassoc", "contract", "nsz")
_ON_FLOATS = {ast.Add: "fadd", ast.Sub: "fsub", ast.Mult: "fmul", ast.Div: "fdiv"}
_ON_INTEGERS = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.FloorDiv: "sdiv"}
_ON_BITS = {ast.BitAnd: "and_", ast.BitOr: "or_", ast.LShift: "shl"}


def stored_type(dtype: np.dtype) -> Any:
    return (
        {4: FLOAT, 8: DOUBLE}[dtype.itemsize]
        if dtype.kind == "f"
        else ir.IntType(8 * dtype.itemsize)
    )


@dataclasses.dataclass(frozen=True)
class View:
    """A C-contiguous array. With no dimensions, it is the place of one entry."""

    pointer: Any
    dtype: np.dtype
    shape: tuple[Any, ...]

    def at(self, builder: Any, index: Any, count: Any = None) -> "View":
        """self[index], or with a `count`, self[index : index + count]."""
        offset = convert(builder, index, INT)
        for size in self.shape[1:]:
            offset = builder.mul(offset, size)
        first = () if count is None else (convert(builder, count, INT),)
        pointer = builder.gep(self.pointer, [offset], inbounds=True)
        return View(pointer, self.dtype, (*first, *self.shape[1:]))

    def load(self, builder: Any) -> Any:
        entry = builder.load(self.pointer, align=1)
        if self.dtype.kind == "f":
            return entry
        return (builder.zext if self.dtype.kind == "u" else builder.sext)(entry, INT)

    def store(self, builder: Any, value: Any) -> None:
        kind = stored_type(self.dtype)
        if self.dtype.kind == "f":
            value = builder.fptrunc(convert(builder, value, DOUBLE), kind)
        else:
            value = builder.trunc(convert(builder, value, INT), kind)
        builder.store(value, self.pointer, align=1)


def number(value: Any) -> Any:
    if isinstance(value, ir.Value):
        return value
    return {bool: BOOL, int: INT, float: DOUBLE}[type(value)](value)


def convert(builder: Any, value: Any, kind: Any) -> Any:
    value = number(value)
    if value.type == kind:
        return value
    if _RANKS.index(value.type) > _RANKS.index(kind):
        raise TypeError(f"a {value.type} does not fit where a {kind} is kept")
    if value.type == FLOAT:
        return builder.fpext(value, kind)
    value = builder.zext(value, INT)
    return value if kind == INT else builder.sitofp(value, kind)


def common_type(*values: Any, least: Any = BOOL) -> Any:
    return max((least, *(number(value).type for value in values)), key=_RANKS.index)


def arithmetic(builder: Any, operator: Any, a: Any, b: Any) -> Any:
    kind = common_type(a, b, least=BOOL if operator in _ON_BITS else INT)
    kind = DOUBLE if operator is ast.Div and kind == INT else kind
    a, b = convert(builder, a, kind), convert(builder, b, kind)
    if kind in (FLOAT, DOUBLE):
        return getattr(builder, _ON_FLOATS[operator])(a, b, flags=_FAST)
    if operator in _ON_BITS:
        return getattr(builder, _ON_BITS[operator])(a, b)
    return getattr(builder, _ON_INTEGERS[operator])(
        a, b, flags=("nsw",) * (operator is not ast.FloorDiv)
    )


def compare(builder: Any, sign: str, a: Any, b: Any) -> Any:
    kind = common_type(a, b, least=INT)
    a, b = convert(builder, a, kind), convert(builder, b, kind)
    if kind == INT:
        return builder.icmp_signed(sign, a, b)
    return (builder.fcmp_unordered if sign == "!=" else builder.fcmp_ordered)(sign, a, b)


def leaves(value: Any) -> list[Any]:
    """The LLVM values that it is made of."""
    if isinstance(value, View):
        return [value.pointer, *value.shape]
    if isinstance(value, tuple):
        return [leaf for item in value for leaf in leaves(item)]
    return [] if value is None else [number(value)]


def rebuilt(like: Any, parts: Iterator[Any]) -> Any:
    """A value of the same kind, made of other `leaves`."""
    if isinstance(like, View):
        return View(next(parts), like.dtype, tuple(next(parts) for _ in like.shape))
    if isinstance(like, tuple):
        return as_tuple(type(like), [rebuilt(item, parts) for item in like])
    return None if like is None else next(parts)


def as_tuple(record: Any, items: list[Any]) -> Any:
    return tuple(items) if record is tuple else record(*items)


def fitted(builder: Any, value: Any, like: Any) -> list[Any]:
    """The `leaves` of `value`, in the types of those of `like`."""
    pairs = zip(leaves(value), leaves(like), strict=True)
    return [convert(builder, leaf, model.type) for leaf, model in pairs]


def kind_of(value: Any) -> Any:
    """What a function is specialised on."""
    if isinstance(value, View):
        return value.dtype, len(value.shape)
    if isinstance(value, tuple):
        return type(value), *map(kind_of, value)
    return str(number(value).type)
