"""Arithmetic on numbers: LLVM's, or Python's where they are constants."""

import ast
import operator
from typing import Any

from llvmlite import ir

from .emitter import BOOL, DOUBLE, FLOAT, INT

#: Of two numbers, the one further left is converted.
_RANKS = [BOOL, INT, FLOAT, DOUBLE]
_ON_FLOATS = {ast.Add: "fadd", ast.Sub: "fsub", ast.Mult: "fmul", ast.Div: "fdiv"}
_ON_INTEGERS = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul"}
_ON_BITS = {ast.BitAnd: "and_", ast.BitOr: "or_", ast.BitXor: "xor"}
_SHIFTS = {ast.LShift: "shl", ast.RShift: "ashr"}
_ON_CONSTANTS = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul}


def is_constant(value: Any) -> bool:
    return type(value) in (bool, int, float)


def number(value: Any) -> Any:
    if isinstance(value, ir.Value):
        return value
    if not is_constant(value):
        raise TypeError(f"a number is needed, not {type(value).__name__}")
    return {bool: BOOL, int: INT, float: DOUBLE}[type(value)](value)


def is_float(value: Any) -> bool:
    return number(value).type in (FLOAT, DOUBLE)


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


def alike(builder: Any, *values: Any, least: Any = BOOL) -> list[Any]:
    kind = common_type(*values, least=least)
    return [convert(builder, value, kind) for value in values]


def _floor_division(builder: Any, a: Any, b: Any) -> tuple[Any, Any]:
    """Python's quotient and remainder. The processor's are rounded towards zero."""
    builder.require(lambda: compare(builder, "!=", b, 0))
    b = builder.select(compare(builder, "==", b, 0), INT(1), b)
    quotient, rest = builder.sdiv(a, b), builder.srem(a, b)
    signs_differ = compare(builder, "<", builder.xor(rest, b), 0)
    is_high = builder.and_(compare(builder, "!=", rest, 0), signs_differ)
    quotient = builder.sub(quotient, builder.zext(is_high, INT))
    return quotient, builder.sub(a, builder.mul(quotient, b))


def arithmetic(builder: Any, sign: Any, a: Any, b: Any, may_reorder: bool = False) -> Any:
    if is_constant(a) and is_constant(b) and sign in _ON_CONSTANTS:
        return _ON_CONSTANTS[sign](a, b)
    least = BOOL if sign in _ON_BITS else INT
    if sign is ast.Div and not (is_float(a) or is_float(b)):
        least = DOUBLE
    a, b = alike(builder, a, b, least=least)
    if is_float(a) and sign in _ON_FLOATS:
        flags = ("contract", "reassoc") if may_reorder else ("contract",)
        return getattr(builder, _ON_FLOATS[sign])(a, b, flags=flags)
    if is_float(a) or sign not in (*_ON_INTEGERS, *_ON_BITS, *_SHIFTS, ast.FloorDiv, ast.Mod):
        raise TypeError(f"a kernel has no {sign.__name__} for a {a.type}")
    if sign in (ast.FloorDiv, ast.Mod):
        return _floor_division(builder, a, b)[sign is ast.Mod]
    if sign in _ON_INTEGERS:
        return getattr(builder, _ON_INTEGERS[sign])(a, b, flags=("nsw",))
    return getattr(builder, (_ON_BITS | _SHIFTS)[sign])(a, b)


def negative(builder: Any, a: Any) -> Any:
    if is_constant(a):
        return -a
    return builder.fneg(a) if is_float(a) else arithmetic(builder, ast.Sub, 0, a)


def compare(builder: Any, sign: str, a: Any, b: Any) -> Any:
    a, b = alike(builder, a, b, least=INT)
    if a.type == INT:
        return builder.icmp_signed(sign, a, b)
    return (builder.fcmp_unordered if sign == "!=" else builder.fcmp_ordered)(sign, a, b)


def truth(builder: Any, value: Any) -> Any:
    """That of a constant is known, so code that depends on it can be left out."""
    if is_constant(value):
        return bool(value)
    value = number(value)
    return value if value.type == BOOL else compare(builder, "!=", value, 0)


def select(builder: Any, condition: Any, yes: Any, no: Any) -> Any:
    return builder.select(number(truth(builder, condition)), *alike(builder, yes, no))


def extreme(sign: str, builder: Any, a: Any, b: Any) -> Any:
    """The maximum for ">" and the minimum for "<". A NaN in either is kept."""
    a, b = alike(builder, a, b, least=INT)
    takes_b = compare(builder, sign, b, a)
    if is_float(b):
        takes_b = builder.or_(takes_b, compare(builder, "!=", b, b))
    return builder.select(takes_b, b, a)


def intrinsic(name: str, builder: Any, *given: Any) -> Any:
    """One of LLVM's functions on float64, or of the C library's."""
    signature = ir.FunctionType(DOUBLE, [DOUBLE] * len(given))
    function = builder.module.globals.get(name) or ir.Function(builder.module, signature, name)
    return builder.call(function, [convert(builder, value, DOUBLE) for value in given])
