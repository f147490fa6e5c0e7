"""The innermost loop, written as vector instructions.

It dots some lines of a matrix with a vector while it adds others, still in cache, into a second
vector, so the memory bus never idles. LLVM's own vectoriser cannot mix in the prefetches.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.types.containers import BaseTuple
from numba.extending import intrinsic

_VECTOR_BYTES = 64  # LLVM splits this up on narrower machines
_PREFETCH_BYTES = 512
_I32, _I64 = ir.IntType(32), ir.IntType(64)
_FAST = ("contract",)  # no reordering: a dot must come out the same wherever it is computed


def _emit_prefetch(builder: Any, address: Any, ahead: int) -> None:
    signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _I32, _I32, _I32])
    function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
    wanted = builder.gep(builder.bitcast(address, cgutils.voidptr_t), [_I64(ahead)])
    builder.call(function, [wanted, _I32(0), _I32(3), _I32(1)])


class _Loop:
    """Emits the loop for one vector width."""

    def __init__(self, context: Any, builder: Any, number: Any, width: int) -> None:
        self.context, self.builder, self.width = context, builder, width
        self.type = ir.VectorType(context.get_value_type(number), width)

    def address(self, pointer: Any, i: Any) -> Any:
        kind = ir.VectorType(pointer[1], self.width)
        return self.builder.bitcast(self.builder.gep(pointer[0], [i]), kind.as_pointer())

    def load(self, pointer: Any, i: Any) -> Any:
        value = self.builder.load(self.address(pointer, i), align=1)
        return self.builder.sitofp(value, self.type) if pointer[1] != self.type.element else value

    def splat(self, number: Any) -> Any:
        first = self.builder.insert_element(self.type(None), number, _I32(0))
        everywhere = ir.VectorType(_I32, self.width)(None)
        return self.builder.shuffle_vector(first, self.type(None), everywhere)

    def multiply_add(self, a: Any, b: Any, c: Any) -> Any:
        return self.builder.fadd(self.builder.fmul(a, b, flags=_FAST), c, flags=_FAST)

    def emit(self, span: Any, starts: Any, reads: Any, v: Any, adds: Any, out: Any) -> list[Any]:
        builder = self.builder
        totals = [cgutils.alloca_once_value(builder, self.type(None)) for _ in reads]
        factors = [self.splat(factor) for _, factor in adds]
        with cgutils.for_range_slice(builder, *span, _I64(self.width)) as (offset, _):
            for i in [builder.add(start, offset) for start in starts]:
                for line in reads or [line for line, _ in adds]:
                    _emit_prefetch(builder, builder.gep(line[0], [i]), _PREFETCH_BYTES)
                for line, total in zip(reads, totals, strict=True):
                    term = self.multiply_add(
                        self.load(line, i), self.load(v, i), builder.load(total)
                    )
                    builder.store(term, total)
                if adds:
                    value = self.load(out, i)
                    for (line, _), factor in zip(adds, factors, strict=True):
                        value = self.multiply_add(self.load(line, i), factor, value)
                    builder.store(value, self.address(out, i), align=1)
        return [self.horizontal_sum(builder.load(total)) for total in totals]

    def horizontal_sum(self, vector: Any) -> Any:
        lanes = [self.builder.extract_element(vector, _I32(lane)) for lane in range(self.width)]
        while len(lanes) > 1:
            half = len(lanes) // 2
            lanes = [
                self.builder.fadd(a, b) for a, b in zip(lanes[:half], lanes[half:], strict=True)
            ]
        return lanes[0]


def _dot_and_add(
    _: Any,
    lines: Any,
    reads: Any,
    v: Any,
    adds: Any,
    factors: Any,
    out: Any,
    starts: Any,
    size: Any,
) -> Any:
    """Return lines[j]·v for j in `reads`, and add factors[k]·lines[adds[k]] into `out`.

    Both cover `size` entries from each of `starts`. `reads`, `adds`, `factors` and `starts` are
    tuples, and the first three may be empty. `lines` has the dtype of `v`, or holds integers.
    """
    number = v.dtype

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def array(k: int) -> Any:
            return context.make_array(signature.args[k])(context, builder, values[k])

        def items(k: int, kind: Any) -> list[Any]:
            given = zip(cgutils.unpack_tuple(builder, values[k]), signature.args[k], strict=True)
            return [context.cast(builder, value, source, kind) for value, source in given]

        def pointers(k: int) -> list[Any]:
            matrix, entry = array(0), context.get_value_type(lines.dtype)
            length = builder.extract_value(matrix.shape, 1)
            offsets = [builder.mul(j, length) for j in items(k, types.int64)]
            return [(builder.gep(matrix.data, [offset]), entry) for offset in offsets]

        element, width = context.get_value_type(number), 8 * _VECTOR_BYTES // number.bitwidth
        added = list(zip(pointers(3), items(4, number), strict=True))
        shared = items(6, types.int64), pointers(1), (array(2).data, element), added
        whole = builder.and_(values[7], _I64(-width))
        body, tail = (
            _Loop(context, builder, number, lanes).emit(span, *shared, (array(5).data, element))
            for lanes, span in ((width, (_I64(0), whole)), (1, (whole, values[7])))
        )
        dots = [builder.fadd(a, b) for a, b in zip(body, tail, strict=True)]
        return context.make_tuple(builder, signature.return_type, dots)

    result = BaseTuple.from_types([number] * len(reads))
    return result(lines, reads, v, adds, factors, out, starts, types.int64), generate


def _shared_load(_: Any, vector: Any, index: Any) -> Any:
    """vector[index], read afresh each time, as another thread may have written it."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(vector)(context, builder, values[0]).data
        return builder.load_atomic(
            builder.gep(data, [values[1]]), "monotonic", vector.dtype.bitwidth // 8
        )

    return vector.dtype(vector, types.int64), generate


def _prefetch(_: Any, vector: Any, index: Any) -> Any:
    """Ask for the cache line of vector[index]. It is only a hint, so any index will do."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(vector)(context, builder, values[0]).data
        _emit_prefetch(builder, builder.gep(data, [values[1]]), 0)
        return context.get_dummy_value()

    return types.void(vector, types.int64), generate


prefetch: Any = intrinsic(_prefetch)
dot_and_add: Any = intrinsic(_dot_and_add)
shared_load: Any = intrinsic(_shared_load)
