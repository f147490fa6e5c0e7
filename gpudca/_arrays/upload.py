"""Large uploads, in pieces through two pinned buffers: one is filled while the other is sent.

The bus runs at its full rate only from pinned memory, which the system cannot page out and the
libraries never give back. The host also needs no converted copy of the whole array.
"""

import os
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

import numpy as np

from .ops import Array

#: Of each buffer. A smaller array goes up in one step.
PIECE_BYTES = 2**23
#: One thread copies at about a third of the bus's rate.
THREADS = 4


class _Cupy:
    def __init__(self, device: str) -> None:
        import cupy

        self._cupy, self._device = cupy, cupy.cuda.Device(int(device.partition(":")[2] or 0))

    def pinned(self, size: int, dtype: str) -> np.ndarray:
        memory = self._cupy.cuda.alloc_pinned_memory(size * np.dtype(dtype).itemsize)
        return np.frombuffer(memory, dtype, size)

    def empty(self, size: int, dtype: str) -> Array:
        with self._device:
            return self._cupy.empty(size, dtype)

    def send(self, out: Array, piece: np.ndarray) -> Any:
        """Queue the copy. Returns an event that follows it."""
        with self._device:
            stream = self._cupy.cuda.get_current_stream()
            out.set(piece, stream=stream)
            return stream.record()


class _Torch:
    def __init__(self, device: str) -> None:
        import torch

        self._torch, self._device = torch, device

    def pinned(self, size: int, dtype: str) -> np.ndarray:
        tensor = self._torch.empty(size, dtype=getattr(self._torch, dtype), pin_memory=True)
        return np.asarray(tensor.numpy())

    def empty(self, size: int, dtype: str) -> Array:
        return self._torch.empty(size, dtype=getattr(self._torch, dtype), device=self._device)

    def send(self, out: Array, piece: np.ndarray) -> Any:
        out.copy_(self._torch.from_numpy(piece), non_blocking=True)
        return self._torch.cuda.current_stream(self._device).record_event()


def fill(pool: Executor, buffer: np.ndarray, rows: np.ndarray) -> None:
    """NumPy lets go of the interpreter while it copies."""

    def copy(part: np.ndarray, given: np.ndarray) -> None:
        with np.errstate(over="ignore"):  # the finiteness check reports it
            np.copyto(part, given, casting="unsafe")

    threads = min(THREADS, os.cpu_count() or 1)
    try:
        list(pool.map(copy, *(np.array_split(v, threads) for v in (buffer, rows))))
    except RuntimeError:  # no thread can start once Python is exiting
        copy(buffer, rows)


def in_pieces(x: np.ndarray, backend: str, device: str, dtype: str) -> Array:
    """It keeps the order of `x` in memory."""
    if x.ndim == 2 and abs(x.strides[0]) < abs(x.strides[1]):
        return in_pieces(x.T, backend, device, dtype).T
    library = _Torch(device) if backend == "torch" else _Cupy(device)
    rows = x.reshape(-1) if x.flags.c_contiguous else x
    length = rows.size // len(rows)
    height = max(1, PIECE_BYTES // (length * np.dtype(dtype).itemsize))
    out = library.empty(x.size, dtype)
    sent: list[Any] = []
    buffers = [library.pinned(height * length, dtype) for _ in range(2)]
    try:
        with ThreadPoolExecutor(THREADS) as pool:
            for turn, top in enumerate(range(0, len(rows), height)):
                some = rows[top : top + height]
                piece = buffers[turn % 2][: some.size]
                if turn >= 2:
                    sent[turn - 2].synchronize()
                fill(pool, piece.reshape(some.shape), some)
                sent.append(library.send(out[top * length :][: some.size], piece))
    finally:
        for event in sent[-1:]:  # the buffers must outlive their copies
            event.synchronize()
    return out.reshape(x.shape)
