"""A CUDA device emulated on the CPU, below CuPy's and torch's interfaces.

Inside `device()`, the product's real launch code runs its real kernel source, built by g++ with the
launch's own grid and block sizes. Everything that a GPU would be asked to do goes into a `Ledger`.
"""

import contextlib
import sys

from gpudca._arrays import gpus

from . import cupy_package
from .ledger import DEVICE, Ledger


@contextlib.contextmanager
def device(*libraries):
    """A fresh device that "cupy", "torch" or both can reach. Yields its ledger."""
    with contextlib.ExitStack() as stack:
        DEVICE.__init__()
        for known in gpus.find, gpus._try:
            known.cache_clear()
            stack.callback(known.cache_clear)
        if "cupy" in libraries:
            install_cupy()
            DEVICE.seen_by_cupy = True
            stack.callback(setattr, DEVICE, "seen_by_cupy", False)
        if "torch" in libraries:
            from .torch_cuda import cuda_build

            stack.enter_context(cuda_build())
        yield DEVICE


def install_cupy():
    """For good: libraries remember CuPy's classes. Outside `device()` it finds no driver."""
    if sys.modules.get("cupy") is not cupy_package.MODULES["cupy"]:
        assert "cupy" not in sys.modules, "the real CuPy is imported already"
        sys.modules.update(cupy_package.MODULES)


__all__ = ["DEVICE", "Ledger", "device", "install_cupy"]
