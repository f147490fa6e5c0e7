"""Turns an entrywise formula into a `Program`, by calling it on symbols.

The kernels are built from programs, so a formula is written once, in Python. Every number that it
uses becomes a constant that is passed at run time. Code therefore depends only on the operations,
and a formula that is edited, or has other parameters, cannot meet code made for the old one.
"""

import dataclasses
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np

#: Comparisons give 0 or 1. The kernels implement exactly these; `_COMPOSED` has the rest.
OPERATIONS = (
    *("add", "subtract", "multiply", "divide", "minimum", "maximum", "less", "less_equal"),
    *("where", "abs", "sign", "sqrt", "pow", "exp", "expm1", "log", "log1p"),
    *("sin", "cos", "asin", "atan", "sinh", "cosh", "tanh", "asinh"),
)
#: Whole powers up to this are multiplied out, which is quicker and exact for a negative base.
_SMALL_POWER = 4


@dataclasses.dataclass(frozen=True)
class Program:
    """Straight-line code on numbered values: the inputs, the constants, then one for each step."""

    inputs: int
    constants: tuple[float, ...]
    #: An operation, and the numbers of its operands.
    steps: tuple[tuple[str, tuple[int, ...]], ...]
    outputs: tuple[int, ...]


class Symbol:
    """One entry of an array, whose value is not known. Arithmetic on it is recorded."""

    def __init__(self, operation: str, operands: tuple[Any, ...], dtype: np.dtype) -> None:
        self.operation, self.operands, self.dtype = operation, operands, dtype

    def __array_namespace__(self, api_version: str | None = None) -> Any:
        return SYMBOLIC

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            self._refuse()
        return getattr(SYMBOLIC, ufunc.__name__)(*operands)

    def _refuse(self, *given: Any, **more: Any) -> NoReturn:
        raise TypeError(
            "it needs the values of its argument, in a branch or a function outside xp; "
            "use xp.where and xp's functions"
        )

    __bool__ = __float__ = __array__ = __len__ = __getitem__ = _refuse


def _record(operation: str) -> Callable[..., Any]:
    def call(*operands: Any) -> Any:
        for operand in operands:
            if not isinstance(operand, Symbol | numbers.Real | np.bool_):
                raise TypeError(f"it uses a {type(operand).__name__}, where a number is needed")
        if symbols := [operand for operand in operands if isinstance(operand, Symbol)]:
            return Symbol(operation, operands, symbols[0].dtype)
        return float(getattr(np, operation)(*operands))

    return call


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, numbers.Real) and exponent in range(1, _SMALL_POWER + 1):
        return math.prod([base] * (int(float(exponent)) - 1), start=base)
    return _record("pow")(base, exponent)


class _Symbolic:
    """The namespace of symbols."""

    __name__ = "symbols"  # libraries tell namespaces apart by it

    def __getattr__(self, name: str) -> Any:
        name = ALIASES.get(name, name)
        if name in _COMPOSED:
            return _COMPOSED[name]
        if name in OPERATIONS:
            return _record(name)
        raise AttributeError(f"it calls {name}, which the kernels do not have")


SYMBOLIC: Any = _Symbolic()


def _clip(x: Any, min: Any = None, max: Any = None) -> Any:
    x = x if min is None else SYMBOLIC.maximum(x, min)
    return x if max is None else SYMBOLIC.minimum(x, max)


_COMPOSED: dict[str, Any] = {
    "pow": _power,
    "clip": _clip,
    "negative": lambda x: 0 - x,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "greater": lambda a, b: SYMBOLIC.less(b, a),
    "greater_equal": lambda a, b: SYMBOLIC.less_equal(b, a),
    "equal": lambda a, b: SYMBOLIC.less_equal(a, b) * SYMBOLIC.less_equal(b, a),
    "not_equal": lambda a, b: 1 - SYMBOLIC.equal(a, b),
    "logical_and": lambda a, b: SYMBOLIC.minimum(a, b),
    "logical_or": lambda a, b: SYMBOLIC.maximum(a, b),
    "logical_not": lambda a: 1 - a,
    "log2": lambda x: SYMBOLIC.log(x) / math.log(2),
    "log10": lambda x: SYMBOLIC.log(x) / math.log(10),
    "hypot": lambda a, b: SYMBOLIC.sqrt(a * a + b * b),
    "logaddexp": lambda a, b: SYMBOLIC.maximum(a, b) + SYMBOLIC.log1p(SYMBOLIC.exp(-abs(a - b))),
    "astype": lambda x, dtype: x,
    "asarray": lambda x, dtype=None: x,
    "full_like": lambda x, value: SYMBOLIC.where(x < x, value, value),
    "zeros_like": lambda x: SYMBOLIC.full_like(x, 0.0),
    "ones_like": lambda x: SYMBOLIC.full_like(x, 1.0),
    **{name: getattr(np, name) for name in ("e", "pi", "inf", "float32", "float64")},
}
#: NumPy's names for the standard's functions.
ALIASES = {
    **{"absolute": "abs", "power": "pow"},
    **{"arcsin": "asin", "arctan": "atan", "arcsinh": "asinh"},
}


def _define_operators() -> None:
    both_ways = {"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide"}
    both_ways |= {"pow": "pow", "and": "logical_and", "or": "logical_or"}
    one_way = {"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal"}
    one_way |= {"eq": "equal", "ne": "not_equal", "neg": "negative", "abs": "abs"}
    one_way |= {"invert": "logical_not"}
    for short, name in (both_ways | one_way).items():
        function = getattr(SYMBOLIC, name)
        setattr(Symbol, f"__{short}__", function)
        if short in both_ways:
            setattr(Symbol, f"__r{short}__", lambda a, b, function=function: function(b, a))
    setattr(Symbol, "clip", _clip)  # noqa: B010


_define_operators()


def _in_order(results: Sequence[Any]) -> list[Any]:
    """Every symbol and number that the results need, each after its operands."""
    ordered, seen, stack = [], set(), [(result, False) for result in reversed(results)]
    while stack:  # no recursion: an unrolled iteration is thousands of steps deep
        value, expanded = stack.pop()
        if expanded or not isinstance(value, Symbol):
            ordered.append(value)
        elif id(value) not in seen:
            seen.add(id(value))
            stack += [(value, True), *((operand, False) for operand in reversed(value.operands))]
    return ordered


def trace(formula: Callable[..., Any], inputs: int, dtype: str = "float64") -> Program:
    """`formula` takes `inputs` arguments, and returns a value or a tuple. It may raise."""
    symbols = [Symbol("input", (), np.dtype(dtype)) for _ in range(inputs)]
    results = formula(*symbols)
    results = results if isinstance(results, tuple) else (results,)
    values = _in_order(results)
    constants = list(dict.fromkeys(float(v) for v in values if not isinstance(v, Symbol)))
    constant_places = {value: inputs + k for k, value in enumerate(constants)}
    places = {id(symbol): k for k, symbol in enumerate(symbols)}
    steps: dict[tuple[str, tuple[int, ...]], int] = {}

    def place(value: Any) -> int:
        return places[id(value)] if isinstance(value, Symbol) else constant_places[float(value)]

    for value in values:
        if isinstance(value, Symbol) and id(value) not in places:
            step = (value.operation, tuple(map(place, value.operands)))
            places[id(value)] = steps.setdefault(step, inputs + len(constants) + len(steps))
    return Program(inputs, tuple(constants), tuple(steps), tuple(map(place, results)))
