"""Translates expressions."""

import abc
import ast
import functools
from collections.abc import Callable
from typing import Any

from . import arrays, built_in, numbers, values
from .arrays import Entries, Filtered, View, entrywise, is_array
from .emitter import BOOL, Emitter
from .numbers import arithmetic, compare
from .values import Fields

_SIGNS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}


class Expressions(ast.NodeVisitor, abc.ABC):
    """`visit` emits the code of an expression, and returns its value."""

    builder: Emitter
    #: The arrays of the kernel's arguments that this function has read.
    known_arrays: dict[Any, View]

    @abc.abstractmethod
    def call(self, function: Any, /, *arguments: Any, **keywords: Any) -> Any: ...

    def generic_visit(self, node: ast.AST) -> Any:
        raise TypeError(f"a kernel cannot hold {type(node).__name__}")

    def holds(self, node: ast.expr) -> Any:
        if isinstance(node, ast.BoolOp):
            return self._first_decisive(node.op, node.values, self.holds)
        return numbers.truth(self.builder, self.visit(node))

    def _either(self, condition: Any, yes: Callable[[], Any], no: Callable[[], Any]) -> Any:
        """Only the one that is chosen runs."""
        if isinstance(condition, bool):
            return yes() if condition else no()
        builder, ends, found = self.builder, [], []
        *starts, after = (builder.append_basic_block() for _ in range(3))
        builder.cbranch(condition, *starts)
        for start, branch in zip(starts, (yes, no), strict=True):
            builder.position_at_end(start)
            found.append(branch())
            ends.append(builder.block)
        is_number = not isinstance(found[0], View | tuple | Fields)
        like = numbers.common_type(*found)(0) if is_number else found[0]
        builder.position_at_end(after)
        merged = [builder.phi(leaf.type) for leaf in values.leaves(like)]
        for end, value in zip(ends, found, strict=True):
            builder.position_at_end(end)
            for phi, leaf in zip(merged, values.fitted(builder, value, like), strict=True):
                phi.add_incoming(leaf, end)
            builder.branch(after)
        builder.position_at_end(after)
        return values.rebuilt(like, iter(merged))

    def _first_decisive(self, sign: ast.boolop, operands: list[Any], read: Any) -> Any:
        """The operand at which `and` or `or` stops."""
        first = read(operands[0])
        if len(operands) == 1:
            return first
        rest = functools.partial(self._first_decisive, sign, operands[1:], read)
        branches = (rest, lambda: first) if isinstance(sign, ast.And) else (lambda: first, rest)
        return self._either(numbers.truth(self.builder, first), *branches)

    def _is_mask(self, value: Any) -> bool:
        return is_array(value) and arrays.entry_type(self.builder, value) == BOOL

    def _index(self, node: ast.expr) -> Any:
        if not isinstance(node, ast.Slice):
            return self.visit(node)
        return slice(*(part and self.visit(part) for part in (node.lower, node.upper, node.step)))

    def place(self, node: ast.Subscript) -> Any:
        """Some of a tuple or an array. One entry of an array is a `View` of no dimensions."""
        whole, builder = self.visit(node.value), self.builder
        parts = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
        indices = [self._index(part) for part in parts]
        if isinstance(whole, tuple):
            (index,) = indices
            return whole[index]
        if self._is_mask(indices[0]):
            return Filtered(whole, *indices)
        if not isinstance(whole, View):
            raise TypeError("only an array in memory has indices; store this one first")
        axis, lists = 0, []
        for index in indices:
            if isinstance(index, slice):
                whole = whole.sliced(builder, axis, index.start, index.stop, index.step)
            elif is_array(index):
                lists.append((axis, index))
            else:
                whole = whole.at(builder, index, axis)
                continue
            axis += 1
        if lists and (len(lists) > 1 or len(indices) > 2):
            raise TypeError("a vector of indices goes with at most one number or slice")
        return arrays.picked(builder, whole, *lists[0]) if lists else whole

    def read(self, place: Any) -> Any:
        return place.entry(self.builder) if isinstance(place, View) and not place.shape else place

    def operate(self, sign: ast.operator, left: Any, right: Any, may_reorder: bool = False) -> Any:
        builder = self.builder
        if isinstance(sign, ast.MatMult):
            if len(left.shape) + len(right.shape) != 2:
                raise TypeError("@ is for two vectors")
            return built_in.total(builder, self.operate(ast.Mult(), left, right))
        if isinstance(sign, ast.Add) and self._is_mask(left) and self._is_mask(right):
            raise TypeError("NumPy adds truth values as | does, so write that")
        function = functools.partial(arithmetic, builder, type(sign), may_reorder=may_reorder)
        return entrywise(builder, function, left, right)

    def visit_Constant(self, node: ast.Constant) -> Any:
        return node.value

    def visit_Attribute(self, node: ast.Attribute) -> Any:
        owner = self.visit(node.value)
        if is_array(owner):
            if node.attr == "shape":
                return owner.shape
            return functools.partial(built_in.METHODS[node.attr], self.builder, owner)
        if not isinstance(owner, Fields):
            return getattr(owner, node.attr)
        if (kind := dict(owner.kind.fields).get(node.attr)) is not None:
            return values.argument(self.builder, kind, self.known_arrays)
        member = getattr(owner.kind.type, node.attr)
        if isinstance(member, property):
            return self.call(member.fget, owner)
        return functools.partial(self.call, member, owner) if callable(member) else member

    def visit_Tuple(self, node: ast.Tuple) -> Any:
        return tuple(map(self.visit, node.elts))

    def visit_Subscript(self, node: ast.Subscript) -> Any:
        return self.read(self.place(node))

    def visit_Call(self, node: ast.Call) -> Any:
        function, arguments = self.visit(node.func), list(map(self.visit, node.args))
        keywords = {str(keyword.arg): self.visit(keyword.value) for keyword in node.keywords}
        if isinstance(node.func, ast.Attribute) and isinstance(function, functools.partial):
            return function(*arguments, **keywords)  # a method
        return self.call(function, *arguments, **keywords)

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        return self.operate(node.op, self.visit(node.left), self.visit(node.right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Any:
        builder = self.builder
        if isinstance(node.op, ast.Not):
            return builder.not_(numbers.number(self.holds(node.operand)))
        operand = self.visit(node.operand)
        if isinstance(node.op, ast.USub):
            return entrywise(builder, functools.partial(numbers.negative, builder), operand)
        if isinstance(node.op, ast.Invert) and isinstance(operand, View | Entries):
            return entrywise(builder, builder.not_, operand)
        return self.generic_visit(node.op)

    def visit_Compare(self, node: ast.Compare) -> Any:
        sides = [self.visit(node.left)]

        def next_comparison(k: int) -> Any:
            if type(node.ops[k]) not in _SIGNS:
                self.generic_visit(node.ops[k])
            sides.append(self.visit(node.comparators[k]))
            function = functools.partial(compare, self.builder, _SIGNS[type(node.ops[k])])
            return entrywise(self.builder, function, *sides[-2:])

        return self._first_decisive(ast.And(), list(range(len(node.ops))), next_comparison)

    def visit_BoolOp(self, node: ast.BoolOp) -> Any:
        return self._first_decisive(node.op, node.values, self.visit)

    def visit_IfExp(self, node: ast.IfExp) -> Any:
        yes, no = (functools.partial(self.visit, side) for side in (node.body, node.orelse))
        return self._either(self.holds(node.test), yes, no)
