"""How a kernel gets its arguments: as one row of 64-bit words.

A number takes a word, and an array a word with the address of its Python object. Word zero is for
the kernel to report a fault. An argument's kind is an `ArrayKind`, a `RecordKind`,
(int or float, its word), or (tuple, the kinds of its items).
"""

import functools
import struct
from typing import Any, NamedTuple

import numpy as np

from ..._arrays.record import Record

_WHOLE = (int, np.integer, np.bool_)


class ArrayKind(NamedTuple):
    dtype: np.dtype
    dimensions: int
    word: int


class RecordKind(NamedTuple):
    type: type
    fields: tuple[tuple[str, Any], ...]


class Arguments:
    """It keeps the arrays alive, so it must outlast the call."""

    def __init__(self, given: tuple[Any, ...]) -> None:
        self._given, self._values, self._codes = given, [0], ["q"]
        self._records: dict[int, tuple[Record, RecordKind]] = {}
        self.kinds = tuple(map(self._add, given))
        if None in self.kinds:
            stranger = type(given[self.kinds.index(None)]).__name__
            raise TypeError(f"A kernel takes arrays, numbers, tuples and records, not {stranger}.")

    def _add(self, value: Any) -> Any:
        """Its kind; None if it has none."""
        word = len(self._values)
        if isinstance(value, np.ndarray):
            assert value.flags.c_contiguous
            self._values.append(id(value))
            self._codes.append("q")
            return _array_kind(value.dtype, value.ndim, word)
        if isinstance(value, float) or isinstance(value, _WHOLE):  # noqa: SIM101
            is_float = isinstance(value, float)
            self._values.append(value if is_float else int(value))
            self._codes.append("d" if is_float else "q")
            return float if is_float else int, word
        if isinstance(value, tuple):
            return None if None in (items := tuple(map(self._add, value))) else (tuple, items)
        return self._add_record(value) if isinstance(value, Record) else None

    def _add_record(self, record: Record) -> RecordKind:
        if id(record) not in self._records:
            named = [(name, self._add(value)) for name, value in vars(record).items()]
            kind = RecordKind(type(record), tuple(pair for pair in named if pair[1]))
            self._records[id(record)] = record, kind
        return self._records[id(record)][1]

    def packed(self) -> bytearray:
        return bytearray(struct.pack("".join(self._codes), *self._values))

    def read_back(self, words: bytearray) -> int:
        """Give the records the numbers that the kernel left in their fields. Returns word zero."""
        found = struct.unpack("".join(self._codes), words)
        for record, kind in self._records.values():
            for name, field in kind.fields:
                if field[0] is int or field[0] is float:
                    setattr(record, name, found[field[1]])
        return int(found[0])


_array_kind = functools.cache(ArrayKind)
