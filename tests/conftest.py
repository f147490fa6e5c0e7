"""Fixtures that run one test on every array library, and on real GPUs where there are any."""

import os

os.environ["OPENBLAS_THREAD_TIMEOUT"] = "4"  # idle threads would spin on the other workers' cores
os.environ["MPLBACKEND"] = "agg"
os.environ["SCIPY_ARRAY_API"] = "1"  # or scikit-learn skips one of its checks
os.environ["CUPY_PYLOPS"] = "0"  # PyLops would import CUDA libraries that may be absent

import array_api_strict as strict
import numpy as np
import pytest
import torch

from gpudca._arrays import gpus

torch.set_num_threads(1)
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"


def _read_only(x):
    x = np.array(x)
    x.flags.writeable = False
    return x


def _cupy(x):
    import cupy

    return cupy.asarray(x)


CONVERTERS = {
    "numpy": _read_only,
    "torch": lambda x: torch.tensor(np.asarray(x)),
    "strict": lambda x: strict.asarray(np.array(x), device=strict.Device("device1")),
    "cupy": _cupy,
    "torch-cuda": lambda x: torch.tensor(np.asarray(x), device="cuda"),
}
GPU_LIBRARIES = [pytest.param(name, marks=pytest.mark.gpu) for name in ("cupy", "torch-cuda")]


def converter(name):
    backend = {"cupy": "cupy", "torch-cuda": "torch"}.get(name)
    if backend and not gpus.find(backend).names:
        absent = pytest.fail if os.environ.get("GPUDCA_REQUIRE_GPU") else pytest.skip
        absent(f"no GPU for {backend}")
    return CONVERTERS[name]


@pytest.fixture(params=["numpy", "torch", "strict", *GPU_LIBRARIES])
def put(request):
    """Turns a NumPy array into one of the library under test."""
    return converter(request.param)


@pytest.fixture(params=GPU_LIBRARIES)
def put_on_gpu(request):
    return converter(request.param)
