"""A GPU for a test: the real one if there is one, else the emulated one."""

import contextlib
import os
import shutil
import sys

import numpy as np
import pytest

from gpudca._arrays import gpus

from . import device, install_cupy

GPU_LIBRARIES = {"cupy": "cupy", "torch-cuda": "torch"}
ON_GPUS = [pytest.param(name, marks=pytest.mark.gpu) for name in GPU_LIBRARIES]
REQUIRED = bool(os.environ.get("GPUDCA_REQUIRE_GPU"))
HARDWARE = REQUIRED or (
    bool(shutil.which("nvidia-smi")) and any(gpus.find(name).names for name in gpus.INSTALL)
)
if not HARDWARE:
    for name in [name for name in sys.modules if name.startswith("cupy")]:
        del sys.modules[name]
    install_cupy()


def emulation(*backends):
    if HARDWARE:
        pytest.skip("the emulated device cannot share a process with a real one")
    if sys.platform != "linux" or not shutil.which("g++"):
        pytest.skip("the emulated device needs Linux and g++")
    if "torch" in backends and not (gpus.installed("torch") and gpus.installed("cuda.bindings")):
        pytest.skip("it needs torch and cuda-bindings")
    return device(*backends)


def gpu(backend):
    if not HARDWARE:
        return emulation(backend)
    if not gpus.find(backend).names:
        # One library is enough. The other may be absent, or a CPU build.
        is_alone = not any(gpus.find(name).names for name in gpus.INSTALL)
        must_fail = REQUIRED and (is_alone or gpus.find(backend).broken)
        (pytest.fail if must_fail else pytest.skip)(gpus.find(backend).problem)
    return contextlib.nullcontext()


def to_gpu(x, backend):
    if backend == "torch":
        import torch

        return torch.from_numpy(np.array(x)).to("cuda")
    import cupy

    return cupy.asarray(x)


@pytest.fixture(params=ON_GPUS)
def backend(request):
    """The name of a library that can reach a GPU."""
    with gpu(GPU_LIBRARIES[request.param]):
        yield GPU_LIBRARIES[request.param]


@pytest.fixture
def put_on_gpu(backend):
    return lambda x: to_gpu(x, backend)


@pytest.fixture
def ledger():
    """Of the emulated device, which CuPy can reach."""
    with emulation("cupy") as found:
        yield found
