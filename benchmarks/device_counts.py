"""What the default method asks of a GPU, counted on the emulated device; no GPU is needed.

The time is a model of an A100, not a measurement. `A` is on the device beforehand, and its upload
is shown apart. "host" is measured here: the solve's time outside the emulated device.
"""

import argparse
import json
import pathlib
import sys
from typing import Any

import numpy as np
from cases import CASES, Case
from common import print_table, timed
from model_cases import sparse_coding

import gpudca

sys.path.insert(0, str(pathlib.Path(__file__).parents[1] / "tests"))

OPERATION_SECONDS, READ_SECONDS, BYTES_PER_SECOND = 5e-6, 15e-6, 1.5e12
UPLOAD_BYTES_PER_SECOND = 12e9  # pageable memory over PCIe 4
NAMES = [*(name for name in CASES if name.startswith(("log-", "l1-l2-"))), "mcp-path", "many"]
_PENALTIES = {"log": gpudca.LogSum, "l1-l2": gpudca.L1MinusL2, "mcp": gpudca.MCP}


def make_case(name: str) -> Case:
    if name == "many":
        return sparse_coding(300)
    if name != "mcp-path":
        return CASES[name][0]()
    A, b, _ = gpudca.make_sparse_recovery(500, 3000, 30, noise=0.05)
    return Case(A, b, "mcp", np.abs(A.T @ b).max() * np.geomspace(1, 0.01, 50))


def solve(case: Case, A: Any, b: Any) -> Any:
    """One row of coefficients for each λ or target, wherever `A` lives."""
    if case.job == "many":
        return gpudca.solve_many(A, b, gpudca.L1(case.lams[0] / case.weight), progress=False).xs
    penalty = _PENALTIES[case.penalty](case.lams[0])
    if len(case.lams) == 1:
        return gpudca.solve(A, b, penalty, progress=False).x[None]
    return gpudca.solve_path(A, b, penalty, progress=False).xs


def modelled_seconds(row: dict[str, Any]) -> float:
    waiting = OPERATION_SECONDS * row["operations"] + READ_SECONDS * row["reads"]
    return float(waiting + row["bytes"] / BYTES_PER_SECOND)


def transfers(backend: str) -> tuple[Any, Any]:
    if backend == "cupy":
        import cupy

        return cupy.asarray, cupy.asnumpy
    import torch

    return lambda x: torch.from_numpy(x).to("cuda"), lambda x: x.cpu().numpy()


def count(name: str, backend: str = "cupy", order: str = "F") -> dict[str, Any]:
    import emulated

    case = make_case(name)
    small = case if name in ("mcp-path", "many") else make_case(name.rpartition("-")[0] + "-1")
    with emulated.device(backend) as ledger:
        put, get = transfers(backend)
        # Kernels are compiled and checked on their first use in a process.
        solve(small, put(np.asarray(small.A, order=order)), put(small.b))
        A, b = put(np.asarray(case.A, order=order)), put(case.b)
        ledger.reset()
        before = ledger.held
        seconds, xs = timed(lambda: solve(case, A, b))
        row = {"case": name, "operations": ledger.operations, "reads": ledger.reads}
        row |= {"bytes": ledger.bytes, "extra_memory": (ledger.peak - before) / case.bytes}
        row |= {"host_seconds": seconds - ledger.seconds, "upload_bytes": case.bytes}
        xs = get(xs)
    objectives, gaps = case.measures(xs).T
    on_cpu = case.measures(solve(case, case.A, case.b))[:, 0]
    row |= {"stationarity": gaps.max(), "objective_over_cpu": objectives.mean() / on_cpu.mean() - 1}
    return row | {"modelled_seconds": modelled_seconds(row)}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=["log-1", "mcp-path"], choices=NAMES)
    parser.add_argument("--backend", default="cupy", choices=("cupy", "torch"))
    parser.add_argument("--order", default="F", choices="FC", help="of A in memory")
    parser.add_argument("--json", action="store_true", help="print the counts as JSON")
    options = parser.parse_args(arguments)

    rows = [count(name, options.backend, options.order) for name in options.cases]
    if options.json:
        print(json.dumps(rows, indent=1))
        return
    columns = {
        "case": lambda row: row["case"],
        "operations": lambda row: row["operations"],
        "reads": lambda row: row["reads"],
        "bytes / A": lambda row: f"{row['bytes'] / row['upload_bytes']:.1f}",
        "extra memory / A": lambda row: f"{row['extra_memory']:.2f}",
        "modelled, ms": lambda row: f"{1e3 * row['modelled_seconds']:.1f}",
        "host, ms": lambda row: f"{1e3 * row['host_seconds']:.0f}",
        "upload, modelled ms": lambda r: f"{1e3 * r['upload_bytes'] / UPLOAD_BYTES_PER_SECOND:.0f}",
        "stationarity": lambda row: f"{row['stationarity']:.1e}",
        "objective / CPU's − 1": lambda row: f"{row['objective_over_cpu']:+.1e}",
    }
    print_table(list(columns), [[cell(row) for cell in columns.values()] for row in rows])


if __name__ == "__main__":
    main()
