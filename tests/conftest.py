"""Fixtures that run one test on every array library.

The tests marked `gpu` run on a real GPU where there is one, and else on the emulated device.
"""

import contextlib
import os
import re

os.environ["OPENBLAS_THREAD_TIMEOUT"] = "4"  # idle threads would spin on the other workers' cores
os.environ["MPLBACKEND"] = "agg"
os.environ["SCIPY_ARRAY_API"] = "1"  # or scikit-learn skips one of its checks
os.environ["CUPY_PYLOPS"] = "0"  # PyLops would import CUDA libraries that may be absent

import numpy as np
import pytest
from optional import LIBRARIES, optional

from emulated.devices import GPU_LIBRARIES, ON_GPUS, gpu, to_gpu
from emulated.devices import backend as backend
from emulated.devices import ledger as ledger
from emulated.devices import put_on_gpu as put_on_gpu
from gpudca._arrays import gpus
from gpudca._kernels.cpu import family
from gpudca._running.driving import routes

strict = optional("array_api_strict")
torch = optional("torch")

if gpus.installed("torch"):
    torch.set_num_threads(1)
# With an empty cache, the host solver would go from interpreted to compiled in the middle of some
# test, and two equal calls would differ in their last bits. test_hosts.py tests that switch.
family._SOLVES_BEFORE_COMPILING = 0


def pytest_addoption(parser, pluginmanager):
    if not pluginmanager.hasplugin("timeout"):
        parser.addini("timeout", "it has no effect without pytest-timeout")


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    report = yield
    missing = re.search(r"No module named '(\w+)", report.longreprtext)
    if report.failed and missing and missing[1] in LIBRARIES:
        report.outcome = "skipped"
        report.longrepr = (str(collector.path), 0, f"it needs {missing[1]}")
    return report


def _read_only(x):
    x = np.array(x)
    x.flags.writeable = False
    return x


CONVERTERS = {
    "numpy": _read_only,
    "torch": lambda x: torch.tensor(np.asarray(x)),
    "strict": lambda x: strict.asarray(np.array(x), device=strict.Device("device1")),
}


@pytest.fixture(params=[*CONVERTERS, *ON_GPUS])
def put(request):
    """Turns a NumPy array into one of the library under test."""
    if request.param in CONVERTERS:
        yield CONVERTERS[request.param]
    else:
        with gpu(backend := GPU_LIBRARIES[request.param]):
            yield lambda x: to_gpu(x, backend)


@pytest.fixture
def force_route():
    """Called with a route's name, it sends the rest of the test down that route where it can."""
    with contextlib.ExitStack() as stack:
        yield lambda name: stack.enter_context(routes.forced(name))
