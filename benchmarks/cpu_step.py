"""The fused CPU step against plain NumPy's two products, in both memory orders; and start-up."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import warnings

import numpy as np
from parts.common import hardware, paper_instance, pass_seconds, peak_memory, print_table

import gpudca

_START_UP = """
import gpudca
A, b, _ = gpudca.make_sparse_recovery()
for _ in range(3):
    print(gpudca.solve(A, b, gpudca.LogSum(5e-4)).seconds)
"""


def iteration_seconds(A: np.ndarray, b: np.ndarray) -> float:
    """The mean over pDCAe's iterations 6 to 25."""
    times = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gpudca.ConvergenceWarning)
        gpudca.solve(
            A,
            b,
            gpudca.LogSum(5e-4),
            method="pdcae",
            lipschitz=8.5,
            max_iter=25,
            progress=False,
            callback=lambda state: times.append(state.seconds),
        )
    return (times[-1] - times[4]) / 20


def start_up() -> list[list[str]]:
    rows = []
    with tempfile.TemporaryDirectory() as cache:
        for label in ("empty", "warm", "warm", "warm"):
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            output = subprocess.check_output([sys.executable, "-c", _START_UP], env=environment)
            first, *later = map(float, output.split())
            rows.append([label, f"{first:.2f}", f"{min(later):.2f}", f"{first - min(later):.2f}"])
    return rows


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=10, choices=range(1, 11))
    parser.add_argument("--rounds", type=int, default=5, help="of NumPy and gpudca in turn")
    parser.add_argument("--start-up", action="store_true", help="also time first solves")
    options = parser.parse_args(arguments)

    print(hardware(), end="\n\n")
    (A, b), rows = paper_instance(options.size), []
    for order in "FC":
        A = np.asarray(A, order=order)
        iteration_seconds(A, b)
        with peak_memory() as memory:
            iteration_seconds(A, b)
        pairs = [(2 * pass_seconds(A), iteration_seconds(A, b)) for _ in range(options.rounds)]
        medians = (f"{1e3 * statistics.median(times):.1f}" for times in zip(*pairs, strict=True))
        ratio = statistics.median(plain / fused for plain, fused in pairs)
        rows.append([order, *medians, f"{ratio:.2f}", f"{memory['extra'] / A.nbytes:.2%}"])
    print_table(["order", "NumPy, ms", "fused, ms", "speed-up", "extra memory / A"], rows)
    if options.start_up:
        print_table(["cache", "first solve, s", "later solve, s", "added"], start_up())


if __name__ == "__main__":
    main()
