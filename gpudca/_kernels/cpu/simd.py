"""The primitives as vector instructions.

The main loop dots some lines of a matrix with a vector while it adds others, still in cache, into a
second vector, so the memory bus never idles. LLVM's own vectoriser cannot mix in the prefetches.
"""

import functools
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload

from ..._arrays.tracing import OPERATIONS
from . import operations, primitives

_VECTOR_BYTES = 64  # LLVM splits this up on narrower machines
_PREFETCH_BYTES = 512
_I8, _I32, _I64 = ir.IntType(8), ir.IntType(32), ir.IntType(64)
_FAST = ("contract",)  # no reordering: a dot must come out the same wherever it is computed
_FLOATS = {32: ir.FloatType(), 64: ir.DoubleType()}


def _ir_type(number: Any) -> Any:
    is_float = isinstance(number, types.Float)
    return _FLOATS[number.bitwidth] if is_float else ir.IntType(number.bitwidth)


class _Pointer:
    def __init__(self, builder: Any, address: Any, number: Any) -> None:
        self.builder, self.address, self.number = builder, address, number

    def __add__(self, index: Any) -> "_Pointer":
        offset = self.builder.mul(index, _I64(self.number.bitwidth // 8))
        return _Pointer(self.builder, self.builder.add(self.address, offset), self.number)

    def to(self, kind: Any) -> Any:
        return self.builder.inttoptr(self.address, kind.as_pointer())

    def prefetch(self, ahead: int) -> None:
        module, name = self.builder.module, "llvm.prefetch.p0"
        signature = ir.FunctionType(ir.VoidType(), [_I8.as_pointer(), _I32, _I32, _I32])
        function = module.globals.get(name) or ir.Function(module, signature, name)
        wanted = self.builder.gep(self.to(_I8), [_I64(ahead)])
        self.builder.call(function, [wanted, _I32(0), _I32(3), _I32(1)])


class _Loop:
    """Emits the loop for one vector width."""

    def __init__(self, builder: Any, number: Any, width: int) -> None:
        self.builder, self.width = builder, width
        self.type = ir.VectorType(_ir_type(number), width)

    def load(self, pointer: _Pointer) -> Any:
        stored = ir.VectorType(_ir_type(pointer.number), self.width)
        value = self.builder.load(pointer.to(stored), align=1)
        if stored == self.type:
            return value
        is_float = isinstance(pointer.number, types.Float)
        return (self.builder.fpext if is_float else self.builder.sitofp)(value, self.type)

    def splat(self, number: Any) -> Any:
        first = self.builder.insert_element(self.type(None), number, _I32(0))
        everywhere = ir.VectorType(_I32, self.width)(None)
        return self.builder.shuffle_vector(first, self.type(None), everywhere)

    def multiply_add(self, a: Any, b: Any, c: Any) -> Any:
        return self.builder.fadd(self.builder.fmul(a, b, flags=_FAST), c, flags=_FAST)

    def emit(self, span: Any, starts: Any, reads: Any, v: Any, adds: Any, out: Any) -> list[Any]:
        builder, (first, last) = self.builder, span
        factors = [self.splat(factor) for _, factor in adds]
        before = builder.block
        head, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(head)
        builder.position_at_end(head)
        offset, totals = builder.phi(_I64), [builder.phi(self.type) for _ in reads]
        builder.cbranch(builder.icmp_signed("<", offset, last), body, after)

        builder.position_at_end(body)
        sums = totals
        for i in [builder.add(start, offset) for start in starts]:
            for line in reads or [line for line, _ in adds]:
                (line + i).prefetch(_PREFETCH_BYTES)
            sums = [
                self.multiply_add(self.load(line + i), self.load(v + i), total)
                for line, total in zip(reads, sums, strict=True)
            ]
            if adds:
                value = self.load(out + i)
                for (line, _), factor in zip(adds, factors, strict=True):
                    value = self.multiply_add(self.load(line + i), factor, value)
                builder.store(value, (out + i).to(self.type), align=1)
        offset.add_incoming(first, before)
        offset.add_incoming(builder.add(offset, _I64(self.width)), body)
        for total, new in zip(totals, sums, strict=True):
            total.add_incoming(self.type(None), before)
            total.add_incoming(new, body)
        builder.branch(head)

        builder.position_at_end(after)
        return [self.horizontal_sum(total) for total in totals]

    def horizontal_sum(self, vector: Any) -> Any:
        lanes = [self.builder.extract_element(vector, _I32(lane)) for lane in range(self.width)]
        while len(lanes) > 1:
            pairs = zip(lanes[: len(lanes) // 2], lanes[len(lanes) // 2 :], strict=True)
            lanes = [self.builder.fadd(a, b) for a, b in pairs]
        return lanes[0]


@intrinsic
def _dot_and_add(_: Any, arrays: Any, addresses: Any, tuples: Any, length: Any, size: Any) -> Any:
    """`arrays` is there for its types; `addresses` says where they are."""
    number = arrays[1].dtype
    count = max(len(tuples[0]), 1)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def items(value: Any, how_many: int) -> list[Any]:
            return [builder.extract_value(value, k) for k in range(how_many)]

        def as_number(value: Any) -> Any:
            kind = _ir_type(number)
            narrow = builder.fptrunc if number.bitwidth == 32 else builder.fpext
            return value if value.type == kind else narrow(value, kind)

        lines, v, out = (
            _Pointer(builder, address, array.dtype)
            for address, array in zip(items(values[1], 3), arrays, strict=True)
        )
        reads, adds, factors, starts = map(items, items(values[2], 4), map(len, tuples))
        reads, adds = ([lines + builder.mul(j, values[3]) for j in js] for js in (reads, adds))
        added = list(zip(adds, map(as_number, factors), strict=True))
        width = 8 * _VECTOR_BYTES // number.bitwidth
        whole = builder.and_(values[4], _I64(-width))
        body = _Loop(builder, number, width).emit((_I64(0), whole), starts, reads, v, added, out)
        tail = _Loop(builder, number, 1).emit((whole, values[4]), starts, reads, v, added, out)
        dots = ir.ArrayType(_ir_type(number), count)(None)
        for k, parts in enumerate(zip(body, tail, strict=True)):
            dots = builder.insert_value(dots, builder.fadd(*parts), k)
        return dots

    result = types.UniTuple(number, count)
    return result(arrays, addresses, tuples, types.int64, types.int64), generate


def _interpreter(module: Any) -> Any:
    """A function of (operation, the addresses of the result and three operands, count)."""
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [_I64] * 6), "operate")
    function.linkage = "internal"
    for attribute in ("noinline", "optsize"):  # unrolling its loops would double the compile time
        function.attributes.add(attribute)
    entry, done = function.append_basic_block(), function.append_basic_block()
    builder, (operation, *addresses, count) = ir.IRBuilder(entry), function.args
    out, *operands = (_Pointer(builder, address, types.float64) for address in addresses)
    switch = builder.switch(operation, done)
    for number, name in enumerate(OPERATIONS):
        switch.add_case(_I64(number), body := builder.append_basic_block())
        builder.position_at_end(body)
        width = _VECTOR_BYTES // 8 if name in operations.VECTORISED else 1
        loop, i = _Loop(builder, types.float64, width), builder.phi(_I64)
        result = operations.emit(builder, name, *(loop.load(row + i) for row in operands))
        builder.store(result, (out + i).to(loop.type), align=1)
        i.add_incoming(_I64(0), entry)
        i.add_incoming(following := builder.add(i, _I64(width)), body)
        builder.cbranch(builder.icmp_signed("<", following, count), body, done)
    builder.position_at_end(done)
    builder.ret_void()
    return function


@intrinsic
def _operate(_: Any, operation: Any, address: Any, length: Any, rows: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = _Pointer(builder, values[1], types.float64)
        places = (builder.mul(builder.extract_value(values[3], k), values[2]) for k in range(4))
        addresses = [(first + place).address for place in places]
        builder.call(_interpreter(builder.module), [values[0], *addresses, values[4]])

    return types.void(types.int64, address, types.int64, rows, types.int64), generate


@intrinsic
def _shared_load(_: Any, vector: Any, address: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        entry = (_Pointer(builder, values[1], vector.dtype) + values[2]).to(_ir_type(vector.dtype))
        return builder.load_atomic(entry, "monotonic", vector.dtype.bitwidth // 8)

    return vector.dtype(vector, address, types.int64), generate


@intrinsic
def _prefetch(_: Any, vector: Any, address: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (_Pointer(builder, values[1], vector.dtype) + values[2]).prefetch(0)

    return types.void(vector, address, types.int64), generate


@intrinsic
def as_sizes(_: Any, pointer: Any) -> Any:
    """Any pointer as one to 64-bit integers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], _I64.as_pointer())

    return types.CPointer(types.int64)(pointer), generate


@functools.cache
def register() -> None:
    """Tell Numba of the primitives."""

    @overload(primitives.dot_and_add, strict=False)
    def _(*kinds: Any) -> Any:
        def call(lines, reads, v, adds, factors, out, starts, size):  # type: ignore[no-untyped-def]
            addresses = (lines.ctypes.data, v.ctypes.data, out.ctypes.data)
            tuples = (reads, adds, factors, starts)
            return _dot_and_add((lines, v, out), addresses, tuples, lines.shape[1], size)

        return call

    @overload(primitives.operate, strict=False)
    def _(*kinds: Any) -> Any:
        def call(operation, values, rows, count):  # type: ignore[no-untyped-def]
            _operate(operation, values.ctypes.data, values.shape[1], rows, count)

        return call

    @overload(primitives.shared_load, strict=False)
    def _(vector: Any, index: Any) -> Any:
        return lambda vector, index: _shared_load(vector, vector.ctypes.data, index)

    @overload(primitives.prefetch, strict=False)
    def _(vector: Any, index: Any) -> Any:
        return lambda vector, index: _prefetch(vector, vector.ctypes.data, index)
