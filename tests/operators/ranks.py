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


def run(rank, size):
    seen, calls = {}, [0]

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
