"""Timing, memory and reporting, shared by the benchmarks."""

import contextlib
import ctypes
import json
import os
import pathlib
import platform
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import threadpoolctl

import gpudca


def paper_instance(size: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    A, b, _ = gpudca.make_sparse_recovery(720 * size, 2560 * size, 80 * size, seed=seed)
    return A, b


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def median_seconds(work: Callable[[], Any], repeats: int = 5) -> float:
    return statistics.median(timed(work)[0] for _ in range(repeats))


def pass_seconds(A: np.ndarray) -> float:
    """One pass over A: half the time of NumPy's two products."""
    x = np.ones(A.shape[1])
    seconds = median_seconds(lambda: A.T @ (A @ x), 7) / 2
    time.sleep(0.2)  # let BLAS's threads stop spinning
    return seconds


def resident_bytes(field: str = "VmRSS") -> float:
    """This process's memory, from Linux's accounts; NaN elsewhere."""
    with contextlib.suppress(OSError):
        for line in pathlib.Path("/proc/self/status").read_text().splitlines():
            if line.startswith(field):
                return 1024.0 * int(line.split()[1])
    return float("nan")


@contextlib.contextmanager
def peak_memory() -> Iterator[dict[str, float]]:
    """Afterwards, "extra" is how far resident memory rose above its level at the start."""
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
        pathlib.Path("/proc/self/clear_refs").write_text("5")
    before, found = resident_bytes(), {}
    yield found
    found["extra"] = resident_bytes("VmHWM") - before


def hardware() -> str:
    name = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, StopIteration):
        lines = pathlib.Path("/proc/cpuinfo").read_text().splitlines()
        name = next(line for line in lines if "model name" in line).partition(":")[2].strip()
    kernels = {
        info.get("architecture") or "unknown"
        for info in threadpoolctl.threadpool_info()
        if info["user_api"] == "blas"
    }
    versions = f"NumPy {np.__version__}, gpudca {gpudca.__version__}"
    return f"{name}, {os.cpu_count()} cores, {'/'.join(sorted(kernels))} BLAS kernels, {versions}"


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """A Markdown table."""
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    for row in cells:
        print("| " + " | ".join(map(str.ljust, row, widths)) + " |")
    print(flush=True)


def write_json(path: pathlib.Path, content: object) -> None:
    """Replace the file in one step, so that an interrupted run leaves the last whole one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    partial.write_text(json.dumps(content, indent=1) + "\n")
    partial.replace(path)
