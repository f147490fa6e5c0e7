"""One rank of the distributed tests: python ranks.py RANK SIZE FOLDER. It writes what it saw."""

import datetime
import os
import pathlib
import pickle
import sys
import warnings

import numpy as np
import scipy.sparse
import torch
import torch.distributed as dist
from reference import LOSSES, METHODS, NAMES, make_penalty, small_problem

import gpudca

WEIGHTS = np.arange(90) % 3 + 0.5
PATH_WEIGHTS = np.r_[0, np.ones(9)]
PATH = {"n_lams": 5, "fit_intercept": True, "tol": 1e-8}


def cases():
    """name → (A, b, penalty, keywords)"""
    found = {}
    for k, name in enumerate(NAMES):
        for j, method in enumerate(METHODS):
            loss = LOSSES[(k + j) % 4]
            keywords = {
                "method": method,
                "loss": loss,
                "fit_intercept": k % 3 > 0,
                "sample_weight": WEIGHTS,
            }
            found[f"{name} {method}"] = (
                *small_problem(90, 10, loss),
                make_penalty(name, 0.3),
                keywords | {"ridge": 0.1},
            )
    found["large auto"] = (*gpudca.make_sparse_recovery(900, 2000, 60)[:2], gpudca.LogSum(3e-3), {})
    return found


def by_columns(rank, size):
    """What each rank gets from the same problems with their columns split, and from paths."""

    def mine(v):
        return np.split(
            v, [4, 6][: size - 1] if v.shape[-1] == 10 else [900, 1000][: size - 1], -1
        )[rank]

    def call(function, A, b, p, split="columns", **keywords):
        keywords["kernels"] = "portable" if rank == 1 else "fused"
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                return function(np.asfortranarray(A), b, p, split=split, **keywords), len(caught)
            except (ValueError, TypeError) as error:
                return error, 0

    solve, solve_path, seen = gpudca.distributed.solve, gpudca.distributed.solve_path, {}
    for name, (A, b, p, keywords) in cases().items():
        seen[f"columns {name}"] = call(solve, mine(A), b, p, **keywords)
    (A, b), p, last = small_problem(90, 10), gpudca.MCP(0.1), rank == size - 1
    own = {"weights": mine(PATH_WEIGHTS)}
    seen["columns path"] = call(solve_path, mine(A), b, gpudca.L1(1, **own), **PATH)
    rows = slice(rank, None, size)
    whole = gpudca.L1(1, weights=PATH_WEIGHTS)
    seen["rows path"] = call(solve_path, A[rows], b[rows], whole, "rows", **PATH)
    grouped = gpudca.L1MinusL2(0.2, groups=mine(np.arange(10) // 2))
    seen["columns groups"] = call(solve, mine(A), b, grouped, x0=mine(np.eye(10)[0]), tol=1e-8)
    flagged = np.c_[A[:, :9], (b > 0) & (A[:, 0] > 0)]
    seen["columns separation"] = call(solve, mine(flagged), b > 0, p, loss="logistic")
    seen["columns nan"] = call(solve, mine(A * np.nan if last else A), b, p)
    seen["columns other b"] = call(solve, mine(A), b + last, p)
    seen["columns other split"] = call(solve, A, b, p, "rows" if last else "columns")
    return seen


def run(rank, size):
    seen, calls = by_columns(rank, size), [0]

    def mine(v):
        return np.split(v, [len(v) * 7 // 10, len(v) * 7 // 10 + 1][: size - 1])[rank]

    def solve(A, b, p, convert=(np.array, np.asfortranarray, torch.tensor)[rank], **keywords):
        keywords = {k: mine(v) if k == "sample_weight" else v for k, v in keywords.items()}
        keywords.setdefault("kernels", "portable" if rank == 1 else "fused")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                return gpudca.distributed.solve(convert(mine(A)), mine(b), p, **keywords), len(
                    caught
                )
            except (ValueError, TypeError, RuntimeError) as error:
                return error, 0

    for name, (A, b, p, keywords) in cases().items():
        seen[name] = solve(A, b, p, **keywords)
    (A, b), p, last = small_problem(90, 10), gpudca.MCP(0.1), rank == size - 1
    seen["sparse"] = solve(A, b, p, scipy.sparse.csr_array, fit_intercept=True)
    seen["float32"] = solve(A, b, p, dtype="float32")
    seen["stopped"] = solve(
        A, b, p, method="pdca", tol=0, callback=lambda s: last and s.n_iter == 3
    )
    seen["timed out"] = solve(A, b, p, method="pdca", max_time=0)
    seen["nan"] = solve(A * np.nan if last else A, b, p)
    seen["columns"] = solve(A[:, last:], b, p)
    seen["option"] = solve(A, b, p, tol=1e-4 if last else 1e-3)
    seen["penalty"] = solve(A, b, gpudca.MCP(0.1, weights=np.ones(10) + last))
    seen["misspelt"] = solve(A, b, p, method="pdcea" if last else "pdcae")

    for name in ("all_reduce", "broadcast", "all_gather_object"):

        def counted(*given, collective=getattr(dist, name), **keywords):  # noqa: B008
            calls[0] += 1
            return collective(*given, **keywords)

        setattr(dist, name, counted)
    for loss in ("squared", "logistic"):
        marks, keywords = (
            [],
            {"method": "pdcae", "loss": loss, "fit_intercept": True, "tol": 0, "max_time": 1e3},
        )
        for count in (5, 15):
            before, (result, _) = (
                calls[0],
                solve(*small_problem(90, 10, loss), p, max_iter=count, **keywords),
            )
            marks.append(calls[0] - before)
        seen[f"iterates {loss}"] = result, marks[1] - marks[0]
    for kernels in ("fused", "portable"):
        own, marks = np.asfortranarray(np.array_split(A, size, axis=1)[rank]), []
        keywords = {"method": "pdcae", "fit_intercept": True, "tol": 0, "kernels": kernels}
        keywords["lipschitz"] = 9.0  # its estimate depends on the split
        for count in (5, 15):
            with warnings.catch_warnings(action="ignore"):
                before = calls[0]
                result = gpudca.distributed.solve(
                    own, b, p, split="columns", max_iter=count, **keywords
                )
            marks.append(calls[0] - before)
        seen[f"columns iterates {kernels}"] = result, marks[1] - marks[0]
    yield seen
    seen["death"] = solve(
        A, b, p, method="pdca", callback=lambda s: last and s.n_iter == 3 and os._exit(0)
    )
    yield seen


if __name__ == "__main__":
    rank, size, folder = int(sys.argv[1]), int(sys.argv[2]), pathlib.Path(sys.argv[3])
    timeout = datetime.timedelta(seconds=120)
    dist.init_process_group("gloo", (folder / "store").as_uri(), timeout, size, rank)
    for seen in run(rank, size):
        (folder / str(rank)).write_bytes(pickle.dumps(seen))
    os._exit(0)
