"""Arrays in memory, and expressions on whole arrays, which have no memory of their own."""

import ast
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir

from .emitter import BOOL, DOUBLE, FLOAT, INT
from .numbers import arithmetic, compare, convert, extreme, is_constant, number, select

Indices = Sequence[Any]


def stored_type(dtype: np.dtype) -> Any:
    if dtype.kind == "f":
        return {4: FLOAT, 8: DOUBLE}[dtype.itemsize]
    return ir.IntType(8 * dtype.itemsize)


def _from_the_end(builder: Any, index: Any, size: Any) -> Any:
    """A negative index counts back from `size`."""
    if is_constant(index) and index >= 0:
        return convert(builder, index, INT)
    index = convert(builder, index, INT)
    return builder.select(compare(builder, "<", index, 0), builder.add(index, size), index)


def _position(builder: Any, index: Any, size: Any) -> Any:
    if number(index).type == BOOL:
        raise TypeError("a truth value is no index")
    index = _from_the_end(builder, index, size)
    builder.require(lambda: builder.icmp_unsigned("<", index, size))
    return index


def _times(builder: Any, index: Any, stride: Any) -> Any:
    return index if is_constant(stride) and stride == 1 else builder.mul(index, number(stride))


@dataclasses.dataclass(frozen=True)
class View:
    """With no dimensions, it is the place of one entry. `strides` count entries."""

    pointer: Any
    dtype: np.dtype
    shape: tuple[Any, ...]
    strides: tuple[Any, ...]

    def _moved(self, builder: Any, axis: int, start: Any, kept: Sequence[Any]) -> "View":
        """`kept` has the size and the stride that are left of this axis, or is empty."""
        pointer = self.pointer
        if start is not None:
            pointer = builder.gep(pointer, [_times(builder, start, self.strides[axis])])
        shape = (*self.shape[:axis], *kept[:1], *self.shape[axis + 1 :])
        strides = (*self.strides[:axis], *kept[1:], *self.strides[axis + 1 :])
        return View(pointer, self.dtype, shape, strides)

    def at(self, builder: Any, index: Any, axis: int = 0) -> "View":
        return self._moved(builder, axis, _position(builder, index, self.shape[axis]), ())

    def sliced(self, builder: Any, axis: int, start: Any, stop: Any, step: Any) -> "View":
        if type(step := 1 if step is None else step) is not int or not step:
            raise TypeError("the step of a slice must be a constant other than zero")
        size = self.shape[axis]
        low, high = (INT(0), size) if step > 0 else (INT(-1), builder.sub(size, INT(1)))

        def clamped(bound: Any, default: Any) -> Any:
            if bound is None:
                return default
            bound = extreme(">", builder, _from_the_end(builder, bound, size), low)
            return extreme("<", builder, bound, high)

        first = clamped(start, low if step > 0 else high)
        count = clamped(stop, high if step > 0 else low)
        if start is None and step == 1:
            return self._moved(builder, axis, None, (count, self.strides[axis]))
        count = extreme(">", builder, steps_between(builder, first, count, step), 0)
        stride = arithmetic(builder, ast.Mult, self.strides[axis], step)
        return self._moved(builder, axis, first, (count, stride))

    def place(self, builder: Any, indices: Indices) -> "View":
        """For indices that are known to be in range."""
        view = self
        for index in indices:
            view = view._moved(builder, 0, index, ())
        return view

    def entry(self, builder: Any, indices: Indices = ()) -> Any:
        entry = builder.load(self.place(builder, indices).pointer, align=1)
        if self.dtype.kind == "f":
            return entry
        if self.dtype.kind == "b":
            return builder.icmp_unsigned("!=", entry, entry.type(0))
        return (builder.zext if self.dtype.kind == "u" else builder.sext)(entry, INT)

    def store(self, builder: Any, value: Any) -> None:
        kind = stored_type(self.dtype)
        if self.dtype.kind == "f":
            value = builder.fptrunc(convert(builder, value, DOUBLE), kind)
        elif self.dtype.kind == "b":
            value = builder.zext(convert(builder, value, BOOL), kind)
        else:
            value = builder.trunc(convert(builder, value, INT), kind)
        builder.store(value, self.pointer, align=1)


def steps_between(builder: Any, start: Any, stop: Any, step: Any) -> Any:
    """The length of that range; not positive if it is empty."""
    if is_constant(step) and step == 1:
        return number(arithmetic(builder, ast.Sub, stop, start))
    short = arithmetic(builder, ast.FloorDiv, arithmetic(builder, ast.Sub, start, stop), step)
    return builder.neg(short)


@dataclasses.dataclass(frozen=True)
class Entries:
    """An array whose entries are computed where they are used, which must be in the same `era`."""

    shape: tuple[Any, ...]
    compute: Callable[[Indices], Any]
    era: int

    def entry(self, builder: Any, indices: Indices) -> Any:
        if builder.era != self.era:
            raise TypeError("an array expression must be used before any array is written")
        return self.compute(indices)


@dataclasses.dataclass(frozen=True)
class Picked(Entries):
    """`view[index]` for a vector of indices. It can be written, too."""

    locate: Callable[[Indices], View]

    def place(self, builder: Any, indices: Indices) -> View:
        return self.locate(indices)


@dataclasses.dataclass(frozen=True)
class Filtered:
    """`values[mask]`. Its length is not known, so it can only be stored."""

    values: View | Entries
    mask: View | Entries


def is_array(value: Any) -> bool:
    return isinstance(value, View | Entries)


def entry_type(builder: Any, array: View | Entries) -> Any:
    """It is found in code that never runs."""
    with builder.if_then(BOOL(0)):
        return number(array.entry(builder, [INT(0)] * len(array.shape))).type


def picked(builder: Any, view: View, axis: int, index: View | Entries) -> Picked:
    def locate(indices: Indices) -> View:
        rest = view.at(builder, index.entry(builder, [indices[axis]]), axis)
        return rest.place(builder, [*indices[:axis], *indices[axis + 1 :]])

    (count,) = index.shape
    shape = (*view.shape[:axis], count, *view.shape[axis + 1 :])
    return Picked(shape, lambda indices: locate(indices).entry(builder), builder.era, locate)


def _entry_of(builder: Any, value: Any, indices: Indices) -> Any:
    """A number is the same everywhere, and a vector in every row."""
    if not is_array(value):
        return value
    return value.entry(builder, indices[len(indices) - len(value.shape) :])


def _common_shape(builder: Any, values: Sequence[Any]) -> tuple[Any, ...]:
    shapes = [value.shape for value in values if is_array(value)]
    longest = max(shapes, key=len)
    for shape in shapes:
        for size, other in zip(shape[::-1], longest[::-1], strict=False):
            if size is not other:
                builder.require(functools.partial(compare, builder, "==", size, other))
    return longest


def entrywise(builder: Any, function: Callable[..., Any], *values: Any) -> Any:
    """`function` of numbers; of arrays, the array of its results."""
    if not any(map(is_array, values)):
        return function(*values)

    def compute(indices: Indices) -> Any:
        return function(*(_entry_of(builder, value, indices) for value in values))

    return Entries(_common_shape(builder, values), compute, builder.era)


def for_each(builder: Any, shape: Indices, body: Callable[[Indices], None], *outer: Any) -> None:
    if not shape:
        body(outer)
        return
    with builder.counting(shape[0]) as index:
        for_each(builder, shape[1:], body, *outer, index)


def store(builder: Any, target: View | Picked, value: Any) -> None:
    if isinstance(value, Filtered):
        _store_filtered(builder, target, value)
    elif is_array(value) and len(value.shape) > len(target.shape):
        raise TypeError("the value has more dimensions than its place")
    else:

        def body(indices: Indices) -> None:
            target.place(builder, indices).store(builder, _entry_of(builder, value, indices))

        for_each(builder, _common_shape(builder, (target, value)), body)
    builder.note_write()


def _store_filtered(builder: Any, target: View | Picked, value: Filtered) -> None:
    if isinstance(target, Picked):
        raise TypeError("entries that a mask picks can only be stored in a row")
    (room,), (size,) = target.shape, _common_shape(builder, (value.values, value.mask))
    filled = builder.reserve(INT)
    builder.store(INT(0), filled)
    with builder.counting(size) as i:
        # Every entry is written, and the next one that counts covers it. A branch would be slower.
        count, counts = builder.load(filled), value.mask.entry(builder, [i])
        place = target.place(builder, [count])
        spare = builder.reserve(stored_type(place.dtype))
        pointer = builder.select(compare(builder, "<", count, room), place.pointer, spare)
        dataclasses.replace(place, pointer=pointer).store(builder, value.values.entry(builder, [i]))
        builder.store(builder.add(count, builder.zext(counts, INT)), filled)
    builder.require(lambda: compare(builder, "==", builder.load(filled), room))


def reduce(builder: Any, array: View | Entries, combine: Callable[..., Any], first: Any) -> Any:
    kind = number(select(builder, True, entry_type(builder, array)(0), first)).type
    total = builder.reserve(kind)
    builder.store(convert(builder, first, kind), total)

    def body(indices: Indices) -> None:
        builder.store(combine(builder.load(total), array.entry(builder, indices)), total)

    for_each(builder, array.shape, body)
    return builder.load(total)
