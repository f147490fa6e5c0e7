"""Translates expressions."""

import abc
import ast
import builtins
import functools
import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir

from . import values
from .values import BOOL, DOUBLE, INT, View, arithmetic, compare, convert

_SIGNS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}


def _extreme(sign: str, builder: Any, *given: Any) -> Any:
    kind = values.common_type(*given, least=INT)
    return functools.reduce(
        lambda best, new: builder.select(compare(builder, sign, new, best), new, best),
        [convert(builder, value, kind) for value in given],
    )


def _intrinsic(name: str, builder: Any, *given: Any) -> Any:
    signature = ir.FunctionType(DOUBLE, [DOUBLE] * len(given))
    function = builder.module.declare_intrinsic(name, [DOUBLE], signature)
    return builder.call(function, [convert(builder, value, DOUBLE) for value in given])


#: The functions of Python that a kernel may call. `int` and `abs` are for floats.
BUILT_IN: dict[Any, Callable[..., Any]] = {
    len: lambda _, value: value.shape[0] if isinstance(value, View) else len(value),
    int: lambda builder, value: builder.fptosi(value, INT),
    float: lambda builder, value: convert(builder, value, DOUBLE),
    min: functools.partial(_extreme, "<"),
    max: functools.partial(_extreme, ">"),
    abs: functools.partial(_intrinsic, "llvm.fabs"),
    math.sqrt: functools.partial(_intrinsic, "llvm.sqrt"),
    math.copysign: functools.partial(_intrinsic, "llvm.copysign"),
}


class Expressions(ast.NodeVisitor, abc.ABC):
    """`visit` emits the code of an expression, and returns its value."""

    builder: Any
    constants: dict[str, Any]
    #: For each name: a value of its kind, and where its leaves are kept.
    variables: dict[str, tuple[Any, list[Any]]]

    @abc.abstractmethod
    def call(self, function: Any, arguments: list[Any]) -> Any: ...

    def generic_visit(self, node: ast.AST) -> Any:
        raise TypeError(f"a kernel cannot hold {type(node).__name__}")

    def holds(self, node: ast.expr) -> Any:
        value = values.number(self.visit(node))
        return value if value.type == BOOL else compare(self.builder, "!=", value, 0)

    def place(self, node: ast.Subscript) -> Any:
        """An item of a tuple, or a `View`."""
        whole, builder = self.visit(node.value), self.builder
        if isinstance(whole, tuple):
            return whole[self.visit(node.slice)]
        *indices, last = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
        for index in indices:
            whole = whole.at(builder, self.visit(index))
        if not isinstance(last, ast.Slice):
            return whole.at(builder, self.visit(last))
        start = 0 if last.lower is None else self.visit(last.lower)
        stop = whole.shape[0] if last.upper is None else self.visit(last.upper)
        return whole.at(builder, start, arithmetic(builder, ast.Sub, stop, start))

    def _either(self, condition: Any, yes: Callable[[], Any], no: Callable[[], Any]) -> Any:
        """Only the one that is chosen runs."""
        builder, ends, found = self.builder, [], []
        *starts, after = (builder.append_basic_block() for _ in range(3))
        builder.cbranch(condition, *starts)
        for start, branch in zip(starts, (yes, no), strict=True):
            builder.position_at_end(start)
            found.append(branch())
            ends.append(builder.block)
        is_number = not isinstance(found[0], View | tuple)
        like = values.common_type(*found)(0) if is_number else found[0]
        builder.position_at_end(after)
        merged = [builder.phi(leaf.type) for leaf in values.leaves(like)]
        for end, value in zip(ends, found, strict=True):
            builder.position_at_end(end)
            for phi, leaf in zip(merged, values.fitted(builder, value, like), strict=True):
                phi.add_incoming(leaf, end)
            builder.branch(after)
        builder.position_at_end(after)
        return values.rebuilt(like, iter(merged))

    def visit_Constant(self, node: ast.Constant) -> Any:
        return node.value

    def visit_Name(self, node: ast.Name) -> Any:
        if node.id in self.variables:
            like, places = self.variables[node.id]
            return values.rebuilt(like, map(self.builder.load, places))
        return self.constants[node.id] if node.id in self.constants else getattr(builtins, node.id)

    def visit_Attribute(self, node: ast.Attribute) -> Any:
        return getattr(self.visit(node.value), node.attr)

    def visit_Tuple(self, node: ast.Tuple) -> Any:
        return tuple(map(self.visit, node.elts))

    def visit_Subscript(self, node: ast.Subscript) -> Any:
        found = self.place(node)
        return found.load(self.builder) if isinstance(found, View) and not found.shape else found

    def visit_Call(self, node: ast.Call) -> Any:
        return self.call(self.visit(node.func), list(map(self.visit, node.args)))

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        return arithmetic(
            self.builder, type(node.op), self.visit(node.left), self.visit(node.right)
        )

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Any:
        if isinstance(node.op, ast.Not):
            return self.builder.not_(self.holds(node.operand))
        assert isinstance(node.op, ast.USub)
        return arithmetic(self.builder, ast.Sub, 0, self.visit(node.operand))

    def visit_Compare(self, node: ast.Compare) -> Any:
        operands = [self.visit(side) for side in (node.left, *node.comparators)]
        parts = (
            compare(self.builder, _SIGNS[type(sign)], *operands[k : k + 2])
            for k, sign in enumerate(node.ops)
        )
        return functools.reduce(self.builder.and_, parts)

    def visit_BoolOp(self, node: ast.BoolOp) -> Any:
        found = self.holds(node.values[0])
        for operand in node.values[1:]:
            rest = functools.partial(self.holds, operand)
            branches = (
                (rest, lambda: False) if isinstance(node.op, ast.And) else (lambda: True, rest)
            )
            found = self._either(found, *branches)
        return found

    def visit_IfExp(self, node: ast.IfExp) -> Any:
        yes, no = (functools.partial(self.visit, side) for side in (node.body, node.orelse))
        return self._either(self.holds(node.test), yes, no)
