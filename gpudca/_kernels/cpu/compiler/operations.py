"""Emits the LLVM instructions of each traced operation, on vectors of float64."""

from typing import Any

from llvmlite import ir

_DOUBLE = ir.DoubleType()
_INSTRUCTIONS = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
#: The others are calls into the C library, one entry at a time.
VECTORISED = {*_INSTRUCTIONS, "minimum", "maximum", "less", "less_equal", "where", "abs", "sign"}


def emit(builder: Any, name: str, a: Any, b: Any, c: Any) -> Any:
    """The result has the type of the operands: vectors, of one entry unless it is VECTORISED."""
    zero = a.type(None)

    def holds(comparison: str, left: Any, right: Any) -> Any:
        return builder.fcmp_ordered(comparison, left, right)

    def as_number(condition: Any) -> Any:
        return builder.select(condition, a.type([1.0] * a.type.count), zero)

    match name:
        case _ if name in _INSTRUCTIONS:
            return getattr(builder, _INSTRUCTIONS[name])(a, b)
        case "minimum":
            return builder.select(holds("<", b, a), b, a)
        case "maximum":
            return builder.select(holds("<", a, b), b, a)
        case "less":
            return as_number(holds("<", a, b))
        case "less_equal":
            return as_number(holds("<=", a, b))
        case "where":
            return builder.select(holds("==", a, zero), c, b)
        case "abs":
            return builder.select(holds("<", a, zero), builder.fsub(zero, a), a)
        case "sign":
            return builder.fsub(as_number(holds(">", a, zero)), as_number(holds("<", a, zero)))
    first = ir.IntType(32)(0)
    operands = [builder.extract_element(v, first) for v in ((a, b) if name == "pow" else (a,))]
    signature = ir.FunctionType(_DOUBLE, [_DOUBLE] * len(operands))
    function = builder.module.globals.get(name) or ir.Function(builder.module, signature, name)
    return builder.insert_element(zero, builder.call(function, operands), first)
