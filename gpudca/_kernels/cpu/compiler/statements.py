"""Translates the statements of a function."""

import ast
from collections.abc import Callable
from typing import Any

from .. import sources
from . import arrays, numbers, values
from .arrays import Entries, Picked, View, is_array
from .emitter import INT
from .expressions import Expressions
from .numbers import arithmetic
from .values import Fields

#: A function returns its value through a buffer of this many words.
RESULT_WORDS = 8
_EXPLAINED = (TypeError, sources.SourceError)


def result_places(builder: Any, buffer: Any, like: Any) -> list[Any]:
    if len(leaves := values.leaves(like)) > RESULT_WORDS:
        raise TypeError("this is too much to return")
    places = (builder.gep(buffer, [INT(k)]) for k in range(len(leaves)))
    pairs = zip(places, leaves, strict=True)
    return [builder.bitcast(place, leaf.type.as_pointer()) for place, leaf in pairs]


def _window(node: ast.expr) -> tuple[str, list[str]]:
    """The array that a subscript starts from, and the slices that it takes of it."""
    slices = []
    while isinstance(node, ast.Subscript):
        parts = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
        slices += [ast.unparse(part) for part in parts if isinstance(part, ast.Slice)]
        node = node.value
    return ast.unparse(node), [text for text in slices if text != ":"]


class Statements(Expressions):
    """The builder's first parameter is the buffer for the result."""

    def __init__(self, source: Callable[..., Any]) -> None:
        self.source, self.known_arrays = source, {}
        #: For each name: a value of its kind, and where its leaves are kept.
        self._variables: dict[str, tuple[Any, list[Any]]] = {}
        #: Names of array expressions, which last until the end of their block.
        self._expressions: dict[str, Entries] = {}
        #: The windows of the arrays that this statement reads, and whether it gathers from them.
        self._reads: list[tuple[str, list[str], bool]] = []
        #: For each open loop, where `continue` and `break` go.
        self._loops: list[tuple[Any, Any] | None] = []
        #: A value of the kind that it returns.
        self.result: Any = None

    def run(self, statements: list[ast.stmt]) -> None:
        outer = dict(self._expressions)
        for statement in statements:
            text = ast.unparse(statement).splitlines()[0]
            line = f"in {self.source.__name__}: {text} (line {statement.lineno})"
            self.builder.line, self._reads = line, []
            try:
                self.visit(statement)
            except Exception as error:
                if not getattr(error, "__notes__", None) and not isinstance(error, _EXPLAINED):
                    error = TypeError(f"a kernel cannot hold this ({error!r})")
                error.add_note(line)
                raise error
        self._expressions = {n: e for n, e in self._expressions.items() if outer.get(n) is e}

    # Names.

    def bind(self, name: str, value: Any) -> None:
        if isinstance(value, Entries) and name not in self._variables:
            self._expressions[name] = value
            return
        self._expressions.pop(name, None)
        if name not in self._variables:
            places = [self.builder.reserve(leaf.type) for leaf in values.leaves(value)]
            self._variables[name] = value, places
        like, places = self._variables[name]
        for leaf, place in zip(values.fitted(self.builder, value, like), places, strict=True):
            self.builder.store(leaf, place)

    def visit_Name(self, node: ast.Name) -> Any:
        if node.id in self._expressions:
            return self._expressions[node.id]
        if node.id in self._variables:
            like, places = self._variables[node.id]
            return values.rebuilt(like, map(self.builder.load, places))
        if node.id in self.source.__code__.co_varnames:
            raise TypeError(f"{node.id} may have no value here")
        return sources.namespace(self.source)[node.id]

    # Assignments.

    def visit_Subscript(self, node: ast.Subscript) -> Any:
        if is_array(found := super().visit_Subscript(node)):
            self._reads.append((*_window(node), isinstance(found, Picked)))
        return found

    def _store(self, target: ast.expr, place: Any, value: Any) -> None:
        """NumPy reads all before it writes any. A loop does so only entry for entry."""
        root, window = _window(target)
        for other, its_window, is_picked in self._reads if is_array(value) else ():
            if other == root and (is_picked or isinstance(place, Picked) or its_window != window):
                raise TypeError(f"{root} is written where it may yet be read")
        if not isinstance(place, View | Picked):
            raise TypeError("only an array can be written into")
        arrays.store(self.builder, place, value)

    def _assign(self, target: ast.expr, value: Any) -> None:
        if isinstance(target, ast.Tuple) and isinstance(value, tuple):
            for item, part in zip(target.elts, value, strict=True):
                self._assign(item, part)
        elif isinstance(target, ast.Subscript):
            reads = list(self._reads)
            place, self._reads = self.place(target), reads
            self._store(target, place, value)
        elif isinstance(target, ast.Attribute):
            self._set_field(self.visit(target.value), target.attr, value)
        elif not isinstance(target, ast.Name):
            self.generic_visit(target)
        elif target.id != "_":
            self.bind(target.id, value)

    def _set_field(self, owner: Fields, name: str, value: Any) -> None:
        if (kind := dict(owner.kind.fields)[name])[0] not in (int, float):
            raise TypeError("a kernel can give a field another number, but no other array")
        place = values.number_place(self.builder, kind)
        self.builder.store(numbers.convert(self.builder, value, place.type.pointee), place)

    def visit_Assign(self, node: ast.Assign) -> None:
        value = self.visit(node.value)
        for target in node.targets:
            self._assign(target, value)

    def visit_AugAssign(self, node: ast.AugAssign) -> None:
        target = node.target
        place = self.place(target) if isinstance(target, ast.Subscript) else self.visit(target)
        self._reads = []
        value = self.operate(node.op, self.read(place), self.visit(node.value), may_reorder=True)
        if isinstance(place, Entries):
            raise TypeError("an entry that is picked twice would change twice")
        if isinstance(place, View):
            self._store(target, place, value)
        else:
            self._assign(target, value)

    # Control flow.

    def visit_Expr(self, node: ast.Expr) -> None:
        self.visit(node.value)

    def visit_Pass(self, node: ast.Pass) -> None:
        pass

    def visit_If(self, node: ast.If) -> None:
        if isinstance(holds := self.holds(node.test), bool):
            self.run(node.body if holds else node.orelse)
            return
        with self.builder.if_else(holds) as (yes, no):
            with yes:
                self.run(node.body)
            with no:
                self.run(node.orelse)

    def _loop(
        self, node: ast.For | ast.While, goes_on: Callable[[], Any], begin: Callable[[], None]
    ) -> None:
        builder = self.builder
        head, body, otherwise, end = (builder.append_basic_block() for _ in range(4))
        builder.note_loop()
        builder.era += 1  # its body may write what an earlier expression reads
        builder.go_on_in(head)
        builder.cbranch(numbers.number(goes_on()), body, otherwise)
        builder.go_on_in(body)
        begin()
        self._loops.append((head, end))
        self.run(node.body)
        self._loops.pop()
        builder.branch(head)
        builder.go_on_in(otherwise)
        self.run(node.orelse)
        builder.go_on_in(end)

    def visit_While(self, node: ast.While) -> None:
        self._loop(node, lambda: self.holds(node.test), lambda: None)

    def visit_For(self, node: ast.For) -> None:
        if isinstance(node.iter, ast.Call) and self.visit(node.iter.func) is range:
            self._over_range(node, [self.visit(bound) for bound in node.iter.args])
        elif isinstance(items := self.visit(node.iter), tuple):
            self._loops.append(None)
            for item in items:
                self._assign(node.target, item)
                self.run(node.body)
            self._loops.pop()
            self.run(node.orelse)
        else:
            raise TypeError("a kernel loops over a range or a tuple")

    def _over_range(self, node: ast.For, bounds: list[Any]) -> None:
        builder = self.builder
        start, stop, step, *_ = (0, *bounds, 1) if len(bounds) == 1 else (*bounds, 1)
        count = numbers.convert(builder, arrays.steps_between(builder, start, stop, step), INT)
        counter = builder.reserve(INT)
        builder.store(INT(0), counter)

        def begin() -> None:
            done = builder.load(counter)
            builder.store(builder.add(done, INT(1), flags=("nsw", "nuw")), counter)
            way = arithmetic(builder, ast.Mult, done, step)
            self._assign(node.target, arithmetic(builder, ast.Add, start, way))

        self._loop(node, lambda: builder.icmp_signed("<", builder.load(counter), count), begin)

    def _leave(self, to_the_end: bool) -> None:
        if (blocks := self._loops[-1]) is None:
            raise TypeError("a loop over a tuple cannot be cut short")
        self.builder.branch(blocks[to_the_end])
        self.builder.go_on_in(self.builder.append_basic_block())

    def visit_Break(self, node: ast.Break) -> None:
        self._leave(to_the_end=True)

    def visit_Continue(self, node: ast.Continue) -> None:
        self._leave(to_the_end=False)

    def visit_Return(self, node: ast.Return) -> None:
        builder, value = self.builder, node.value and self.visit(node.value)
        self.result = value if self.result is None else self.result
        places = result_places(builder, builder.parameters[0], self.result)
        for leaf, place in zip(values.fitted(builder, value, self.result), places, strict=True):
            builder.store(leaf, place)
        builder.ret_void()
        builder.go_on_in(builder.append_basic_block())
