"""`gpudca demo`."""

import argparse

import numpy as np

from .._penalties import LogSum
from .._running.calls.datasets import make_sparse_recovery
from .._running.calls.solve import solve_quietly
from . import messages

HELP = """Compare the methods on one of the paper's instances.

The paper's three methods stop by its rule, a small step; "auto" stops at a
verified stationarity of 1e-3."""

_COLUMNS = {
    "method": "<8",
    "status": "<11",
    "iterations": ">10",
    "seconds": ">9.2f",
    "objective": ">12.6f",
    "stationarity": ">14.1e",
    "error": ">8.1%",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--size",
        type=int,
        default=1,
        choices=range(1, 11),
        metavar="I",
        help="720 I x 2560 I; I is 1 to 10",
    )
    parser.add_argument("--device", default="cpu", help="cpu (default), cuda, cuda:1, ... or auto")


def run(options: argparse.Namespace) -> int:
    m, n, s = (options.size * base for base in (720, 2560, 80))
    A, b, truth = make_sparse_recovery(m, n, s)
    penalty, rows = LogSum(1e-3), []
    messages.note("loading the kernels; the very first run compiles them.")
    for method in ("gist", "pdcae"):
        solve_quietly(
            A,
            b,
            penalty,
            {"method": method, "max_iter": 2, "lipschitz": 9.0, "device": options.device},
        )
    small = make_sparse_recovery()
    ran = solve_quietly(*small[:2], penalty, {"device": options.device}).result
    if not options.json:
        print(f"Recovering {s} nonzeros from {m} x {n} with {penalty}")
        print(
            f"on {ran.backend}, {ran.device}, {ran.kernels} kernels; error is against the truth\n"
        )
        print("".join(f"{name:{form.partition('.')[0]}}" for name, form in _COLUMNS.items()))
    for method in ("auto", "pdcae", "gist", "pdca"):
        keywords = {"method": method, "stop": "stationarity" if method == "auto" else "step"}
        result = solve_quietly(A, b, penalty, keywords | {"device": options.device}).result
        error = float(np.linalg.norm(result.x - truth) / np.linalg.norm(truth))
        values = (
            result.status,
            result.n_iter,
            result.seconds,
            result.objective,
            result.stationarity,
        )
        rows.append(dict(zip(_COLUMNS, (method, *values, error), strict=True)))
        if not options.json:
            print(
                "".join(f"{rows[-1][name]:{form}}" for name, form in _COLUMNS.items()), flush=True
            )
    if options.json:
        messages.print_json(rows)
    return 0
