"""What an expression stands for while it is translated.

A value is a Python constant, an LLVM number, an array of `arrays.py`, a `Fields`, or a tuple.
"""

import ctypes
import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..arguments import ArrayKind, RecordKind
from .arrays import Entries, Filtered, View, stored_type
from .emitter import DOUBLE, INT, WORDS
from .numbers import convert, is_constant, number

#: An array arrives as its Python object, in which NumPy's ABI puts the addresses of the data and of
#: the shape this many words from the start. Asking Python would take longer than many a kernel.
_DATA_SLOT = object.__basicsize__ // ctypes.sizeof(ctypes.c_void_p)
_SHAPE_SLOT = _DATA_SLOT + 2


def check_array_layout() -> None:
    probe = np.zeros((2, 3))
    words = ctypes.cast(id(probe), ctypes.POINTER(ctypes.c_void_p))
    assert words[_DATA_SLOT] == probe.ctypes.data
    assert tuple((ctypes.c_int64 * 2).from_address(words[_SHAPE_SLOT])) == probe.shape


@dataclasses.dataclass(frozen=True)
class Fields:
    """A `Record`. Its fields are in the kernel's words, at places that its kind fixes."""

    kind: RecordKind


def number_place(builder: Any, kind: tuple[type, int]) -> Any:
    number_type, word = kind
    pointer = builder.gep(builder.words, [INT(word)])
    return pointer if number_type is int else builder.bitcast(pointer, DOUBLE.as_pointer())


def _array(builder: Any, words: Any, kind: ArrayKind) -> View:
    def read(address: Any, word: int) -> Any:
        loaded = builder.load(builder.gep(builder.inttoptr(address, WORDS), [INT(word)]))
        loaded.set_metadata("invariant.load", builder.module.add_metadata([]))
        return loaded

    array = read(builder.ptrtoint(words, INT), kind.word)
    data = builder.inttoptr(read(array, _DATA_SLOT), stored_type(kind.dtype).as_pointer())
    sizes = read(array, _SHAPE_SLOT)
    shape, strides = [read(sizes, axis) for axis in range(kind.dimensions)], [1]
    for size in shape[:0:-1]:
        strides.insert(0, builder.mul(size, number(strides[0])))
    return View(data, kind.dtype, tuple(shape), tuple(strides[: len(shape)]))


def argument(builder: Any, kind: Any, known: dict[ArrayKind, View]) -> Any:
    """A value from the kernel's words. `known` keeps the arrays that this function has read."""
    if isinstance(kind, RecordKind):
        return Fields(kind)
    if isinstance(kind, ArrayKind):
        if kind not in known:
            known[kind] = builder.at_entry(lambda entry: _array(entry, builder.words, kind))
        return known[kind]
    if kind[0] is tuple:
        return tuple(argument(builder, item, known) for item in kind[1])
    return builder.load(number_place(builder, kind))


def _moving_strides(view: View) -> tuple[Any, ...]:
    """All but a last one that is 1. Loops need to know that, so it is part of the kind."""
    is_packed = view.strides and is_constant(view.strides[-1]) and view.strides[-1] == 1
    return view.strides[:-1] if is_packed else view.strides


def leaves(value: Any) -> list[Any]:
    """The LLVM values that it is made of."""
    if isinstance(value, View):
        return [value.pointer, *value.shape, *map(number, _moving_strides(value))]
    if isinstance(value, tuple):
        return [leaf for item in value for leaf in leaves(item)]
    if isinstance(value, Entries | Filtered):
        raise TypeError("an array expression has no memory to pass on; store it first")
    return [] if value is None or isinstance(value, Fields) else [number(value)]


def rebuilt(like: Any, parts: Iterator[Any]) -> Any:
    """A value of the same kind, made of other `leaves`."""
    if isinstance(like, View):
        pointer, shape = next(parts), tuple(next(parts) for _ in like.shape)
        strides = (*(next(parts) for _ in _moving_strides(like)), 1)
        return View(pointer, like.dtype, shape, strides[: len(shape)])
    if isinstance(like, tuple):
        return tuple(rebuilt(item, parts) for item in like)
    return like if like is None or isinstance(like, Fields) else next(parts)


def kind_of(value: Any, numbers_differ: bool = True) -> Any:
    """What a function is specialised on."""
    if isinstance(value, View):
        return value.dtype, len(value.shape), len(_moving_strides(value))
    if isinstance(value, tuple):
        return tuple, *(kind_of(item, numbers_differ) for item in value)
    if not (found := leaves(value)):
        return value
    return str(found[0].type) if numbers_differ else "number"


def fitted(builder: Any, value: Any, like: Any) -> list[Any]:
    """The `leaves` of `value`, in the types of those of `like`."""
    if kind_of(value, numbers_differ=False) != kind_of(like, numbers_differ=False):
        raise TypeError("this value is of another kind than the one before it")
    pairs = zip(leaves(value), leaves(like), strict=True)
    return [convert(builder, leaf, model.type) for leaf, model in pairs]
