"""Rows of zero weight, which must have no effect whatever they hold.

A product with a weight of zero removes an ordinary number. It does not remove a NaN, and a fill
value such as 1e20 swamps each sum that it enters before its weight does. Only if a matrix holds
those are its weightless rows replaced, as that takes a copy or slows its reads.
"""

import dataclasses
from typing import Any

import numpy as np

from .._arrays import HOST, Array, Place, memory, ops, sparse, to_numpy, working_on
from .convert import Source
from .storage import Storage

#: An entry is a fill value if it is this many times as large as the others of its column.
_TIMES_LARGER = 100
#: Those others are judged from up to this many rows in each piece of the matrix.
_SAMPLED_ROWS = 16


def on_weighted_rows(v: Array | None, is_weightless: np.ndarray) -> Array | None:
    """A target or an offset. Each weightless row becomes a copy of one that has weight."""
    if v is None or is_weightless.all() or not is_weightless.any():
        return v
    rows = np.where(is_weightless, is_weightless.argmin(), np.arange(len(is_weightless)))
    with working_on(Place.of(v)):
        return ops.take_rows(v, rows)


def without_fill(source: Source, is_weightless: np.ndarray) -> Source:
    """With zeros in those rows, if they hold fill values. The caller's matrix is not changed."""
    if source.has_no_fill or not is_weightless.any():
        return source
    data, home = source.data, source.home
    with working_on(home):
        if source.kind == "matrix-free":
            mask = home.put(is_weightless)
            data = data.then(*[lambda z: ops.namespace(z).where(mask, ops.full(1, 0, z), z)] * 2)
        elif source.kind == "sparse":
            data = _sparse_without_fill(source, is_weightless)
        elif _has_fill(data, is_weightless):
            data = (_ReadAsZeros if source.is_on_disk else _with_zeros)(data, is_weightless)
    if data is not source.data:
        source = dataclasses.replace(source, data=data, uploads=source.uploads and {})
    return dataclasses.replace(source, has_no_fill=True)


def _stand_out(own: np.ndarray, others: np.ndarray) -> bool:
    """They have the largest entry of each column. One that seems empty counts as typical."""
    typical = np.median(others[others > 0]) if (others > 0).any() else 0.0
    return not (own <= _TIMES_LARGER * np.where(others > 0, others, typical)).all()


def _has_fill(data: Array, is_weightless: np.ndarray) -> bool:
    if data.dtype in (bool, np.int8, np.uint8):
        return False
    storage, peaks = Storage(data), np.zeros((2, data.shape[1]))
    for rows, columns in storage.spans():
        piece, is_own = storage.read(rows, columns), is_weightless[rows]
        chosen = np.flatnonzero(is_own), np.flatnonzero(~is_own)[:_SAMPLED_ROWS]
        for found, index in zip(peaks, chosen, strict=True):
            if len(index):
                sizes = abs(Place.of(piece).put(ops.take_rows(piece, index), _wide(piece)))
                largest = to_numpy(ops.namespace(sizes).max(sizes, axis=0))
                found[columns] = np.maximum(found[columns], largest)
    return _stand_out(*peaks)


def _wide(piece: Array) -> str | None:
    return None if "complex" in ops.precision(piece.dtype) else "float64"


def _with_zeros(data: Array, is_weightless: np.ndarray) -> Array:
    place = Place.of(data)
    size = data.shape[0] * data.shape[1] * getattr(data.dtype, "itemsize", 8)
    memory.require(place, size, "a copy of A without the fill values in its rows of zero weight")
    zero = ops.full(1, 0, data)
    return ops.namespace(data).where(place.put(is_weightless)[:, None], zero, data)


def _sparse_without_fill(source: Source, is_weightless: np.ndarray) -> Any:
    matrix = sparse.by_column(source.data, HOST, source.dtype())
    is_own, peaks = is_weightless[matrix.indices], np.zeros((2, source.shape[1]))
    np.maximum.at(peaks, (1 - is_own, sparse.entry_columns(matrix)), abs(matrix.data))
    if not _stand_out(*peaks):
        return source.data
    return sparse.like(sparse.map_entries(matrix, lambda v: np.where(is_own, 0, v)), source.home)


class _ReadAsZeros:
    """A matrix on a disk, with zeros in some rows of each slice."""

    def __init__(self, data: Any, is_zero: np.ndarray) -> None:
        self._data, self._is_zero = data, is_zero
        self.shape, self.dtype, self.chunks = data.shape, data.dtype, getattr(data, "chunks", None)
        self.order = "F" if Storage(data).is_by_column else "C"

    def __getitem__(self, key: Any) -> np.ndarray:
        piece = self._data[key].copy(order="K")
        piece[self._is_zero[key[0] if isinstance(key, tuple) else key]] = 0
        return piece
