"""Finding a GPU, and saying why there is none."""

import importlib.machinery
import json
import os
import pathlib
import re
import subprocess
import sys
import warnings
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
from optional import optional
from reference import small_problem

import gpudca
from emulated.devices import emulation
from gpudca._arrays import gpus
from gpudca._cli import main
from gpudca._kernels.cuda.launcher import Launcher
from gpudca._running.setup import placement

torch = optional("torch")

A, b = small_problem()
MCP = gpudca.MCP(0.1)


def doctor(capsys):
    return main(["doctor", "--json"]), json.loads(capsys.readouterr().out)


@pytest.mark.skipif(not importlib.machinery.PathFinder.find_spec("cupy"), reason="it needs CuPy")
def test_our_calls_and_the_stand_in_fit_the_real_cupy():
    script = pathlib.Path(__file__).with_name("real_cupy.py")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True)
    assert (done.returncode, len(done.stdout.split())) == (0, 4), done.stderr


def test_doctor_checks_the_gpu(backend, capsys):
    code, report = doctor(capsys)
    on_gpu = [check for check in report["checks"] if check["device"] == "cuda:0"]
    assert (code, backend in {check["backend"] for check in on_gpu}) == (0, True)
    assert all(check["portable"] == check["fused"] == "ok" for check in on_gpu)


def kinds_of_work(ledger):
    """Kernels by name and by the type of the matrix, and whether any upload was pinned."""
    names = {name.partition(",")[0] for name in ledger.calls}
    return names | {is_pinned for is_pinned, size in ledger.uploads.items() if size}


def test_doctor_runs_all_that_a_large_solve_does(ledger, capsys):
    used = set()
    for shape, order, dtype in ((720, 2560), "C", "f8"), ((17000, 700), "F", "f4"):
        X, y, _ = gpudca.make_sparse_recovery(*shape, 600 if order == "F" else 80)
        gpudca.solve(np.asarray(X, dtype, order), y, gpudca.L1MinusL2(1e-3), device="cuda")
        used |= kinds_of_work(ledger)
    assert {"sweep<short", "long_sweep<short", True} <= used
    ledger.reset()
    assert (doctor(capsys)[0], used - kinds_of_work(ledger)) == (0, set())


@pytest.mark.parametrize(
    ("kernel", "stage"),
    [("long_sweep<short", "the 16-bit kernels"), ("copy_columns<float, double", "a large solve")],
)
def test_doctor_names_the_stage_that_fails(kernel, stage, ledger, monkeypatch, capsys):
    launch = Launcher.__call__

    def faulty(launcher, source, name, *others, **more):
        if name.startswith(kernel):
            raise RuntimeError("cudaErrorLaunchFailure")
        launch(launcher, source, name, *others, **more)

    monkeypatch.setattr(Launcher, "__call__", faulty)
    code, report = doctor(capsys)
    assert code == 1
    assert re.fullmatch(f"FAILED: in {stage}, float..: cudaErr.*", report["checks"][-1]["fused"])


def test_doctor_lists_only_libraries_that_are_used(capsys):
    main(["doctor"])
    text = capsys.readouterr().out
    assert (re.findall("numba|triton", text), "python-calamine " in text) == ([], True)


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (
            '1 error\nx.h(9): catastrophic error: cannot open source file "cuda_fp16.h"',
            "headers.*ctk",
        ),
        ("CUDA_ERROR_UNSUPPORTED_PTX_VERSION", "cannot use the driver.*update"),
        ("cudaErrorDevicesUnavailable: busy", "fails on the Emulated A100.*Unavailable"),
        ("CUBLAS_STATUS_ALLOC_FAILED", "Out of memory.*nvidia-smi"),
    ],
)
@pytest.mark.usefixtures("gpu_is_modelled_faster")
def test_a_fault_at_the_start_is_named_and_not_remembered(error, words, ledger, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(gpus, "_try_cupy", mock.Mock(side_effect=RuntimeError(error)))
        with pytest.raises(gpudca.DeviceError, match=words) as caught:
            gpudca.solve(A, b, MCP, device="cuda", backend="cupy")
        assert "Turing" not in str(caught.value)
        assert isinstance(caught.value, MemoryError) == ("ALLOC" in error)
        assert gpudca.solve(A, b, MCP, device="auto").device == "cpu"
    assert gpudca.solve(A, b, MCP, device="cuda").device == "cuda:0"


def test_a_driver_that_is_too_old_is_named(ledger, capsys):
    ledger.driver_version = 12040
    with pytest.raises(gpudca.DeviceError, match=r"for CUDA 12.4.*InsufficientDriver.*update"):
        gpudca.solve(A, b, MCP, device="cuda")
    assert doctor(capsys)[0] == 1


def test_torchs_warning_of_an_old_driver_is_named(ledger, monkeypatch):
    def is_available():
        warnings.warn("CUDA initialization: The NVIDIA driver is too old", stacklevel=1)
        return False

    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_available", is_available)
    with pytest.raises(gpudca.DeviceError, match=r"driver is too old.*update"):
        gpudca.solve(A, b, MCP, device="cuda", backend="torch")


@pytest.mark.skipif(os.name != "posix", reason="the stand-in for nvidia-smi is a shell script")
def test_the_drivers_version_is_queried_and_not_read_from_the_banner(tmp_path, monkeypatch):
    from gpudca._cli.doctor import _driver

    answers = '[ "$1" = --query-gpu=driver_version ] && echo 610.43.02 || echo "KMD Version: 610"'
    (program := tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\n{answers}\n")
    program.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert _driver() == "610.43.02"


@pytest.fixture
def gpu_is_modelled_faster(monkeypatch):
    monkeypatch.setattr(placement, "modelled_seconds", lambda *given: (2.0, 1.0))


@pytest.mark.usefixtures("gpu_is_modelled_faster")
@pytest.mark.parametrize("library", ["cublas", "cusparse"])
def test_a_cuda_library_that_is_missing(library, ledger, capsys):
    ledger.missing_libraries = {library}
    X = scipy.sparse.csr_array(A)
    with pytest.raises(gpudca.DeviceError, match=f"lib{library}.*ctk"):
        gpudca.solve(X, b, MCP, device="cuda")
    assert gpudca.solve(X, b, MCP, device="auto").device == "cpu"
    assert gpudca.solve(A, b, MCP, device="auto").device == (
        "cpu" if library == "cublas" else "cuda:0"
    )
    code, report = doctor(capsys)
    assert (code, library in report["checks"][-1]["fused"]) == (1, True)


@pytest.mark.usefixtures("gpu_is_modelled_faster")
@pytest.mark.parametrize("library", ["cupy", "torch"])
def test_a_card_that_the_library_has_no_code_for(library):
    with emulation(library) as ledger:
        ledger.is_too_old = True
        with pytest.raises(gpudca.DeviceError, match=r'cannot run on the Emulated.*"cuda12" extra'):
            gpudca.solve(A, b, MCP, device="cuda")
        assert gpudca.solve(A, b, MCP, device="auto").device == "cpu"


def test_auto_keeps_a_small_problem_on_the_cpu_and_device_data_where_they_are(backend, put_on_gpu):
    assert gpudca.solve(A, b, MCP, device="auto").device == "cpu"
    assert gpudca.solve(put_on_gpu(A), b, MCP, device="auto").device == "cuda:0"


@pytest.mark.parametrize("cores", [2, 64])
def test_the_model_takes_a_gpu_for_large_work(cores, monkeypatch):
    monkeypatch.setattr(placement, "usable_cores", lambda: cores)
    on_cpu, on_gpu = placement.modelled_seconds(8 * 7200 * 25600, 1, started=True)
    assert on_gpu < on_cpu
    on_cpu, on_gpu = placement.modelled_seconds(8 * 500 * 3000, 50, started=False)
    assert on_cpu < on_gpu
    on_cpu, on_gpu = placement.modelled_seconds(8 * 7200 * 15000, 1, started=False)
    assert on_cpu < on_gpu  # a first call compiles


@pytest.mark.usefixtures("gpu_is_modelled_faster")
def test_auto_leaves_an_operator_where_it_is(ledger):
    operator = scipy.sparse.linalg.aslinearoperator(A)
    assert gpudca.solve(operator, b, MCP, device="auto").device == "cpu"
