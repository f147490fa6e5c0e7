"""Translates functions and their calls. Each is made once for each kind of arguments."""

import ast
import functools
import inspect
import types
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir

from .. import sources
from . import built_in, values
from .arrays import entrywise
from .elementary import UFUNCS
from .emitter import INT, WORDS, Emitter
from .simd import PRIMITIVES
from .statements import RESULT_WORDS, Statements, result_places


class Module:
    def __init__(self, is_checked: bool) -> None:
        self.code, self.is_checked = ir.Module(), is_checked
        self._made: dict[object, _Function] = {}

    def call(self, builder: Emitter, function: Any, /, *arguments: Any, **keywords: Any) -> Any:
        if emit := built_in.FUNCTIONS.get(function) or PRIMITIVES.get(function):
            return emit(builder, *arguments, **keywords)
        if isinstance(ufunc := getattr(function, "__self__", function), np.ufunc):
            on_numbers = functools.partial(self.call, builder, UFUNCS[ufunc])
            if function == ufunc.accumulate:
                return built_in.accumulate(builder, on_numbers, *arguments, **keywords)
            if function is ufunc:
                return entrywise(builder, on_numbers, *arguments, **keywords)
        if not isinstance(function, types.FunctionType):
            raise TypeError(f"a kernel cannot call {function!r}")
        source = sources.FUSED.get(function, function)
        bound = inspect.signature(source).bind(*arguments, **keywords)
        bound.apply_defaults()
        return self._call_source(builder, source, tuple(bound.arguments.values()))

    def _call_source(self, builder: Emitter, source: Any, given: tuple[Any, ...]) -> Any:
        if (key := (source, values.kind_of(given))) not in self._made:
            self._made[key] = _Function(self, source, given)
        made, buffer = self._made[key], builder.reserve(INT, RESULT_WORDS)
        builder.call(made.builder.function, [builder.words, buffer, *values.leaves(given)])
        builder.return_if_failed()
        if made.builder.writes:
            builder.note_write()
        places = result_places(builder, buffer, made.result)
        return values.rebuilt(made.result, map(builder.load, places))


def _always_returns(statements: list[ast.stmt]) -> bool:
    match statements[-1:]:
        case [ast.If(body=yes, orelse=no)]:
            return _always_returns(yes) and _always_returns(no)
        case [ast.While(test=ast.Constant(value=True)) as loop]:
            return not any(isinstance(node, ast.Break) for node in ast.walk(loop))
    return bool(statements) and isinstance(statements[-1], ast.Return)


class _Function(Statements):
    def __init__(self, module: Module, source: Callable[..., Any], given: tuple[Any, ...]) -> None:
        super().__init__(source)
        definition, self._module = sources.definition(source), module
        kinds = [WORDS, *(leaf.type for leaf in values.leaves(given))]
        name = module.code.get_unique_name("python_" + source.__name__)
        self.builder = Emitter(module.code, name, kinds, module.is_checked)
        self.builder.function.linkage = "internal"
        arguments = values.rebuilt(given, iter(self.builder.parameters[1:]))
        for parameter, value in zip(inspect.signature(source).parameters, arguments, strict=True):
            self.bind(parameter, value)
        self.run(definition.body)
        self.builder.ret_void()
        if "noinline" not in self.builder.function.attributes and not self.builder.writes:
            self.builder.function.attributes.add("alwaysinline")  # a loop over it can be vectorised
        returns = (node for node in ast.walk(definition) if isinstance(node, ast.Return))
        if self.result is not None and not (
            _always_returns(definition.body) and all(node.value for node in returns)
        ):
            raise TypeError(f"{source.__name__} (line {definition.lineno}) may return nothing")

    def call(self, function: Any, /, *arguments: Any, **keywords: Any) -> Any:
        return self._module.call(self.builder, function, *arguments, **keywords)
