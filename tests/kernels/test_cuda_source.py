"""The CUDA source under NVIDIA's compiler, and under the sanitizers."""

import contextlib
import pathlib
import re
import sys
from unittest import mock

import numpy as np
import pytest
from reference import make_penalty, small_problem
from test_cuda_products import assert_products_match
from test_cuda_solves import assert_same_iterates

import gpudca
from emulated.sanitized import Sanitizer
from gpudca._kernels.cuda import products, source
from gpudca._running.driving import routes
from gpudca._solvers.auto import multistart

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="the tools are Linux's"),
    pytest.mark.filterwarnings("ignore:.*The solve did not converge"),
]
FILES = [file.name for file in pathlib.Path(source.__file__).parent.glob("*.cu")]
KERNELS = {
    name for file in FILES for name in re.findall(r"__global__.*?\) (\w+)\(", source._read(file))
}


def test_a_gpu_that_is_newer_than_nvrtc_gets_ptx():
    from gpudca._kernels.cuda import nvidia

    _, image, _ = nvidia.compile_kernels(source.assemble("products.cu"), ["add_parts<float>"], 990)
    assert b".target sm_1" in image


def test_a_sweep_issues_its_loads_back_to_back():
    from gpudca._kernels.cuda import nvidia

    text = source.assemble("iteration.cu", "sweep.cu")
    ptx = nvidia.compile_kernels(text, ["sweep<short, float, 4, 2>"], 990)[1].decode()
    between_branches = re.split(r"\bbra\b", ptx)
    assert max(part.count("ld.global.cg.v4") for part in between_branches) == 8


def run_products(shape, order):
    assert_products_match("cupy", shape, order, "float64")


def run_steps(shape, order):
    (A, b), p = small_problem(*shape, "huber"), make_penalty("trimmed", 0.05)
    A, model = np.asarray(A, order=order), {"loss": "huber", "fit_intercept": True, "lipschitz": 9}
    assert_same_iterates("cupy", A, b, p, count=2, method="pdcae", **model)
    assert_same_iterates("cupy", A, b, gpudca.L1(0.05), count=1, method="gist", **model)


def run_rounds():
    """A tall matrix, and groups of which the working set cuts one."""
    with mock.patch.object(products, "SWEEP_THREADS", 32):
        A, b = small_problem(520, 9)
        assert_same_iterates(
            "cupy", np.asfortranarray(A), b, gpudca.L1(0.05), count=1, method="pdcae"
        )
    penalty = gpudca.L1MinusL2(0.01, groups=np.arange(40) % 7)
    with (
        routes.forced("working-set-pdcae"),
        mock.patch.object(multistart, "is_coherent", return_value=False),
    ):
        gpudca.solve(*small_problem(10, 40), penalty, device="cuda", max_iter=2)


def run_rows():
    A, b = small_problem(10, 270)
    with (
        routes.forced("lockstep"),
        mock.patch.object(multistart, "is_coherent", return_value=False),
    ):
        targets, penalty = np.c_[b, -b / 2], gpudca.L1MinusL2(0.01)
        gpudca.solve_many(A, targets, penalty, fit_intercept=True, device="cuda", max_iter=2)


@pytest.fixture
def checked_already(ledger):
    """The check on first use would take long under a sanitizer."""
    gpudca.solve(*small_problem(), gpudca.L1(9), device="cuda")
    return ledger


@pytest.mark.parametrize("kind", ["address,undefined", "thread"])
def test_every_kernel_is_clean_under_the_sanitizers(kind, checked_already):
    checked_already.sanitizer = sanitizer = Sanitizer(kind)
    with contextlib.closing(sanitizer):
        for shape, order in [((1, 1), "F"), ((66, 37), "F"), ((35, 66), "C")]:
            run_products(shape, order)
        for shape, order in [((1, 1), "F"), ((66, 19), "F"), ((5, 259), "C")]:
            run_steps(shape, order)
        run_rounds()
        run_rows()
    assert sanitizer.kernels_run == KERNELS


@pytest.mark.parametrize(
    ("kind", "good", "bad", "report"),
    [
        (
            "thread",
            "if (BY_COLUMN) return;\n    __syncthreads();",
            "if (BY_COLUMN) return;",
            "race",
        ),
        ("address", "top + row < bottom", "top + row <= bottom", "heap-buffer-overflow"),
    ],
)
def test_the_sanitizers_catch_a_planted_fault(kind, good, bad, report, ledger):
    from gpudca._arrays.place import HOST, Place
    from gpudca._kernels.cuda.dense import DeviceDense
    from gpudca._kernels.cuda.launcher import launcher_for

    place = Place("cupy", "cuda:0")
    operator = DeviceDense(launcher_for(place), place.put(np.ones((5, 7))), HOST)
    ledger.sanitizer = Sanitizer(kind, lambda text: text.replace(good, bad))
    with contextlib.closing(ledger.sanitizer), pytest.raises(AssertionError, match=report):
        operator.gram(operator, None)
