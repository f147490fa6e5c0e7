"""`gpudca doctor`."""

import argparse
import functools
import importlib.metadata
import platform
import shutil
import subprocess
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .. import __version__
from .._api import make_sparse_recovery, solve
from .._arrays import Place, gpus, memory, to_numpy, upload, working_on
from .._errors import DeviceError
from .._penalties import L1MinusL2, LogSum
from .._running.setup.placement import fused_kernels
from .._running.setup.self_test import require_same, verify
from .._solvers.base import Kernels
from . import messages

HELP = """Show the libraries and devices found, and check their kernels against NumPy.

On a GPU it also runs the uploads, the 16-bit kernels and a whole large solve.

Having no GPU is a finding, not a failure: the exit code is 1 only if a check fails,
or if a library cannot use the driver that is there."""

_CLI_EXTRA = ("matplotlib", "python-calamine", "xlrd", "pyarrow", "h5py")
_LIBRARIES = (
    "numpy",
    "scipy",
    "llvmlite",
    "numba",
    "scikit-learn",
    "torch",
    "cuda-bindings",
    "triton",
    "cupy",
    "pandas",
    *_CLI_EXTRA,
    "openpyxl",
)
#: These are no longer used, and remain only as keys of the JSON.
_UNUSED = ("numba", "triton", "openpyxl")
#: Too large for the host's solver and for one pinned buffer: rows, columns and nonzeros.
_LARGE = (400, 5400, 60)
#: Two solves at the default tolerance end this close in their objectives.
_AGREEMENT = 1e-3


def _version(name: str) -> str | None:
    for package in (name, f"{name}-cuda13x", f"{name}-cuda12x") if name == "cupy" else (name,):
        try:
            return importlib.metadata.version(package)
        except importlib.metadata.PackageNotFoundError:
            continue
    return None


def _driver() -> str | None:
    if not (program := shutil.which("nvidia-smi")):
        return None
    command = [program, "--query-gpu=driver_version", "--format=csv,noheader"]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=20)
    except (OSError, subprocess.TimeoutExpired):
        return None
    return done.stdout.split()[0] if done.returncode == 0 and done.stdout.strip() else None


def _places() -> Iterator[tuple[Place, str]]:
    yield Place(), platform.machine()
    if gpus.installed("torch"):
        yield Place("torch", "cpu"), platform.machine()
    for backend in gpus.INSTALL:
        for index, name in enumerate(gpus.find(backend).names):
            yield Place(backend, f"cuda:{index}"), name


def _steps(place: Place, dtype: str, kind: str) -> None:
    kernels = fused_kernels(place, dtype) if kind == "fused" else Kernels()
    with kernels.active():
        verify(kernels, place, dtype)


def _upload(place: Place, dtype: str) -> None:
    """Of three pieces, so that a pinned buffer is used again."""
    sent = np.arange(3 * upload.PIECE_BYTES // np.dtype(dtype).itemsize, dtype=dtype)
    if not np.array_equal(to_numpy(place.put(sent)), sent):
        raise DeviceError("the array came back changed")


def _16_bits(place: Place, dtype: str) -> None:
    from .._kernels.cuda import probe

    require_same(probe.pairs_in_16_bits(place, dtype), "the products and a step", "float32")


def _large_solve(place: Place, dtype: str) -> None:
    A, b, _ = make_sparse_recovery(*_LARGE)
    # Between them, the two precisions take both layouts and both kinds of penalty.
    order, kind = ("C", LogSum) if dtype == "float64" else ("F", L1MinusL2)
    problem = np.asarray(A, dtype, order=order), b, kind(5e-3)  # type: ignore[call-overload]
    found = solve(*problem, device=place.device, backend=place.backend, kernels="fused")
    expected = solve(*problem, kernels="portable").objective
    if not (found.converged and abs(found.objective / expected - 1) < _AGREEMENT):
        raise DeviceError(f"it gave {found}, and the CPU's objective is {expected:.6g}")


def _stages(place: Place, kind: str) -> dict[str, Callable[[Place, str], None]]:
    steps = {"products and steps": functools.partial(_steps, kind=kind)}
    if not place.is_cuda:
        return {**steps}
    if kind == "portable":
        return {"the pinned upload": _upload, **steps}
    return {**steps, "the 16-bit kernels": _16_bits, "a large solve": _large_solve}


def _check(place: Place, name: str) -> dict[str, Any]:
    found: dict[str, Any] = {"backend": place.backend, "device": place.device, "name": name}
    for kind in ("portable", "fused"):
        stage = "the start"
        try:
            if place.is_cuda and (missing := gpus.fault(place.backend, place.index, True)):
                raise DeviceError(missing)
            for title, run in _stages(place, kind).items():
                for dtype in ("float64", "float32"):
                    stage = f"{title}, {dtype}"
                    with working_on(place):
                        run(place, dtype)
                        found["free_bytes"] = memory.free_bytes(place)
            found[kind] = "ok"
        except Exception as error:  # whatever went wrong is the finding
            cause = " ".join(str(error).split()) or type(error).__name__
            found[kind] = f"FAILED: in {stage}: {cause}"
    return found


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It has none of its own."""


def run(options: argparse.Namespace) -> int:
    libraries = {name: _version(name) for name in _LIBRARIES}
    checks = [_check(place, name) for place, name in _places()]
    advice = [problem for backend in gpus.INSTALL if (problem := gpus.find(backend).problem)]
    if absent := " ".join(name for name in _CLI_EXTRA if not libraries[name]):
        advice.append(f'plots and some file formats need the "cli" extra (pip install {absent})')
    driver = _driver()
    if options.json:
        versions = {"gpudca": __version__, "python": platform.python_version(), **libraries}
        messages.print_json(
            {"libraries": versions, "driver": driver, "checks": checks, "advice": advice}
        )
    else:
        print(f"gpudca {__version__} on Python {platform.python_version()}\n\nLibraries")
        for name, version in libraries.items():
            if name not in _UNUSED:
                print(f"  {name:<16} {version or 'not installed'}")
        print(
            f"\nNVIDIA driver: {driver or 'not found'}\n\nKernels against NumPy, in both precisions"
        )
        for check in checks:
            free = (
                f", {memory.size_text(check['free_bytes'])} free" if check.get("free_bytes") else ""
            )
            where = f"{check['backend']} on {check['device']} ({check['name']}{free})"
            print(f"  {where}: portable {check['portable']}, fused {check['fused']}")
        if all(check["device"] == "cpu" for check in checks):
            print("\nNo usable GPU: device='cuda' will be refused, and the CPU works as usual.")
        print(*(f"  - {line}" for line in advice), sep="\n")
    passed = all(check[kind] == "ok" for check in checks for kind in ("portable", "fused"))
    broken = any(gpus.find(backend).broken for backend in gpus.INSTALL)
    return 0 if passed and not broken else messages.FAULT
