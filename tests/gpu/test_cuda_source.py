import re
import shutil
import sys

import numpy as np
import pytest
from contract import assert_solves_match, assert_steps_match, use_gpu_kernels_on_the_cpu
from emulation import INSTANCES, Emulator
from reference import NAMES

from gpudca._arrays.place import Place
from gpudca._kernels import table
from gpudca._kernels.gpu import cuda, layout
from gpudca._kernels.gpu.family import gpu_kernels
from gpudca._kernels.verify import verify

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the tools are Linux's")
needs_compiler = pytest.mark.skipif(not shutil.which("g++"), reason="g++ is not installed")


@pytest.mark.parametrize("architecture", [75, 80, 86, 89, 90])
def test_nvrtc_compiles_it_without_spills(architecture):
    from cuda.bindings import nvrtc

    program = nvrtc.nvrtcCreateProgram(cuda.source().encode("ascii"), b"kernels.cu", 0, [], [])[1]
    for name in INSTANCES:
        nvrtc.nvrtcAddNameExpression(program, name.encode())
    options = [*cuda.OPTIONS, f"-arch=sm_{architecture}", "--ptxas-options=-v"]
    (status,) = nvrtc.nvrtcCompileProgram(program, len(options), [o.encode() for o in options])
    log = b" " * nvrtc.nvrtcGetProgramLogSize(program)[1]
    nvrtc.nvrtcGetProgramLog(program, log)
    assert status == nvrtc.nvrtcResult.NVRTC_SUCCESS, log.decode()
    assert "warning" not in log.decode()
    spills = re.findall(r"(\d+) bytes spill stores, (\d+) bytes spill loads", log.decode())
    assert len(spills) >= len(INSTANCES)
    assert set(spills) == {("0", "0")}


def test_the_c_constants_are_pythons():
    def enum(name):
        return re.search(rf"enum {name} {{ (.*?) }}", cuda.source())[1].split(", ")

    for name, module in (("Scalar", layout), ("Mode", layout), ("Row", table)):
        assert [getattr(module, key) for key in enum(name)] == list(range(len(enum(name))))
    assert enum("Slot")[1:] == [
        f"{k} = {getattr(layout, k)}" for k in ("GAP", "BEND", "MISFIT", "NORM")
    ]
    assert f"THREADS = {cuda.CudaLauncher.block_size}, SLOTS = {layout.SLOTS}" in cuda.source()


@pytest.fixture(scope="module", params=["address,undefined", "thread"])
def emulator(request, tmp_path_factory):
    running = Emulator(tmp_path_factory.mktemp("emulator"), request.param)
    yield running
    assert running.close() == ""


@pytest.fixture
def emulated(emulator, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", emulator.cupy)
    monkeypatch.setattr(layout, "MAX_BLOCKS", 2)  # so that 300 entries make the blocks stride


@needs_compiler
@pytest.mark.xdist_group("emulator")
@pytest.mark.usefixtures("emulated")
class TestOnTheCpu:
    @pytest.mark.parametrize("name", NAMES)
    def test_steps(self, name):
        assert_steps_match(Place(), name, (131, 300), "float64", full=False, steps=[5.0])
        assert_steps_match(Place(), name, (5, 129), "float32", full=True, steps=[0.3])
        assert_steps_match(Place(), name, (1, 1), "float64", full=True, steps=[1e8])

    def test_a_whole_solve(self, monkeypatch):
        use_gpu_kernels_on_the_cpu(monkeypatch)
        assert_solves_match(np.array, "l1-l2", "gist")

    @pytest.mark.parametrize("emulator", ["address,undefined"], indirect=True)
    def test_the_check_on_first_use(self):
        verify(gpu_kernels(Place()), Place(), "float32")


@needs_compiler
@pytest.mark.parametrize(
    ("sanitizer", "good", "bad", "report"),
    [
        ("thread", "__syncthreads();", "", "data race"),
        ("address", "j < n;", "j <= n;", "heap-buffer-overflow"),
    ],
)
def test_the_sanitizers_catch_a_planted_fault(sanitizer, good, bad, report, tmp_path, monkeypatch):
    faulty = Emulator(tmp_path, sanitizer, cuda.source().replace(good, bad))
    monkeypatch.setitem(sys.modules, "cupy", faulty.cupy)
    with pytest.raises(AssertionError, match=report):
        assert_steps_match(Place(), "mcp", (100, 100), "float64", full=False)
    faulty.close()
