"""Writes the instructions of one function."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir

BOOL, INT, FLOAT, DOUBLE = ir.IntType(1), ir.IntType(64), ir.FloatType(), ir.DoubleType()
WORDS = INT.as_pointer()


class Emitter(ir.IRBuilder):
    """The function's first parameter is the kernel's `words`; see `arguments.py`."""

    def __init__(self, module: Any, name: str, types: list[Any], is_checked: bool) -> None:
        function = ir.Function(module, ir.FunctionType(ir.VoidType(), [WORDS, *types]), name)
        entry, body = function.append_basic_block(), function.append_basic_block()
        self._entry = ir.IRBuilder(entry)
        self._entry.position_before(self._entry.branch(body))
        super().__init__(body)
        self.words, *self.parameters = function.args
        self.is_checked, self.line = is_checked, ""
        #: It rises wherever an array may change, which outdates the array expressions made before.
        self.era = 0
        self.writes = False

    def reserve(self, kind: Any, count: int = 1) -> Any:
        """Room on the stack, which LLVM turns into registers."""
        return self._entry.alloca(kind, count)

    def at_entry(self, emit: Callable[[Any], Any]) -> Any:
        """A value that every part of the function can use."""
        return emit(self._entry)

    def note_write(self) -> None:
        self.era, self.writes = self.era + 1, True

    def note_loop(self) -> None:
        self.function.attributes.add("noinline")  # a copy in each caller is slow to compile

    def go_on_in(self, block: Any) -> None:
        if not self.block.is_terminated:
            self.branch(block)
        self.position_at_end(block)

    @contextlib.contextmanager
    def counting(self, count: Any) -> Iterator[Any]:
        """The body of `for index in range(count)`."""
        self.note_loop()
        before, (head, body, end) = self.block, (self.append_basic_block() for _ in range(3))
        self.go_on_in(head)
        index = self.phi(INT)
        index.add_incoming(INT(0), before)
        self.cbranch(self.icmp_signed("<", index, count), body, end)
        self.position_at_end(body)
        yield index
        index.add_incoming(self.add(index, INT(1), flags=("nsw", "nuw")), self.block)
        self.branch(head)
        self.position_at_end(end)

    def require(self, holds: Callable[[], Any]) -> None:
        """If checked, and it does not hold, return with the address of this line in word zero."""
        if not self.is_checked:
            return
        text = bytearray(self.line.encode() + b"\0")
        kind = ir.ArrayType(ir.IntType(8), len(text))
        message = ir.GlobalVariable(self.module, kind, self.module.get_unique_name("line"))
        message.linkage, message.global_constant, message.initializer = "private", True, kind(text)
        with self.if_then(self.not_(holds()), likely=False):
            self.store(self.ptrtoint(message, INT), self.words)
            self.ret_void()

    def return_if_failed(self) -> None:
        if self.is_checked:
            with self.if_then(self.icmp_signed("!=", self.load(self.words), INT(0)), likely=False):
                self.ret_void()
