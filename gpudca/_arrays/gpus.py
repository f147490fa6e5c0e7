"""Which GPUs each library can really use, and why not."""

import functools
import importlib.util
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


class Gpus(NamedTuple):
    """The names of the GPUs that a library can use, or the reason that it has none."""

    names: tuple[str, ...]
    problem: str = ""


def _cupy() -> Gpus:
    import cupy

    if not cupy.cuda.is_available():
        return Gpus((), f"CuPy {cupy.__version__} is installed, but {_NO_DRIVER}")
    runtime = cupy.cuda.runtime
    found = [runtime.getDeviceProperties(i)["name"] for i in range(runtime.getDeviceCount())]
    return Gpus(tuple(name.decode() for name in found))


def _torch() -> Gpus:
    import torch

    if not torch.backends.cuda.is_built():
        return Gpus((), f"PyTorch {torch.__version__} is a CPU build; {INSTALL['torch']}")
    if not torch.cuda.is_available():
        return Gpus((), f"PyTorch {torch.__version__} is installed, but {_NO_DRIVER}")
    return Gpus(tuple(torch.cuda.get_device_name(i) for i in range(torch.cuda.device_count())))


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


def current(backend: str) -> int:
    """The index of the caller's current GPU."""
    if backend == "cupy":
        import cupy

        return int(cupy.cuda.runtime.getDevice())
    import torch

    return torch.cuda.current_device()
