"""Paths and cross-validation on a made-up genotype file in int8, against adelie's SNP matrix.

Each job runs in a process of its own. "extra memory" is the peak of what it allocates; a mapped
file's pages are the system's, and do not count. With --cap, the process may not allocate more than
that share of the file beyond what it holds after its imports.
"""

import argparse
import concurrent.futures
import ctypes
import importlib.util
import multiprocessing
import pathlib
import resource
import tempfile
import threading
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
from parts.common import hardware, print_table, resident_bytes, timed

import gpudca
from gpudca._operators import convert

STEPS, RATIO, CAUSAL, COLUMNS_AT_ONCE = 20, 0.1, 100, 500


def write_genotypes(path: pathlib.Path, m: int, n: int, order: str) -> np.ndarray:
    """Returns a trait, half of whose variance comes from some of the columns."""
    rng, z = np.random.default_rng(0), np.zeros(m)
    G = np.lib.format.open_memmap(path, "w+", np.int8, (m, n), fortran_order=order == "F")
    effects = rng.standard_normal(n) * (rng.random(n) < CAUSAL / n)
    for left in range(0, n, COLUMNS_AT_ONCE):
        width = min(COLUMNS_AT_ONCE, n - left)
        bars = (256 * rng.uniform(0.05, 0.5, (width, 1))).astype(np.uint8)
        block = (rng.integers(256, size=(2, width, m), dtype=np.uint8) < bars).sum(0, np.int8)
        G[:, left : left + width] = block.T
        causal = np.flatnonzero(effects[left : left + width])
        z += effects[left + causal] @ block[causal]
    G.flush()
    return (z - z.mean()) / z.std() + rng.standard_normal(m)


def stationarity(
    G: np.ndarray, y: np.ndarray, xs: np.ndarray, lams: np.ndarray, mcp: bool
) -> float:
    """The worst along a path, from the file's own entries."""
    used = np.flatnonzero(xs.any(axis=0))
    residuals = xs[:, used] @ G[:, used].T - y
    residuals -= residuals.mean(axis=1, keepdims=True)
    parts = (G[:, k : k + COLUMNS_AT_ONCE] for k in range(0, G.shape[1], COLUMNS_AT_ONCE))
    g, lams = np.hstack([residuals @ part.astype(float) for part in parts]) / len(y), lams[:, None]
    slopes = np.maximum(lams - mcp * abs(xs) / 3, 0)
    return float((np.where(xs != 0, abs(g + slopes * np.sign(xs)), abs(g) - lams) / lams).max())


def ours(
    job: str, G: np.ndarray, y: np.ndarray, lams: np.ndarray, folder: str
) -> Callable[[], Any]:
    if job == "cv":
        return lambda: gpudca.DCRegressorCV("l1", alphas=lams).fit(G, y).coef_path_
    penalty = gpudca.MCP(1) if job == "mcp" else gpudca.L1(1)
    model = {"fit_intercept": True, "sample_weight": np.full(len(y), 1 / len(y))}
    return lambda: gpudca.solve_path(G, y, penalty, lams=lams, **model).xs


def adelie(
    job: str, G: np.ndarray, y: np.ndarray, lams: np.ndarray, folder: str
) -> Callable[[], Any]:
    """At the loosest tolerance that passes the check. Writing its own format is not timed.

    Its CV is its path on the same folds and on all rows.
    """
    import adelie as ad

    file = ad.io.snp_unphased(f"{folder}/G.snp")
    file.write(np.asfortranarray(G))

    def run(tol: float) -> np.ndarray:
        X, rows = ad.matrix.snp_unphased(file, n_threads=2), np.arange(len(y))
        folds = np.array_split(rows, 5) if job == "cv" else []
        for test in [*folds, []]:
            weights = 1.0 - np.isin(rows, test)
            glm = ad.glm.gaussian(y, weights=weights / weights.sum())
            settings = {"early_exit": False, "progress_bar": False, "n_threads": 2, "tol": tol}
            state = ad.grpnet(X, glm, lmda_path=lams, **settings)
        return state.betas.toarray()

    tols = (10.0**-power for power in range(7, 14))
    enough = next(tol for tol in tols if stationarity(G, y, run(tol), lams, False) <= 1e-3)
    return lambda: run(enough)


def _peak_of(work: Callable[[], Any]) -> tuple[float, Any, float]:
    ctypes.CDLL(None).malloc_trim(0)
    before, samples, done = resident_bytes("RssAnon"), [0.0], threading.Event()

    def watch() -> None:
        while not done.is_set():
            samples.append(resident_bytes("RssAnon") - before)
            time.sleep(0.005)

    threading.Thread(target=watch, daemon=True).start()
    seconds, found = timed(work)
    done.set()
    return seconds, found, max(samples)


def measure(solver: Any, job: str, folder: str, y: np.ndarray, cap: float | None) -> list[object]:
    G = np.load(f"{folder}/G.npy", mmap_mode="r")
    first = max(
        abs((y - y.mean()) @ G[:, k : k + COLUMNS_AT_ONCE].astype(float)).max()
        for k in range(0, G.shape[1], COLUMNS_AT_ONCE)
    )
    lams = first / len(y) * np.geomspace(1, RATIO, STEPS)
    solver(job, np.array(G[:1500, :2000]), y[:1500], lams[::2], folder)()  # this compiles
    work, made, make = solver(job, G, y, lams, folder), [], convert.Storage
    limits = resource.getrlimit(resource.RLIMIT_DATA)
    if cap:
        most = int(resident_bytes("VmData") + cap * G.nbytes)
        resource.setrlimit(resource.RLIMIT_DATA, (most, limits[1]))
    with mock.patch.object(convert, "Storage", lambda A: made.append(make(A)) or made[-1]):
        seconds, xs, extra = _peak_of(work)
    resource.setrlimit(resource.RLIMIT_DATA, limits)
    passes = sum(one.passes for one in made) or ""
    gap = stationarity(G, y, xs, lams, job == "mcp")
    cells = f"{seconds:.2f}", passes, f"{extra / G.nbytes:.2f}", np.count_nonzero(xs[-1])
    return [job, "gpudca" if solver is ours else "adelie", *cells, f"{gap:.1e}"]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shape", nargs=2, type=int, default=[5000, 40000])
    parser.add_argument("--order", default="F", choices="FC", help="of the file")
    parser.add_argument(
        "--jobs", nargs="+", default=["l1", "mcp", "cv"], choices=["l1", "mcp", "cv"]
    )
    parser.add_argument("--cap", type=float, help="such as 0.25; adelie is then left out")
    options = parser.parse_args(arguments)

    print(hardware(), end="\n\n")
    has_peer, rows = importlib.util.find_spec("adelie") and not options.cap, []
    with tempfile.TemporaryDirectory() as folder:
        y = write_genotypes(pathlib.Path(folder, "G.npy"), *options.shape, options.order)
        for job in options.jobs:
            for solver in [ours, adelie] if has_peer and job != "mcp" else [ours]:
                context = multiprocessing.get_context("spawn")
                with concurrent.futures.ProcessPoolExecutor(1, context) as process:
                    rows.append(
                        process.submit(measure, solver, job, folder, y, options.cap).result()
                    )
    header = ["job", "solver", "seconds", "passes", "extra memory / A", "last nonzeros"]
    print_table([*header, "stationarity"], rows)


if __name__ == "__main__":
    main()
