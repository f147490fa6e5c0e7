"""Which GPUs each library can really use, and why not."""

import functools
import importlib.util
import warnings
from typing import NamedTuple

INSTALL = {
    "cupy": 'install CuPy with the "cuda13" or "cuda12" extra, to match the driver '
    '(pip install "cupy-cuda13x[ctk]")',
    "torch": "install a CUDA build of PyTorch (pip install torch)",
}
_NO_DRIVER = (
    "no NVIDIA driver or GPU is visible; check nvidia-smi, CUDA_VISIBLE_DEVICES and, "
    "in Docker, --gpus all"
)
_MISMATCH = "update the driver, or install the library's build for the driver's version of CUDA"


class Gpus(NamedTuple):
    """The names of the GPUs that a library can use, or the reason that it has none."""

    names: tuple[str, ...]
    problem: str = ""
    #: Whether there seems to be a GPU, which a fault keeps out of reach.
    broken: bool = False


def _cupy() -> Gpus:
    import cupy

    runtime, installed = cupy.cuda.runtime, f"CuPy {cupy.__version__} is installed, but"
    try:
        count = runtime.getDeviceCount()  # `is_available` would swallow the cause
    except runtime.CUDARuntimeError as error:
        driver = runtime.driverGetVersion()  # 0 if there is none, which CUDA calls "insufficient"
        if not driver or "NoDevice" in str(error):
            return Gpus((), f"{installed} {_NO_DRIVER}")
        cause = (
            f"it cannot use the driver, which is for CUDA {driver // 1000}.{driver % 1000 // 10}"
        )
        return Gpus((), f"{installed} {cause} ({error}); {_MISMATCH}", broken=True)
    return Gpus(tuple(runtime.getDeviceProperties(i)["name"].decode() for i in range(count)))


def _torch() -> Gpus:
    import torch

    if not torch.backends.cuda.is_built():
        return Gpus((), f"PyTorch {torch.__version__} is a CPU build; {INSTALL['torch']}")
    installed = f"PyTorch {torch.__version__} is installed, but"
    with warnings.catch_warnings(record=True) as causes:  # a warning is all that it says of a fault
        warnings.simplefilter("always")
        available = torch.cuda.is_available()
    if available:
        return Gpus(tuple(torch.cuda.get_device_name(i) for i in range(torch.cuda.device_count())))
    if faults := [str(cause.message) for cause in causes if "CUDA" in str(cause.message)]:
        return Gpus((), f"{installed} it cannot use the driver ({faults[0]}); {_MISMATCH}", True)
    return Gpus((), f"{installed} {_NO_DRIVER}")


def installed(module: str) -> bool:
    try:
        return importlib.util.find_spec(module) is not None
    except (ImportError, ValueError):
        return False


@functools.cache
def find(backend: str) -> Gpus:
    """The GPUs of "cupy" or "torch"."""
    if not installed(backend):
        return Gpus((), f"{backend} is not installed; {INSTALL[backend]}")
    try:
        return _cupy() if backend == "cupy" else _torch()
    except Exception as error:  # a broken CUDA install fails in many ways; all mean "no GPU"
        return Gpus((), f"{backend} fails to start ({error}); {_NO_DRIVER}")


@functools.cache
def missing_library(backend: str, index: int, sparse: bool) -> str | None:
    """What CuPy lacks, if anything: it loads each CUDA library only on its first use."""
    if backend != "cupy":
        return None
    import cupy

    try:
        with cupy.cuda.Device(index):
            matrix = cupy.ones((2, 2))
            float((matrix @ matrix).sum())  # NVRTC and cuBLAS
            if sparse:
                import cupyx.scipy.sparse
                import scipy.sparse

                cupyx.scipy.sparse.csc_matrix(scipy.sparse.identity(2, format="csc")) @ matrix[0]
    except (ImportError, OSError, RuntimeError) as error:
        return f"CuPy finds the GPU, but not a CUDA library ({error}); {INSTALL['cupy']}"
    return None


def started() -> bool:
    """Whether this process has chosen a GPU before."""
    return missing_library.cache_info().currsize > 0


def forget() -> None:
    """Look again next time."""
    find.cache_clear()
    missing_library.cache_clear()


def current(backend: str) -> int:
    """The index of the caller's current GPU."""
    if backend == "cupy":
        import cupy

        return int(cupy.cuda.runtime.getDevice())
    import torch

    return torch.cuda.current_device()
