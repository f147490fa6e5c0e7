"""Which GPUs each library can really use, and why not."""

import functools
import importlib.util
import re
import warnings
from typing import NamedTuple

from .._errors import DeviceMemoryError

INSTALL = {
    "cupy": 'install CuPy with the "cuda13" or "cuda12" extra, to match the driver '
    '(pip install "cupy-cuda13x[ctk]")',
    "torch": "install a CUDA build of PyTorch (pip install torch)",
}
_NO_DRIVER = (
    "no NVIDIA driver or GPU is visible; check nvidia-smi, CUDA_VISIBLE_DEVICES and, "
    "in Docker, --gpus all"
)
_OLDER_GPU = {
    "cupy": 'CUDA 13 needs Turing or later, so for an older GPU install the "cuda12" extra '
    '(pip install "cupy-cuda12x[ctk]"), and else the "cuda13" extra',
    "torch": 'its CUDA 13 builds need Turing or later, so for an older GPU install the "cuda12" '
    "extra, which brings CuPy, or a CUDA 12 build of PyTorch",
}
_MISMATCH = "update the driver, or install the library's build for the driver's version of CUDA"
#: How the driver, NVRTC and the libraries word each cause.
_NO_CODE = r"no kernel image|NO_BINARY_FOR_GPU|--gpu-architecture|ARCH_MISMATCH"
_NO_HEADER = r"(cannot|could not) open source file"
_NO_MEMORY = r"(?i)out.?of.?memory|ALLOC_FAILED|MemoryAllocation"
_OLD_DRIVER = r"(?i)unsupported.?PTX.?version|InsufficientDriver|SystemDriverMismatch"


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
        remedy = _NO_DRIVER if re.search("libcuda[.]|nvcuda", str(error)) else INSTALL[backend]
        return Gpus((), f"{backend} fails to start ({error}); {remedy}")


def _try_cupy(index: int, sparse: bool) -> None:
    """It loads each CUDA library only on its first use."""
    import cupy
    import cupy.cublas

    with cupy.cuda.Device(index):
        # Its own reductions would take seconds to compile, and may never be needed.
        cupy.RawModule(code='extern "C" __global__ void probe() {}').get_function("probe")
        matrix, vector = cupy.zeros((2, 2)), cupy.zeros(2)
        cupy.cublas.gemv("N", 1.0, matrix, cupy.zeros(2), 0.0, vector)
        if sparse:
            import cupyx.scipy.sparse
            import scipy.sparse

            cupyx.scipy.sparse.csc_matrix(scipy.sparse.identity(2, format="csc")) @ vector
        vector.get()


def _try_torch(index: int, sparse: bool) -> None:
    """A build has kernels only for some generations of GPU."""
    import torch

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it warns of such a GPU too, and the error says the same
        matrix = torch.ones((2, 2), device=f"cuda:{index}")
        float((matrix @ matrix).sum())


@functools.cache
def _try(backend: str, index: int, sparse: bool) -> None:
    """Only a success is remembered."""
    (_try_cupy if backend == "cupy" else _try_torch)(index, sparse)


def is_out_of_memory(error: Exception) -> bool:
    return isinstance(error, MemoryError) or bool(re.search(_NO_MEMORY, repr(error)))


def fault(backend: str, index: int, sparse: bool) -> str | None:
    """Why the library cannot work on this GPU, if it cannot. A full GPU raises."""
    try:
        _try(backend, index, sparse)
    except (ImportError, OSError) as error:
        return f"{backend} finds the GPU, but not a CUDA library ({error}); {INSTALL[backend]}"
    except Exception as error:  # CuPy's CompileException has no narrower base
        name, lines = find(backend).names[index], str(error).strip().splitlines() or [""]
        if is_out_of_memory(error):
            raise DeviceMemoryError(
                f"Out of memory on cuda:{index}: {backend} cannot start there ({lines[0]}). "
                "nvidia-smi shows what holds the memory."
            ) from error
        for pattern, finding, remedy in (
            (_NO_CODE, f"cannot run on the {name}", _OLDER_GPU[backend]),
            (_NO_HEADER, "finds the GPU, but not CUDA's headers", INSTALL[backend]),
            (_OLD_DRIVER, "cannot use the driver", _MISMATCH),
        ):
            if cause := next((line for line in lines if re.search(pattern, line)), None):
                return f"{backend} {finding} ({cause.strip()}); {remedy}"
        return f"{backend} fails on the {name} ({type(error).__name__}: {lines[0]})"
    return None


def started() -> bool:
    """Whether this process has used a GPU before."""
    return _try.cache_info().currsize > 0


def current(backend: str) -> int:
    """The index of the caller's current GPU."""
    if backend == "cupy":
        import cupy

        return int(cupy.cuda.runtime.getDevice())
    import torch

    return torch.cuda.current_device()
