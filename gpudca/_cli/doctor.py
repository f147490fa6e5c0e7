"""`gpudca doctor`."""

import argparse
import importlib.metadata
import platform
import shutil
import subprocess
from collections.abc import Iterator
from typing import Any

from .. import __version__
from .._arrays import Place, gpus, memory, working_on
from .._errors import DeviceError
from .._running.setup.placement import fused_kernels
from .._running.setup.self_test import verify
from .._solvers.base import Kernels
from . import messages

HELP = """Show the libraries and devices found, and check their kernels against NumPy.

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
    "openpyxl",  # it is a key of the JSON
)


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


def _check(place: Place, name: str) -> dict[str, Any]:
    found: dict[str, Any] = {"backend": place.backend, "device": place.device, "name": name}
    for kind in ("portable", "fused"):
        try:
            if place.is_cuda and (missing := gpus.fault(place.backend, place.index, True)):
                raise DeviceError(missing)
            for dtype in ("float64", "float32"):
                with working_on(place):
                    kernels = fused_kernels(place, dtype) if kind == "fused" else Kernels()
                    with kernels.active():
                        verify(kernels, place, dtype)
                    found["free_bytes"] = memory.free_bytes(place)
            found[kind] = "ok"
        except Exception as error:  # whatever went wrong is the finding
            found[kind] = f"FAILED: {' '.join(str(error).split())}"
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
            print(f"  {name:<14}{version or 'not installed'}")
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
