"""Translates statements and functions. Each function is made once for each kind of arguments."""

import ast
import inspect
from collections.abc import Callable, Mapping
from typing import Any

from llvmlite import ir

from . import values
from .expressions import BUILT_IN, Expressions
from .simd import PRIMITIVES
from .values import INT, arithmetic, compare

#: A function returns its value through a buffer of this many words.
_RESULT_WORDS = 8


class Module:
    """`helpers` has, for each function that may be called, the one whose source is translated."""

    def __init__(self, helpers: Mapping[Any, Callable[..., Any]]) -> None:
        self.code, self._helpers = ir.Module(), helpers
        self._made: dict[object, _Function] = {}

    def call(self, builder: Any, function: Any, arguments: list[Any]) -> Any:
        if emit := BUILT_IN.get(function) or PRIMITIVES.get(function):
            return emit(builder, *arguments)
        key = (function, values.kind_of(given := tuple(arguments)))
        if key not in self._made:
            self._made[key] = _Function(self, self._helpers[function], given)
        made, buffer = self._made[key], _reserved(builder, INT, _RESULT_WORDS)
        builder.call(made.code, [buffer, *values.leaves(given)])
        return values.rebuilt(made.result, map(builder.load, _words(builder, buffer, made.result)))


def _reserved(builder: Any, kind: Any, count: int = 1) -> Any:
    """Room on the stack, which LLVM turns into registers."""
    entry = ir.IRBuilder()
    entry.position_at_start(builder.function.entry_basic_block)
    return entry.alloca(kind, count)


def _words(builder: Any, buffer: Any, like: Any) -> list[Any]:
    leaves = values.leaves(like)
    assert len(leaves) <= _RESULT_WORDS
    places = (builder.gep(buffer, [INT(k)]) for k in range(len(leaves)))
    return [
        builder.bitcast(p, leaf.type.as_pointer()) for p, leaf in zip(places, leaves, strict=True)
    ]


def start_function(module: Any, name: str, types: list[Any]) -> Any:
    """A builder for its body. The block before that is for `_reserved`."""
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), types), name)
    entry, body = function.append_basic_block(), function.append_basic_block()
    ir.IRBuilder(entry).branch(body)
    return ir.IRBuilder(body)


class _Function(Expressions):
    def __init__(self, module: Module, source: Callable[..., Any], given: tuple[Any, ...]) -> None:
        (definition,) = ast.parse(inspect.getsource(source)).body
        assert isinstance(definition, ast.FunctionDef)
        types = [INT.as_pointer(), *(leaf.type for leaf in values.leaves(given))]
        self.builder = start_function(
            module.code, module.code.get_unique_name(source.__name__), types
        )
        self.code, self._module, self._name = self.builder.function, module, source.__name__
        self.code.linkage = "internal"
        self.constants, self.variables = source.__globals__, {}
        #: A value of the kind that it returns.
        self.result: Any = None
        self._loop_ends: list[Any] = []
        arguments = values.rebuilt(given, iter(self.code.args[1:]))
        for parameter, value in zip(definition.args.args, arguments, strict=True):
            self._bind(parameter.arg, value)
        self._run(definition.body)
        self.builder.ret_void()

    def call(self, function: Any, arguments: list[Any]) -> Any:
        return self._module.call(self.builder, function, arguments)

    def _run(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            try:
                self.visit(statement)
            except Exception as error:
                error.add_note(f"in {self._name}: {ast.unparse(statement).splitlines()[0]}")
                raise

    def _bind(self, name: str, value: Any) -> None:
        if name not in self.variables:
            places = [_reserved(self.builder, leaf.type) for leaf in values.leaves(value)]
            self.variables[name] = value, places
        like, places = self.variables[name]
        for leaf, place in zip(values.fitted(self.builder, value, like), places, strict=True):
            self.builder.store(leaf, place)

    def _assign(self, target: ast.expr, value: Any) -> None:
        if isinstance(target, ast.Tuple):
            for item, part in zip(target.elts, value, strict=True):
                self._assign(item, part)
        elif isinstance(target, ast.Subscript):
            self.place(target).store(self.builder, value)
        elif isinstance(target, ast.Name):
            if target.id != "_":
                self._bind(target.id, value)
        else:
            self.generic_visit(target)

    def _go_on_in(self, block: Any) -> None:
        if not self.builder.block.is_terminated:
            self.builder.branch(block)
        self.builder.position_at_end(block)

    def _loop(
        self, node: ast.For | ast.While, goes_on: Callable[[], Any], begin: Callable[[], None]
    ) -> None:
        self.code.attributes.add(
            "noinline"
        )  # a copy of each loop in each caller is slow to compile
        builder = self.builder
        head, body, otherwise, end = (builder.append_basic_block() for _ in range(4))
        self._go_on_in(head)
        builder.cbranch(goes_on(), body, otherwise)
        self._go_on_in(body)
        begin()
        self._loop_ends.append(end)
        self._run(node.body)
        self._loop_ends.pop()
        builder.branch(head)
        self._go_on_in(otherwise)
        self._run(node.orelse)
        self._go_on_in(end)

    def visit_Expr(self, node: ast.Expr) -> None:
        self.visit(node.value)

    def visit_Assign(self, node: ast.Assign) -> None:
        value = self.visit(node.value)
        for target in node.targets:
            self._assign(target, value)

    def visit_AugAssign(self, node: ast.AugAssign) -> None:
        self._assign(node.target, self.visit(ast.BinOp(node.target, node.op, node.value)))

    def visit_If(self, node: ast.If) -> None:
        with self.builder.if_else(self.holds(node.test)) as (yes, no):
            with yes:
                self._run(node.body)
            with no:
                self._run(node.orelse)

    def visit_While(self, node: ast.While) -> None:
        self._loop(node, lambda: self.holds(node.test), lambda: None)

    def visit_For(self, node: ast.For) -> None:
        if not (isinstance(node.iter, ast.Call) and self.visit(node.iter.func) is range):
            raise TypeError("a kernel loops over a range")
        builder, bounds = self.builder, list(map(self.visit, node.iter.args))
        start, stop, step, *_ = (0, *bounds, 1) if len(bounds) == 1 else (*bounds, 1)
        builder.store(values.convert(builder, start, INT), counter := _reserved(builder, INT))

        def begin() -> None:
            self._assign(node.target, index := builder.load(counter))
            builder.store(arithmetic(builder, ast.Add, index, step), counter)

        self._loop(node, lambda: compare(builder, "<", builder.load(counter), stop), begin)

    def visit_Break(self, node: ast.Break) -> None:
        self.builder.branch(self._loop_ends[-1])
        self._go_on_in(self.builder.append_basic_block())

    def visit_Return(self, node: ast.Return) -> None:
        builder, value = self.builder, node.value and self.visit(node.value)
        self.result = value if self.result is None else self.result
        places = _words(builder, self.code.args[0], self.result)
        for leaf, place in zip(values.fitted(builder, value, self.result), places, strict=True):
            builder.store(leaf, place)
        builder.ret_void()
        self._go_on_in(builder.append_basic_block())
