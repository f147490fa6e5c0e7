"""Where a solve runs. `device="auto"` takes a GPU only if a model says that it is faster.

`benchmarks/device_counts.py` prices the counts of real solves with the same `Card`.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._arrays import gpus
from ..._arrays.place import Place, choose_place
from ..._arrays.settings import usable_cores
from ..._operators.convert import Source


class Card(NamedTuple):
    """A GPU's published rates, in bytes or operations a second."""

    memory: float
    single: float
    double: float
    #: What PCIe 4 × 16 carries from pinned memory, and from any other.
    pinned: float = 24e9
    pageable: float = 12e9
    #: The seconds that the device loses to a launch, and to a read by the host.
    launch: float = 5e-6
    read: float = 15e-6


#: The A100's doubles are on its tensor cores, as for a matrix product.
CARDS = {"a100": Card(1.5e12, 19.5e12, 19.5e12), "rtx-4090": Card(1.0e12, 82.6e12, 1.29e12)}
#: What the host's library and the driver take for an operation, in seconds.
LIBRARY_SECONDS = 9e-6

#: What the default method takes, about: in a solve, and for each further λ.
_PASSES, _OPERATIONS, _READS, _HOST_SECONDS = (40, 4), (1300, 40), (100, 12), (0.02, 0.003)
#: Bytes a second that the host reads: for each core, and at most.
_CORE, _HOST = 12e9, 100e9
#: Seconds to start CUDA and load the kernels from their cache, once in a process.
_START = 1.0


def modelled_seconds(size: float, solves: int, started: bool) -> tuple[float, float]:
    """End to end on the CPU and on an A100, for a matrix of `size` bytes that is on the host."""
    passes, operations, reads, host = (
        first + (solves - 1) * further
        for first, further in (_PASSES, _OPERATIONS, _READS, _HOST_SECONDS)
    )
    card, bandwidth = CARDS["a100"], min(_CORE * usable_cores(), _HOST)
    upload = size / min(card.pinned, bandwidth / 2)  # the host reads and writes each byte
    device = passes * size / card.memory + operations * card.launch + reads * card.read
    host += operations * LIBRARY_SECONDS + (0 if started else _START)
    return passes * size / bandwidth, host + device + upload


def choose_device(
    source: Source, device: Any, backend: str | None = None, dtype: Any = None, solves: int = 1
) -> Place:
    is_free = not source.home.is_cuda and backend != "cupy"
    if isinstance(device, str) and device == "auto" and is_free:
        size = source.entries * np.dtype(source.dtype(dtype)).itemsize
        on_cpu, on_gpu = modelled_seconds(size, solves, gpus.started())
        if source.kind == "matrix-free" or on_cpu <= on_gpu:  # an operator cannot move
            device = "cpu"
    return choose_place(source.home, device, backend, source.kind == "sparse")
