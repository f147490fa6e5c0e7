"""How a kernel gets its arguments: as one row of 64-bit words.

A number takes a word, and an array a word with the address of its Python object. Word zero is for
the kernel to report a fault. An argument's kind is an `ArrayKind`, a `RecordKind`,
(int or float, its word), or (tuple, the kinds of its items).
"""

import struct
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Record

_ARRAY, _NUMBER = np.ndarray, (int, float, np.integer, np.bool_)
#: It marks a record that an earlier argument holds too.
_SEEN = "seen"


class ArrayKind(NamedTuple):
    dtype: np.dtype
    dimensions: int
    word: int


class RecordKind(NamedTuple):
    type: type
    fields: tuple[tuple[str, Any], ...]


class Arguments:
    """Their `signature` is flat and quick to make, and decides their kinds."""

    def __init__(self, given: tuple[Any, ...]) -> None:
        #: The value of each word, and each (record, name, word) of a number that may be changed.
        self.values: list[Any] = [0]
        self.fields: list[tuple[Record, str, int]] = []
        self._records: list[Record] = []
        self._tokens: list[Any] = []
        self._add(given)
        self.signature = tuple(self._tokens)

    def _add(self, items: Iterable[Any], record: Record | None = None, names: Any = ()) -> None:
        """`items` are the record's attributes of these names, if there is one."""
        note, values = self._tokens.append, self.values
        for place, item in enumerate(items):
            if isinstance(item, _ARRAY):
                assert item.flags.c_contiguous
                note((item.dtype, item.ndim))
                values.append(id(item))
            elif isinstance(item, _NUMBER):
                if record is not None:
                    self.fields.append((record, names[place], len(values)))
                note(kind := float if isinstance(item, float) else int)
                values.append(kind(item))
            elif isinstance(item, tuple):
                note(len(item))
                self._add(item)
            elif Record not in type(item).__mro__:
                if record is None:
                    raise TypeError(f"A kernel cannot take a {type(item).__name__}.")
                note(None)
            elif item in self._records:
                note((_SEEN, self._records.index(item)))
            else:
                self._records.append(item)
                own_names = tuple(vars(item))
                note((type(item), own_names))
                self._add(vars(item).values(), item, own_names)


def kinds_of(signature: tuple[Any, ...]) -> tuple[tuple[Any, ...], struct.Struct]:
    """And how their words are packed."""
    tokens, codes = iter(signature), ["q"]
    records: list[Any] = []

    def kind(token: Any) -> Any:
        if token is None:
            return None
        if isinstance(token, int):
            return tuple, tuple(kind(next(tokens)) for _ in range(token))
        if token in (int, float) or isinstance(token[0], np.dtype):
            codes.append("d" if token is float else "q")
            word = len(codes) - 1
            return (token, word) if token in (int, float) else ArrayKind._make((*token, word))
        if token[0] is _SEEN:
            return records[token[1]]
        records.append(None)
        place, fields = len(records) - 1, [(name, kind(next(tokens))) for name in token[1]]
        records[place] = RecordKind(token[0], tuple(field for field in fields if field[1]))
        return records[place]

    return tuple(map(kind, tokens)), struct.Struct("".join(codes))
