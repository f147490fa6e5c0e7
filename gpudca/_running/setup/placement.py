"""Where a solve runs, and on which family of kernels.

`device="auto"` takes a GPU only if a model says that it is faster. `benchmarks/device_counts.py`
prices the counts of real solves with the same `Card`.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Place, gpus
from ..._arrays.cache import COMPILING
from ..._arrays.place import choose_place
from ..._arrays.settings import usable_cores
from ..._errors import DeviceError, warn
from ..._losses import LOSSES
from ..._losses.likelihood import CoupledLoss
from ..._operators.convert import Source
from ..._operators.ranks import Ranks
from ..._penalties.regularisers.binding import is_thresholded, tracing_obstacle
from ..._solvers.base import Kernels
from ..arguments.inputs import Inputs, Options
from .self_test import require_same

#: Below this many entries of A, summed over the solves, compiling costs more than it saves.
_WORTH_COMPILING = 1_000_000
#: Up to this length, NumPy is done with a vector before a GPU would have begun.
_SHORT_VECTORS = 2**17
#: From this many targets, a batch keeps its vectors on the GPU, and advances them together.
MANY = 16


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
CARDS = {
    "t4": Card(0.3e12, 8.1e12, 0.25e12, pinned=12e9, pageable=6e9),  # on PCIe 3
    "a100": Card(1.5e12, 19.5e12, 19.5e12),
    "rtx-4090": Card(1.0e12, 82.6e12, 1.29e12),
}
#: What the host's library and the driver take for an operation, in seconds.
LIBRARY_SECONDS = 9e-6

#: What the default method takes, about: in a solve, and for each further λ.
_PASSES, _OPERATIONS, _READS, _HOST_SECONDS = (40, 4), (1300, 40), (100, 12), (0.02, 0.003)
#: Bytes a second that the host reads: for each core, and at most.
_CORE, _HOST = 12e9, 100e9
#: Seconds for a process's first call: about 1 to start CUDA, and 3.5 to compile the kernels.
_START = 4.5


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


@functools.cache
def _cpu_family() -> Any:
    with COMPILING:
        from ..._kernels.cpu import family

    return family


def _obstacle(inputs: Inputs, place: Place) -> str | None:
    if not is_thresholded(inputs.penalty):
        name = type(inputs.penalty).__name__
        return f"{name} is neither a built-in penalty nor defined by term and slope"
    if inputs.is_complex and not place.is_cuda:
        return "the data are complex"
    if not (place.is_cuda or place.device == "cpu"):
        return f"there are none for {place.backend} on {place.device}"
    return None


def choose_kernels(
    options: Options, inputs: Inputs, place: Place, ranks: Ranks, solves: int, targets: int
) -> Kernels:
    """`solves` is how many problems will share the choice, over so many `targets`."""
    request, source = options.kernels, inputs.source
    if request == "portable":
        return Kernels()
    obstacle = _obstacle(inputs, place)
    untraceable = None if obstacle else tracing_obstacle(inputs.penalty)
    if request == "fused" and (obstacle or untraceable):
        cause = obstacle or untraceable
        raise ValueError(f"kernels='fused' is unavailable: {cause}. Use kernels='auto'.")
    if untraceable:
        _warn_of_portable(f"{untraceable}.")
    small = source.kind == "matrix-free" or source.entries * solves < _WORTH_COMPILING
    if obstacle or untraceable:
        return Kernels()
    if request == "auto" and not place.is_cuda:
        if cause := _cpu_family().records.obstacle():
            _cpu_family().records.warn_of(cause)
        if small or cause:
            small_kernels: Kernels = _cpu_family().SmallKernels(solves)
            return small_kernels
    # Set-up and checks do many small things to their vectors, for each of which CuPy would compile
    # a kernel. A user's loss is promised them on the device.
    vectors_on_host = (
        options.method._chooses_route
        and source.kind == "dense"
        and not inputs.is_complex
        and (
            sum(source.shape) <= _SHORT_VECTORS
            or isinstance(inputs.loss, CoupledLoss)
            or source.is_read_in_blocks
        )
        and targets < MANY
        and type(inputs.loss) in LOSSES.values()
    )
    precision = np.finfo(inputs.dtype(options.dtype)).dtype.name  # of a complex number's parts
    try:
        return fused_kernels(place, precision, vectors_on_host, ranks.size == 1)
    except DeviceError as error:
        if request == "fused":
            raise
        _warn_of_portable(str(error))
        return Kernels()


def _warn_of_portable(cause: str) -> None:
    warn(f"{cause} Going on with the portable kernels, which are slower.", RuntimeWarning)


def _family(place: Place, vectors_on_host: bool = False, has_all_rows: bool = True) -> Kernels:
    if place.is_cuda:
        with COMPILING:
            from ..._kernels.cuda.family import CudaKernels

        return CudaKernels(place, vectors_on_host, has_all_rows)
    if obstacle := _cpu_family().records.obstacle():
        raise DeviceError(obstacle)
    found: Kernels = _cpu_family().CpuKernels()
    return found


@functools.cache
def _fault(place: Place, dtype: str) -> str | None:
    """Why the fused kernels cannot be used, if they cannot. It is found once per process."""
    try:
        _family(place)
        if place.is_cuda:
            from ..._kernels.cuda import probe

            require_same(probe.pairs(place, dtype), "the products and a step", dtype)
    except Exception as error:  # compilers and drivers fail in many ways
        if gpus.is_out_of_memory(error):  # that may pass, so it is not kept
            raise
        return str(error) if isinstance(error, DeviceError) else f"{type(error).__name__}: {error}"
    return None


def fused_kernels(place: Place, dtype: str, *arrangement: bool) -> Kernels:
    if fault := _fault(place, dtype):
        raise DeviceError(f"The fused kernels for {place.backend} on {place.device} fail: {fault}.")
    return _family(place, *arrangement)
