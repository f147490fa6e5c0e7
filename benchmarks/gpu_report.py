"""Checks a machine with a GPU, and writes one report.

It runs `gpudca doctor`, the tests marked `gpu` and the CPU-versus-GPU benchmark, then times the
cases of device_counts.py beside their modelled times. The exit code is 1 if any part fails, or if
no GPU was used.
"""

import argparse
import contextlib
import functools
import io
import json
import os
import pathlib
import subprocess
import sys
from collections.abc import Callable

import cpu_vs_gpu
import device_counts
import numpy as np
from parts.common import hardware, median_seconds, print_table
from parts.device_cases import CALLS

from gpudca import _cli

_ROOT = pathlib.Path(__file__).parents[1]


def _python(*arguments: object, **environment: str) -> subprocess.CompletedProcess[str]:
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)


def _gpu_tests(selection: str) -> int:
    # The tests fail without a GPU, unless this very process is a test on the emulated device.
    required = {} if "emulated" in sys.modules else {"GPUDCA_REQUIRE_GPU": "1"}
    options = ["-q", "-m", "gpu", "-k", selection, "-p", "no:cacheprovider", "--tb=short"]
    done = _python("-m", "pytest", *options, _ROOT / "tests", **required)
    print(done.stdout, done.stderr)
    return done.returncode


def _beside_the_model(target: cpu_vs_gpu.Target, name: str, counts: dict[str, float]) -> list[str]:
    call = CALLS[name]()
    A = np.ascontiguousarray(call.A) if isinstance(call.A, np.ndarray) else call.A
    run = functools.partial(call.run, A, device=target.device, backend=target.backend)
    stationarity = call.check(run())[1]  # this also compiles
    if stationarity > 1e-3:
        raise RuntimeError(f"{name} ended at a stationarity of {stationarity:.1e}")
    seconds = median_seconds(run)
    times = (seconds, counts["end_to_end_seconds"], counts["cpu_seconds"])
    return [
        *(name, f"{target.backend} {target.device}"),
        *(f"{1e3 * value:.1f}" for value in times),
        *(f"{counts['bytes'] / seconds / 1e9:.0f}", f"{stationarity:.1e}"),
    ]


def _measured_and_modelled(names: list[str]) -> int:
    # The emulated device stands in for CuPy, so it needs a process of its own.
    done = _python(device_counts.__file__, "--json", "--cases", *names)
    if done.returncode:
        raise RuntimeError(done.stderr)
    targets = [target for target in cpu_vs_gpu.find_targets()[0] if target.device != "cpu"]
    rows = [
        _beside_the_model(target, counts["case"], counts)
        for counts in json.loads(done.stdout)
        for target in targets
    ]
    header = ["case", "on", "measured, ms", "modelled, ms", "on the CPU, ms"]
    print_table([*header, "achieved GB/s", "stationarity"], rows)
    print("The times are end to end, from A on the host. The model is of an A100.")
    print("The achieved bandwidth is over the whole solve.")
    return 0


def _section(title: str, work: Callable[[], int]) -> tuple[bool, str]:
    print(f"{title} ...", flush=True)
    with contextlib.redirect_stdout(io.StringIO()) as output:
        try:
            passed = work() == 0
        except Exception as error:  # whatever went wrong is the finding
            passed = False
            print(f"{type(error).__name__}: {error}")
    verdict = "passed" if passed else "FAILED"
    return passed, f"## {title}: {verdict}\n\n```\n{output.getvalue().strip()}\n```\n"


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=["log-1", "l1-l2-10", "host-path"])
    parser.add_argument("--sizes", nargs="+", default=["1", "5", "10"])
    parser.add_argument("--methods", nargs="+", default=["auto", "pdcae"])
    parser.add_argument("--dtypes", nargs="+", default=["float64", "float32"])
    parser.add_argument("--tests", default="", help="a selection, as for pytest -k")
    parser.add_argument("--output", type=pathlib.Path, default="results/gpu_report.md")
    options = parser.parse_args(arguments)

    benchmark = ["--require-gpu", "--kernels", "fused"]
    benchmark += ["--output", str(options.output.with_name("cpu_vs_gpu.json"))]
    for name in ("sizes", "methods", "dtypes"):
        benchmark += [f"--{name}", *getattr(options, name)]
    parts = {"Libraries and devices": functools.partial(_cli.main, ["doctor"])}
    has_gpu = any(target.device != "cpu" for target in cpu_vs_gpu.find_targets()[0])
    if has_gpu:
        parts["Tests"] = functools.partial(_gpu_tests, options.tests)
        parts["CPU against GPU"] = functools.partial(cpu_vs_gpu.main, benchmark)
        parts["Measured and modelled"] = functools.partial(_measured_and_modelled, options.cases)

    options.output.parent.mkdir(parents=True, exist_ok=True)
    sections, passed = [f"# gpudca on a GPU\n\n{hardware()}\n"], has_gpu
    for title, work in parts.items():
        fine, text = _section(title, work)
        sections, passed = [*sections, text], passed and fine
        options.output.write_text("\n".join(sections), "utf-8")
    print(
        f"Wrote {options.output}: {'all passed' if passed else 'FAILED' if has_gpu else 'no GPU'}."
    )
    return 0 if passed else 1


if __name__ == "__main__":
    raise SystemExit(main())
