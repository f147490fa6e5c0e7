"""Which family of kernels a solve runs on."""

import functools

from .._arrays.place import Place
from .._errors import DeviceError, warn
from .._penalties import Penalty, built_in
from .._problem.build import Data
from .portable import Kernels
from .verify import verify

#: Below this many entries of A, summed over the solves, loading Numba costs more than it saves.
_WORTH_COMPILING = 1_000_000


def _obstacle(data: Data, penalty: Penalty, place: Place) -> str | None:
    if not built_in(penalty):
        return f"{type(penalty).__name__} is not one of the built-in penalties"
    if data.is_complex:
        return "the data are complex"
    if not (place.is_cuda or place.device == "cpu"):
        return f"there are none for {place.backend} on {place.device}"
    return None


def choose_kernels(
    request: str, data: Data, penalty: Penalty, place: Place, dtype: str, solves: int
) -> Kernels:
    """`solves` is how many problems will share the choice."""
    obstacle = _obstacle(data, penalty, place)
    if request == "fused" and obstacle:
        raise ValueError(f"kernels='fused' is unavailable: {obstacle}. Use kernels='auto'.")
    if request == "portable" or obstacle:
        return Kernels()
    small = data.source.kind == "matrix-free" or data.source.entries * solves < _WORTH_COMPILING
    if request == "auto" and small and not place.is_cuda:
        return Kernels()
    try:
        return fused_kernels(place, dtype)
    except DeviceError as error:
        if request == "fused":
            raise
        warn(f"{error} Going on with the portable kernels, which are slower.", RuntimeWarning)
        return Kernels()


@functools.cache
def _load(place: Place, dtype: str) -> Kernels | str:
    """The fused kernels, or why they cannot be used. Either is found once per process."""
    try:
        if not place.is_cuda:
            from .cpu.family import CpuKernels

            return CpuKernels()
        from .gpu.family import gpu_kernels

        verify(kernels := gpu_kernels(place), place, dtype)
    except MemoryError:
        raise
    except Exception as error:  # compilers and drivers fail in many ways
        if (
            type(error).__name__ == "OutOfMemoryError"
        ):  # torch's; it may pass, so do not remember it
            raise
        return str(error) if isinstance(error, DeviceError) else f"{type(error).__name__}: {error}"
    return kernels


def fused_kernels(place: Place, dtype: str) -> Kernels:
    if isinstance(found := _load(place, dtype), str):
        raise DeviceError(f"The fused kernels for {place.backend} on {place.device} fail: {found}.")
    return found
