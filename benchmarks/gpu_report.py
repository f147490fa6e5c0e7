"""Checks a machine with a GPU, and writes one report as it goes.

It runs `gpudca doctor`, the CPU-versus-GPU benchmark and the tests marked `gpu`. It then times the
cases of device_counts.py beside their modelled times. The exit code is 1 if any part fails, or if
no GPU was used.
"""

import argparse
import contextlib
import functools
import json
import math
import os
import pathlib
import re
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable

import cpu_vs_gpu
from parts import ROOT
from parts.common import hardware, median_seconds, print_table
from parts.device_cases import CALLS

from gpudca._arrays import Place

#: `--quick` stops its last part after this long, which leaves it time to end within five minutes.
_QUICK_SECONDS, _SECONDS_TO_END = 270, 15
#: The tests of the kernels tell the most, so they go first.
_FIRST_TESTS = ("test_cuda_products.py", "test_cuda_solves.py", "test_cuda_models.py")


def _is_emulated() -> bool:
    """As under `python -m emulated`. The other processes are then run in the same way."""
    return "emulated" in sys.modules and sys.modules["emulated"].DEVICE.seen_by_cupy


def _environment() -> dict[str, str]:
    folders = filter(None, (os.environ.get("PYTHONPATH"), str(ROOT)))
    own = {"PYTHONPATH": os.pathsep.join(folders), "PYTHONUNBUFFERED": "1", "PYTHONUTF8": "1"}
    return os.environ | own | ({} if _is_emulated() else {"GPUDCA_REQUIRE_GPU": "1"})


def _python(deadline: float, *arguments: object) -> tuple[int | None, str]:
    """Prints a program's output as it comes. Returns its exit code, or None if time ran out."""
    if (seconds := deadline - time.monotonic()) <= 0:
        print("No time was left.")
        return None, ""
    command, lines = [sys.executable, *map(str, arguments)], []
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "encoding": "utf-8"}
    with subprocess.Popen(command, env=_environment(), errors="replace", **pipes) as process:
        interrupt = signal.SIGINT if os.name == "posix" else signal.SIGTERM
        timers = [
            threading.Timer(seconds, process.send_signal, [interrupt]),
            threading.Timer(seconds + _SECONDS_TO_END, process.kill),
        ]
        for timer in timers if math.isfinite(seconds) else ():
            timer.start()
        try:
            for line in process.stdout:
                print(line, end="", flush=True)
                lines.append(line)
        finally:
            for timer in timers:
                timer.cancel()
    if process.returncode and time.monotonic() >= deadline:
        print("It was stopped at the time limit.")
        return None, "".join(lines)
    return process.returncode, "".join(lines)


def _program(deadline: float, *arguments: object) -> bool:
    """Each has a process of its own, as a crash of CUDA spoils all that follows it."""
    return _python(deadline, *(["-m", "emulated"] if _is_emulated() else []), *arguments)[0] == 0


def _tests(deadline: float, selection: str) -> bool:
    """At the time limit, those that have run must have passed."""
    files = sorted(ROOT.glob("tests/*/test_*.py"), key=lambda path: path.name not in _FIRST_TESTS)
    options = ["-q", "-m", "gpu", "-k", selection, "-p", "no:cacheprovider", "--tb=short", "-rfEs"]
    code, output = _python(deadline, "-m", "pytest", *options, *files)
    counts = re.findall(r"\d+ (passed|failed|error)", output.strip().rpartition("\n")[2])
    return code in (0, None) and counts == ["passed"]


def _modelled(name: str) -> dict[str, float]:
    """The emulated device stands in for CuPy, so it needs a process of its own."""
    if sys.platform != "linux" or not shutil.which("g++"):
        return {}
    command = [sys.executable, ROOT / "benchmarks/device_counts.py", "--json", "--cases", name]
    return json.loads(subprocess.check_output(command))[0]


def _measured_and_modelled(places: list[Place], names: list[str]) -> bool:
    rows, worst = [], 0.0
    for name in names:
        call, model = CALLS[name](), _modelled(name)
        A = call.A.copy("C") if hasattr(call.A, "flags") else call.A
        call.run(A)
        on_cpu = median_seconds(functools.partial(call.run, A), 3)
        for place in places:
            run = functools.partial(call.run, A, device=place.device, backend=place.backend)
            stationarity = call.check(run())[1]  # this also compiles
            seconds, worst = median_seconds(run), max(stationarity, worst)
            times = (seconds, model.get("end_to_end_seconds", math.nan), on_cpu)
            rate = model.get("bytes", math.nan) / seconds / 1e9
            row = [name, f"{place.backend} {place.device}", *(f"{1e3 * t:.1f}" for t in times)]
            rows.append([*row, f"{rate:.0f}", f"{stationarity:.1e}"])
    header = ["case", "on", "measured, ms", "modelled, ms", "on the CPU, ms"]
    print_table([*header, "achieved GB/s", "stationarity"], rows)
    print("The times are end to end, from A on the host. The model is of an A100, and needs g++.")
    print("The achieved bandwidth is over the whole solve.")
    return worst <= 1e-3


def _write_section(path: pathlib.Path, title: str, work: Callable[[], bool]) -> bool:
    print(f"{title} ...", end=" ", flush=True)
    with path.open("a", 1, "utf-8") as report, contextlib.redirect_stdout(report):
        print(f"\n## {title}\n\n```")
        try:
            passed = work()
        except Exception as error:  # whatever went wrong is the finding
            passed = False
            print(f"{type(error).__name__}: {error}")
        print(f"```\n\n{'Passed' if passed else 'FAILED'}.")
    print("passed" if passed else "FAILED", flush=True)
    return passed


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="what fits in five minutes")
    parser.add_argument("--cases", nargs="+", default=["log-1", "l1-l2-10", "host-path"])
    parser.add_argument("--sizes", nargs="+", default=["1", "5", "10"])
    parser.add_argument("--methods", nargs="+", default=["auto", "pdcae"])
    parser.add_argument("--dtypes", nargs="+", default=["float64", "float32"])
    parser.add_argument("--tests", default="", help="a selection, as for pytest -k")
    parser.add_argument("--output", type=pathlib.Path, default="results/gpu_report.md")
    if parser.parse_args(arguments).quick:
        parser.set_defaults(sizes=["1", "4"], methods=["auto"], dtypes=["float64"], cases=[])
    options = parser.parse_args(arguments)
    deadline = time.monotonic() + (_QUICK_SECONDS if options.quick else math.inf)

    benchmark = [cpu_vs_gpu.__file__, "--require-gpu", "--kernels", "fused"]
    benchmark += ["--output", options.output.with_name("cpu_vs_gpu.json")]
    for name in ("sizes", "methods", "dtypes"):
        benchmark += [f"--{name}", *getattr(options, name)]
    parts = {"Libraries and devices": lambda: _program(deadline, "-m", "gpudca", "doctor")}
    if places := [place for place in cpu_vs_gpu.find_places() if place.is_cuda]:
        parts["CPU against GPU"] = lambda: _program(deadline, *benchmark)
        parts["Tests"] = lambda: _tests(deadline, options.tests)
    if places and options.cases:
        parts["Measured and modelled"] = lambda: _measured_and_modelled(places, options.cases)

    options.output.parent.mkdir(parents=True, exist_ok=True)
    options.output.write_text(f"# gpudca on a GPU\n\n{hardware()}\n", "utf-8")
    verdicts = [_write_section(options.output, *part) for part in parts.items()]
    verdict = (
        "No usable GPU was found" if not places else "All passed" if all(verdicts) else "FAILED"
    )
    with options.output.open("a", encoding="utf-8") as report:
        print(f"\n**{verdict}.**", file=report)
    print(f"Wrote {options.output}. {verdict}.")
    return 0 if places and all(verdicts) else 1


if __name__ == "__main__":
    raise SystemExit(main())
