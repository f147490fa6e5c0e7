"""Where a solve runs. `device="auto"` takes a GPU only if a model says that it is faster."""

import numpy as np

from ..._arrays import gpus
from ..._arrays.place import Place, choose_place
from ..._arrays.settings import usable_cores
from ..._operators.convert import Source
from ..arguments.options import Options

#: The default method takes about the time of this many passes over A, and of each further λ.
_PASSES, _PASSES_PER_LAM = 60, 6
#: Bytes a second: for each core of the host and at most, over PCIe, and in a large GPU's memory.
_CORE, _HOST, _UPLOAD, _DEVICE = 8e9, 100e9, 12e9, 1.5e12
#: Seconds that the host spends on launches and reads: in a solve, and for each further λ.
_LATENCY, _LATENCY_PER_LAM = 0.03, 0.003
#: Seconds to start CUDA and load the kernels, once in a process.
_START = 1.0


def modelled_seconds(size: float, solves: int, started: bool) -> tuple[float, float]:
    """On the CPU and on a GPU, for a matrix of `size` bytes that is on the host."""
    traffic = size * (_PASSES + _PASSES_PER_LAM * (solves - 1))
    waiting = _LATENCY + _LATENCY_PER_LAM * (solves - 1) + (0 if started else _START)
    return traffic / min(
        _CORE * usable_cores(), _HOST
    ), size / _UPLOAD + traffic / _DEVICE + waiting


def _stays_on_the_cpu(source: Source, options: Options, solves: int) -> bool:
    if source.home.is_cuda or options.backend == "cupy":
        return False
    if source.kind == "matrix-free":  # it cannot move
        return True
    size = source.entries * np.dtype(source.dtype(options.dtype)).itemsize
    on_cpu, on_gpu = modelled_seconds(size, solves, gpus.started())
    return on_cpu <= on_gpu


def choose_device(source: Source, options: Options, solves: int) -> Place:
    device = options.device
    if isinstance(device, str) and device == "auto" and _stays_on_the_cpu(source, options, solves):
        device = "cpu"
    return choose_place(source.home, device, options.backend, source.kind == "sparse")
