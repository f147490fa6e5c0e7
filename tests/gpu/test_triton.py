import os
import pathlib
import subprocess
import sys

import pytest
import torch
from contract import assert_solves_match, assert_steps_match, use_gpu_kernels_on_the_cpu
from reference import NAMES, make_penalty, small_problem
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import gpudca
from gpudca._arrays.place import Place
from gpudca._kernels import select
from gpudca._kernels.gpu import family, layout
from gpudca._kernels.verify import verify
from gpudca._problem.build import Data

triton_kernels = pytest.importorskip("gpudca._kernels.gpu.triton_kernels")
interpreted = pytest.mark.skipif(torch.cuda.is_available(), reason="the real GPU is tested instead")
CPU = Place("torch", "cpu")


def test_it_compiles_for_sm_80_and_sm_90(tmp_path):
    environment = {k: v for k, v in os.environ.items() if k != "TRITON_INTERPRET"}
    done = subprocess.run(
        [sys.executable, pathlib.Path(__file__).with_name("compile_triton.py")],
        env=environment | {"TRITON_CACHE_DIR": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert len(done.stdout.splitlines()) == 30, done.stderr


@interpreted
@pytest.mark.parametrize("name", NAMES)
def test_steps(name, monkeypatch):
    monkeypatch.setattr(layout, "MAX_BLOCKS", 2)  # so that 1100 entries make the blocks stride
    assert_steps_match(CPU, name, (515, 1100), "float64", full=False)
    assert_steps_match(CPU, name, (5, 129), "float32", full=True)
    assert_steps_match(CPU, name, (1, 1), "float64", full=True, steps=[1e8])


@interpreted
@pytest.mark.parametrize(
    "case",
    [
        *((name, ("pdcae", "gist")[k % 2]) for k, name in enumerate(NAMES)),
        ("trimmed", "pdcae"),
        ("l1-l2", "auto"),
        ("mcp", "pdca", "squared", "float32"),
        ("log", "pdcae", "huber"),
        ("scad", "gist", "poisson"),
    ],
    ids="-".join,
)
def test_whole_solves(case, monkeypatch):
    use_gpu_kernels_on_the_cpu(monkeypatch)
    assert_solves_match(torch.tensor, *case)


@interpreted
def test_the_default_method_on_packed_float32_working_sets(monkeypatch):
    use_gpu_kernels_on_the_cpu(monkeypatch)
    monkeypatch.setattr(
        "gpudca._solvers.auto.costs.Costs.second_order", lambda *given: float("inf")
    )
    A, b = small_problem(60, 90)
    fused, portable = (
        gpudca.solve(torch.tensor(A), b, gpudca.LogSum(0.2), kernels=k)
        for k in ("fused", "portable")
    )
    assert fused.objective == pytest.approx(portable.objective, rel=1e-7)


class Work(TorchDispatchMode):
    """Counts what would be launches on a GPU, and every read by the host with its size."""

    def __init__(self, monkeypatch):
        super().__init__()
        self.launches, self.reads, self.paused = 0, [], False
        launch, upload, work = (
            triton_kernels.TritonLauncher.__call__,
            family.GpuSteps._scalars,
            self,
        )

        def once(function):
            def counted(*given):
                self.launches, self.paused = self.launches + 1, True
                result = function(*given)
                self.paused = False
                return result

            return counted

        class Reads(TorchFunctionMode):
            def __torch_function__(self, function, types, given=(), keywords=None):
                reading = function.__name__ in (
                    "tolist",
                    "numpy",
                    "item",
                    "__float__",
                    "__int__",
                    "__bool__",
                )
                if reading and not work.paused:
                    work.reads.append(given[0].numel())
                return function(*given, **(keywords or {}))

        self.reading = Reads()
        monkeypatch.setattr(triton_kernels.TritonLauncher, "__call__", once(launch))
        monkeypatch.setattr(family.GpuSteps, "_scalars", once(upload))

    def __torch_dispatch__(self, function, types, given=(), keywords=None):
        self.launches += not (self.paused or function.is_view or "empty" in function.__name__)
        return function(*given, **(keywords or {}))


def per_iteration(monkeypatch, p, **keywords):
    use_gpu_kernels_on_the_cpu(monkeypatch)
    A, b = map(torch.tensor, small_problem(150, 200, keywords.get("loss", "squared")))
    work, marks = Work(monkeypatch), []
    with work, work.reading, pytest.warns(gpudca.ConvergenceWarning):
        gpudca.solve(
            *(A, b, p),
            **{"lipschitz": 6, "max_iter": 6, "tol": 0} | keywords,
            callback=lambda state: marks.append((work.launches, len(work.reads))),
        )
    assert max(work.reads) <= 10  # nothing of size m or n
    return [(last - first) / 5 for first, last in zip(marks[0], marks[-1], strict=True)]


@interpreted
@pytest.mark.parametrize("name", NAMES)
def test_a_fused_iteration_takes_at_most_8_launches_and_one_read(name, monkeypatch):
    p = make_penalty(name, 0.01, weights=[1.5] * 200, positive=True)
    keywords = {"method": "pdcae", "sample_weight": [0.5] * 150, "ridge": 0.1}
    assert per_iteration(monkeypatch, p, **keywords) == [{"l1-l2": 7, "trimmed": 8}.get(name, 6), 1]


@interpreted
@pytest.mark.parametrize(
    ("keywords", "launches", "reads"),
    [
        ({"method": "pdcae", "kernels": "portable"}, 45, 1),
        ({"method": "pdca", "kernels": "portable"}, 45, 1),
        ({"method": "gist", "kernels": "portable"}, 90, 2),
        ({"method": "gist"}, 12, 2),
        ({"method": "pdcae", "loss": "logistic", "fit_intercept": True}, 80, 1),
        ({"method": "auto"}, 700, 70),  # whole rounds on a working set
    ],
)
def test_other_iterations_are_capped(keywords, launches, reads, monkeypatch):
    found = per_iteration(monkeypatch, gpudca.MCP(0.01), **keywords)
    assert found[0] <= launches
    assert found[1] <= reads


@interpreted
class TestFirstUse:
    @pytest.fixture(autouse=True)
    def pretend_that_the_cpu_is_a_gpu(self, monkeypatch):
        class Pretend(Place):
            is_cuda = True

            def put(self, x, dtype=None):
                return CPU.put(x, dtype)

        monkeypatch.setattr(
            select, "verify", lambda kernels, place, dtype: verify(kernels, CPU, dtype)
        )
        select._load.cache_clear()
        data = Data.of(*small_problem(), None, None, False, 0.0)
        self.choose = lambda how: select.choose_kernels(
            how, data, gpudca.L1(1), Pretend("torch"), "float64", 1
        )
        yield
        select._load.cache_clear()

    def test_sound_kernels_are_checked_once(self, monkeypatch):
        kernels = self.choose("auto")
        monkeypatch.setattr(triton_kernels, "KERNELS", {})
        assert self.choose("fused") is kernels
        assert kernels.name == "fused"

    @pytest.mark.parametrize("fault", ["disagree with NumPy", "no ptxas"])
    def test_faulty_kernels_warn_or_raise(self, fault, monkeypatch):
        launch = triton_kernels.TritonLauncher.__call__

        def faulty(launcher, kernel, types, blocks, scalars, *rest):
            if fault == "no ptxas":
                raise OSError(fault)
            launch(launcher, kernel, types, blocks, scalars.float().double(), *rest)

        monkeypatch.setattr(triton_kernels.TritonLauncher, "__call__", faulty)
        with pytest.warns(RuntimeWarning, match=f"{fault}.*portable"):
            assert self.choose("auto").name == "portable"
        with pytest.raises(gpudca.DeviceError, match=fault):
            self.choose("fused")
