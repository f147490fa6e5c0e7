"""The primitives as vector instructions.

The main loop dots some lines of a matrix with a vector while it adds others, still in cache, into a
second vector, so the memory bus never idles. LLVM's own vectoriser cannot mix in the prefetches.
"""

import functools
import itertools
import os
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir

from .. import primitives
from .arrays import View, stored_type
from .emitter import DOUBLE
from .numbers import compare, convert

_VECTOR_BYTES = 64  # LLVM splits this up on narrower machines
_PREFETCH_BYTES = 768
_BLOCK_LANES = 4  # a block's twelve sums and its operands then fill AVX2's sixteen registers
_I8, _I32, _I64 = ir.IntType(8), ir.IntType(32), ir.IntType(64)
_FAST = ("contract",)  # no reordering: a dot must come out the same wherever it is computed


class _Pointer:
    def __init__(self, builder: Any, address: Any, dtype: np.dtype) -> None:
        self.builder, self.address, self.dtype = builder, address, dtype

    def __add__(self, index: Any) -> "_Pointer":
        address = self.builder.gep(self.address, [convert(self.builder, index, _I64)])
        return _Pointer(self.builder, address, self.dtype)

    def to(self, kind: Any) -> Any:
        return self.builder.bitcast(self.address, kind.as_pointer())

    def prefetch(self, ahead: int) -> None:
        module, name = self.builder.module, "llvm.prefetch.p0"
        signature = ir.FunctionType(ir.VoidType(), [_I8.as_pointer(), _I32, _I32, _I32])
        function = module.globals.get(name) or ir.Function(module, signature, name)
        wanted = self.builder.gep(self.to(_I8), [_I64(ahead)])
        self.builder.call(function, [wanted, _I32(0), _I32(3), _I32(1)])


class _Loop:
    """Emits the loop for one vector width."""

    def __init__(self, builder: Any, dtype: np.dtype, width: int) -> None:
        self.builder, self.width = builder, width
        self.type = ir.VectorType(stored_type(dtype), width)

    def _load_stored(self, pointer: _Pointer) -> Any:
        stored = ir.VectorType(stored_type(pointer.dtype), self.width)
        return self.builder.load(pointer.to(stored), align=1)

    def load(self, pointer: _Pointer) -> Any:
        if (value := self._load_stored(pointer)).type == self.type:
            return value
        builder = self.builder
        widen = {"f": builder.fpext, "i": builder.sitofp, "u": builder.uitofp}[pointer.dtype.kind]
        return widen(value, self.type)

    def splat(self, number: Any) -> Any:
        first = self.builder.insert_element(self.type(None), number, _I32(0))
        everywhere = ir.VectorType(_I32, self.width)(None)
        return self.builder.shuffle_vector(first, self.type(None), everywhere)

    def multiply_add(self, a: Any, b: Any, c: Any) -> Any:
        return self.builder.fadd(self.builder.fmul(a, b, flags=_FAST), c, flags=_FAST)

    def _sum_type(self, v: _Pointer) -> Any:
        return (
            self.type
            if v.dtype.kind == "f"
            else ir.VectorType(self.type.element, -(-self.width // 2))
        )

    def _add_products(self, column: _Pointer, v: _Pointer, total: Any) -> Any:
        """Whole numbers are added in pairs, for which processors have one instruction."""
        if v.dtype.kind == "f":
            return self.multiply_add(self.load(column), self.load(v), total)
        builder, wide = self.builder, ir.VectorType(_I32, self.width)
        products = builder.mul(*(builder.sext(self._load_stored(p), wide) for p in (column, v)))
        if self.width > 1:
            halves = (
                ir.VectorType(_I32, self.width // 2)(list(range(k, self.width, 2))) for k in (0, 1)
            )
            products = builder.add(*(builder.shuffle_vector(products, products, h) for h in halves))
        return builder.fadd(total, builder.sitofp(products, total.type))

    def emit(self, span: Any, reads: Any, v: Any, adds: Any, out: Any) -> list[Any]:
        builder, (first, last) = self.builder, span
        factors = [self.splat(factor) for _, factor in adds]
        before = builder.block
        head, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(head)
        builder.position_at_end(head)
        offset, totals = builder.phi(_I64), [builder.phi(self._sum_type(v)) for _ in reads]
        builder.cbranch(builder.icmp_signed("<", offset, last), body, after)

        builder.position_at_end(body)
        for column in reads or [column for column, _ in adds]:
            (column + offset).prefetch(_PREFETCH_BYTES)
        sums = [
            self._add_products(column + offset, v + offset, total)
            for column, total in zip(reads, totals, strict=True)
        ]
        if adds:
            value = self.load(out + offset)
            for (column, _), factor in zip(adds, factors, strict=True):
                value = self.multiply_add(self.load(column + offset), factor, value)
            builder.store(value, (out + offset).to(self.type), align=1)
        offset.add_incoming(first, before)
        offset.add_incoming(builder.add(offset, _I64(self.width)), body)
        for total, new in zip(totals, sums, strict=True):
            total.add_incoming(total.type(None), before)
            total.add_incoming(new, body)
        builder.branch(head)

        builder.position_at_end(after)
        return [self.horizontal_sum(total) for total in totals]

    def horizontal_sum(self, vector: Any) -> Any:
        lanes = [self.builder.extract_element(vector, _I32(k)) for k in range(vector.type.count)]
        while len(lanes) > 1:
            pairs = zip(lanes[: len(lanes) // 2], lanes[len(lanes) // 2 :], strict=True)
            lanes = [self.builder.fadd(a, b) for a, b in pairs]
        return lanes[0]


def _start(builder: Any, array: View) -> _Pointer:
    if not (isinstance(array.strides[-1], int) and array.strides[-1] == 1):
        raise TypeError("this needs a vector with no gaps")
    return _Pointer(builder, array.pointer, array.dtype)


def _dot_and_add(
    builder: Any, columns: View, reads: Any, v: View, adds: Any, factors: Any, out: View, size: Any
) -> tuple[Any, ...]:
    reads, adds = ([_start(builder, columns.at(builder, j)) for j in js] for js in (reads, adds))
    factors = [
        builder.fptrunc(convert(builder, f, DOUBLE), stored_type(out.dtype)) for f in factors
    ]
    size = convert(builder, size, _I64)
    for length in (columns.shape[1], v.shape[0], *(out.shape if adds else ())):
        builder.require(functools.partial(compare, builder, "<=", size, length))
    builder.note_loop()
    if added := list(zip(adds, factors, strict=True)):
        builder.note_write()
    given = (reads, _start(builder, v), added, _start(builder, out))
    width = _VECTOR_BYTES // out.dtype.itemsize
    whole = builder.and_(size, _I64(-width))
    body = _Loop(builder, out.dtype, width).emit((_I64(0), whole), *given)
    tail = _Loop(builder, out.dtype, 1).emit((whole, size), *given)
    return tuple(builder.fadd(*parts) for parts in zip(body, tail, strict=True))


def _dot_block(
    builder: Any, columns: View, reads: Any, vectors: View, rows: Any, start: Any, size: Any
) -> tuple[Any, ...]:
    start, size = convert(builder, start, _I64), convert(builder, size, _I64)
    lefts = [_start(builder, vectors.at(builder, row)) + start for row in rows]
    rights = [_start(builder, columns.at(builder, j)) + start for j in reads]
    for length in (columns.shape[1], vectors.shape[1]):
        builder.require(functools.partial(compare, builder, "<=", builder.add(start, size), length))

    def sums(width: int, first: Any, count: Any) -> list[list[Any]]:
        loop = _Loop(builder, columns.dtype, width)
        totals = [[builder.reserve(loop.type) for _ in rights] for _ in lefts]
        for total in itertools.chain(*totals):
            builder.store(loop.type(None), total)
        with builder.counting(count) as k:
            i = builder.add(first, builder.mul(k, _I64(width)))
            loaded = [loop.load(left + i) for left in lefts]
            for q, right in enumerate(rights):
                b = loop.load(right + i)
                for a, row in zip(loaded, totals, strict=True):
                    builder.store(loop.multiply_add(a, b, builder.load(row[q])), row[q])
        return [[loop.horizontal_sum(builder.load(total)) for total in row] for row in totals]

    body = sums(_BLOCK_LANES, _I64(0), builder.udiv(size, _I64(_BLOCK_LANES)))
    rest = builder.urem(size, _I64(_BLOCK_LANES))
    tail = sums(1, builder.sub(size, rest), rest)
    return tuple(tuple(map(builder.fadd, *rows)) for rows in zip(body, tail, strict=True))


def _fetch_max(builder: Any, counters: View, index: Any, value: Any) -> Any:
    builder.note_write()
    place = (_start(builder, counters) + index).to(_I64)
    return builder.atomic_rmw("max", place, convert(builder, value, _I64), "seq_cst")


def _yield_core(builder: Any) -> None:
    module, name = builder.module, "SwitchToThread" if os.name == "nt" else "sched_yield"
    signature = ir.FunctionType(_I32, [])
    builder.call(module.globals.get(name) or ir.Function(module, signature, name), [])


PRIMITIVES: dict[Any, Callable[..., Any]] = {
    primitives.dot_and_add: _dot_and_add,
    primitives.dot_block: _dot_block,
    primitives.fetch_max: _fetch_max,
    primitives.yield_core: _yield_core,
    primitives.prefetch: lambda builder, vector, i: (_start(builder, vector) + i).prefetch(0),
    primitives.bits_of: lambda builder, a: builder.bitcast(convert(builder, a, DOUBLE), _I64),
    primitives.from_bits: lambda builder, bits: builder.bitcast(bits, DOUBLE),
}
