"""What a kernel is compiled from: the functions that it reaches, as they are in this process.

A file may be edited after its import. So the cache is keyed on the live code, and a source is
translated only if Python compiles it to that very code.
"""

import ast
import builtins
import collections
import sys
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np

from ..._errors import DeviceError

Function = TypeVar("Function", bound=Callable[..., Any])

#: Functions on NumPy arrays, and the loops that are compiled in their place.
FUSED: dict[Any, Any] = {}
_texts: dict[str, str | None] = {}
#: For each module: its definitions and their code, by first line.
_parsed: dict[str, tuple[dict[int, ast.FunctionDef], dict[tuple[str, int], types.CodeType]]] = {}


class SourceError(DeviceError):
    """The text of a function is not that of the code that runs."""


def in_place_of(function: Callable[..., Any]) -> Callable[[Function], Function]:
    def mark(fused: Function) -> Function:
        FUSED[function] = fused
        return fused

    return mark


def text_of(module: str) -> str | None:
    """As it was when this was first asked; None if only its bytecode is installed."""
    if module not in _texts:
        file = getattr(sys.modules[module], "__file__", None) or ""
        loader: Any = sys.modules[module].__loader__
        try:
            _texts[module] = loader.get_data(file).decode() if file.endswith(".py") else None
        except (AttributeError, OSError):
            _texts[module] = None
    return _texts[module]


def texts_under(*prefixes: str) -> list[str | None]:
    """Of the imported modules whose names start so."""
    return [text_of(name) for name in sorted(sys.modules) if name.startswith(prefixes)]


def namespace(function: Callable[..., Any]) -> Mapping[str, Any]:
    """Where it finds the names that are not its own."""
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    enclosed = {name: cell.cell_contents for name, cell in cells}
    return collections.ChainMap(enclosed, function.__globals__, vars(builtins))


def _essence(code: types.CodeType) -> tuple[Any, ...]:
    """All that decides what it does. Under `python -OO` that includes no docstring."""
    constants = [_essence(c) if isinstance(c, types.CodeType) else repr(c) for c in code.co_consts]
    return code.co_code, constants, code.co_names, code.co_varnames, code.co_freevars


def _codes_in(code: types.CodeType) -> Iterator[types.CodeType]:
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield constant
            yield from _codes_in(constant)


def definition(function: Callable[..., Any]) -> ast.FunctionDef:
    module, live = function.__module__, function.__code__
    if module not in _parsed:
        tree = ast.parse(text_of(module) or "")
        nodes = (node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef))
        codes = _codes_in(compile(tree, module, "exec", dont_inherit=True))
        _parsed[module] = (
            {
                min([node.lineno, *(part.lineno for part in node.decorator_list)]): node
                for node in nodes
            },
            {(code.co_name, code.co_firstlineno): code for code in codes},
        )
    definitions, by_place = _parsed[module]
    fresh = by_place.get((live.co_name, live.co_firstlineno))
    if fresh is None or _essence(fresh) != _essence(live):
        raise SourceError(f"the source of {module} is missing, or has changed since its import")
    return definitions[live.co_firstlineno]


def fingerprint(function: Callable[..., Any], records: list[type]) -> list[Any]:
    """The code and the constants that it can reach, by name or as members of `records`."""
    found: list[Any] = []
    seen: set[Any] = set()

    def visit(value: Any, names: tuple[str, ...]) -> None:
        if isinstance(value, property):
            visit(value.fget, names)
        elif isinstance(value, types.FunctionType):
            if (value := FUSED.get(value, value)) not in seen:
                seen.add(value)
                visit_function(value)
        elif isinstance(value, types.ModuleType) and value is not np:
            for name in filter(vars(value).__contains__, names):
                visit(vars(value)[name], ())
        elif isinstance(value, int | float | tuple | types.BuiltinFunctionType | np.ufunc):
            found.append(repr(value))

    def visit_function(one: types.FunctionType) -> None:
        code, outside = one.__code__, namespace(one)
        found.append((_essence(code), repr(one.__defaults__), repr(one.__kwdefaults__)))
        for name in (*code.co_names, *code.co_freevars):
            visit(outside.get(name), code.co_names)
            for record in records:
                visit(getattr(record, name, None), ())

    visit(function, ())
    return found
