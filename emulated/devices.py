"""A GPU for a test: the real one if there is one, else the emulated one."""

import contextlib
import os
import shutil
import sys

import emulated
import numpy as np
import pytest
import torch

from gpudca._arrays import gpus

GPU_LIBRARIES = {"cupy": "cupy", "torch-cuda": "torch"}
REQUIRED = bool(os.environ.get("GPUDCA_REQUIRE_GPU"))
HARDWARE = REQUIRED or (
    bool(shutil.which("nvidia-smi")) and any(gpus.find(name).names for name in gpus.INSTALL)
)
if not HARDWARE:
    for name in [name for name in sys.modules if name.startswith("cupy")]:
        del sys.modules[name]
    emulated.install_cupy()


def emulation(*backends):
    if HARDWARE:
        pytest.skip("the emulated device cannot share a process with a real one")
    if sys.platform != "linux" or not shutil.which("g++"):
        pytest.skip("the emulated device needs Linux and g++")
    return emulated.device(*backends)


def gpu(backend):
    if not HARDWARE:
        return emulation(backend)
    if not gpus.find(backend).names:
        (pytest.fail if REQUIRED else pytest.skip)(gpus.find(backend).problem)
    return contextlib.nullcontext()


def to_gpu(x, backend):
    if backend == "torch":
        return torch.from_numpy(np.array(x)).to("cuda")
    import cupy

    return cupy.asarray(x)
