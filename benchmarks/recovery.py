"""How often each penalty recovers a sparse x from 64 exact measurements of 1024 unknowns.

The dictionaries are Gaussian, or cosines oversampled tenfold with the nonzeros at least 20 apart.
The nonzeros are standard normal. Recovered means a relative error below 1e-2.
It also deconvolves sparse spikes, whose columns are as coherent as columns come. Last, it compares
the objectives that the routes and the devices reach on larger coherent problems.
"""

import argparse
import contextlib
import pathlib
import shutil
import time
import warnings

import numpy as np
from parts.common import hardware, print_table
from scipy.sparse.linalg import aslinearoperator

import gpudca

ROWS, COLUMNS, OVERSAMPLING = 64, 1024, 10
LAM = 1e-5
#: Each bends at about the size of a nonzero. Trimmed ℓ1 is told their number.
PENALTIES = {
    "ℓ1": lambda k: gpudca.L1(LAM),
    "ℓ1−ℓ2": lambda k: gpudca.L1MinusL2(LAM),
    "log": lambda k: gpudca.LogSum(0.5 * LAM),
    "MCP": lambda k: gpudca.MCP(LAM, gamma=1 / LAM),
    "SCAD": lambda k: gpudca.SCAD(LAM, gamma=1 / LAM),
    "transformed ℓ1": lambda k: gpudca.TransformedL1(0.5 * LAM),
    "capped ℓ1": lambda k: gpudca.CappedL1(LAM, cap=0.3),
    "trimmed ℓ1": lambda k: gpudca.TrimmedL1(LAM, k),
}


def instance(is_coherent: bool, nonzeros: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A and the truth."""
    rng, truth = np.random.default_rng([nonzeros, seed]), np.zeros(COLUMNS)
    spacing = 2 * OVERSAMPLING if is_coherent else 0
    slack = np.sort(rng.choice(COLUMNS - spacing * nonzeros, nonzeros, replace=False))
    truth[slack + spacing * np.arange(nonzeros)] = rng.standard_normal(nonzeros)
    if is_coherent:
        A = np.cos(2 * np.pi / OVERSAMPLING * rng.random((ROWS, 1)) * np.arange(COLUMNS))
    else:
        A = rng.standard_normal((ROWS, COLUMNS))
    return A / np.linalg.norm(A, axis=0), truth


def success_rates(is_coherent: bool, nonzeros: int, trials: int) -> np.ndarray:
    """For each penalty."""
    recovered = np.zeros(len(PENALTIES))
    for seed in range(trials):
        A, truth = instance(is_coherent, nonzeros, seed)
        for place, penalty in enumerate(PENALTIES.values()):
            x = gpudca.solve(A, A @ truth, penalty(nonzeros)).x
            recovered[place] += np.linalg.norm(x - truth) < 0.01 * np.linalg.norm(truth)
    return recovered / trials


def deconvolution(traces: int) -> list[list[str]]:
    """Spikes of up to 1 in 3% of 500 places, under a Ricker wavelet of 25 Hz sampled every 2 ms."""
    rng, lag = np.random.default_rng(0), np.subtract.outer(*[np.arange(500)] * 2) * np.pi * 0.05
    A = (1 - 2 * lag**2) * np.exp(-(lag**2))
    A, mcp, found = A / np.linalg.norm(A[:, 250]), gpudca.MCP(0.03), []
    for _ in range(traces):
        truth = (rng.random(500) < 0.03) * rng.choice([-1, 1], 500) * rng.uniform(0.3, 1, 500)
        b = A @ truth + 0.01 * rng.standard_normal(500)
        convex = gpudca.solve(A, b, gpudca.L1(0.03)).x
        xs = convex, gpudca.solve(A, b, mcp, x0=convex).x, gpudca.solve(A, b, mcp).x
        objectives = [0.5 * np.linalg.norm(A @ x - b) ** 2 + mcp.value(x) for x in xs]
        errors = np.linalg.norm(xs - truth, axis=1) / np.linalg.norm(truth)
        found.append([errors, np.abs(xs).max(axis=1), np.divide(objectives, objectives[1])])
    names = "ℓ1", "MCP from the ℓ1 fit", "MCP by default"
    return [
        [name, f"{errors.mean():.2f}", f"{spikes.max():.1f}", f"{(ratios > 1.001).sum()}"]
        for name, (errors, spikes, ratios) in zip(names, np.transpose(found), strict=True)
    ]


def coherent(kind: str, m: int, n: int, seed: int) -> tuple[np.ndarray, np.ndarray, float]:
    """A, b and a strength. One coefficient is nonzero for every twelve rows."""
    rng = np.random.default_rng(seed)
    noise, times = rng.standard_normal((m, n)), np.arange(n)
    A, share = {
        "100 + noise": lambda: (100 + noise, 0.03),
        "clusters of 20": lambda: (noise[:, times // 20] + 0.1 * noise[::-1], 0.003),
        "cosines": lambda: (np.cos(2 * np.pi / OVERSAMPLING * rng.random((m, 1)) * times), 0.003),
        "blur": lambda: (np.exp(-(((np.linspace(0, n, m)[:, None] - times) / 12) ** 2)), 0.01),
    }[kind]()
    A, truth = A / np.linalg.norm(A, axis=0), np.zeros(n)
    truth[rng.choice(n, m // 12, replace=False)] = rng.standard_normal(m // 12)
    b = A @ truth + 0.02 * (A @ truth).std() * rng.standard_normal(m)
    return A, b, share * abs(A.T @ b).max()


def _on_a_gpu(A: np.ndarray, b: np.ndarray, penalty: gpudca.MCP) -> gpudca.Result:
    """A real one if there is one, else the emulated device."""
    import emulated

    with contextlib.nullcontext() if shutil.which("nvidia-smi") else emulated.device("cupy"):
        return gpudca.solve(A, b, penalty, device="cuda")


def _with_zeros(A: np.ndarray) -> np.ndarray:
    """Too large for the host solver."""
    return np.c_[A, np.zeros((len(A), 2**22 // len(A)))]


WAYS = {
    "solve": gpudca.solve,
    "working sets": lambda A, b, p: gpudca.solve(_with_zeros(A), b, p),
    "GPU": _on_a_gpu,
    "operator": lambda A, b, p: gpudca.solve(aslinearoperator(A), b, p),
    "path": lambda A, b, p: gpudca.solve_path(
        A, b, p, lams=np.geomspace(abs(A.T @ b).max(), p.lam, 50)
    ).results[-1],
    "batch": lambda A, b, p: gpudca.solve_many(A, np.c_[b, -b], p).results[0],
}


def routes(shape: list[int], seeds: int) -> list[list[str]]:
    """MCP's objective over the lowest that any way finds: the median, and the worst."""
    rows = []
    for kind in ("100 + noise", "clusters of 20", "cosines", "blur"):
        problems = (coherent(kind, *shape, seed) for seed in range(seeds))
        found = np.array(
            [
                [way(A, b, gpudca.MCP(lam)).objective for way in WAYS.values()]
                for A, b, lam in problems
            ]
        )
        ratios = found / found.min(axis=1, keepdims=True)
        rows.append([kind, *(f"{np.median(v):.2f} ({v.max():.2f})" for v in ratios.T)])
    return rows


def main(arguments: list[str] | None = None) -> None:
    from matplotlib.figure import Figure

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nonzeros", nargs="+", type=int, default=range(6, 27, 2))
    parser.add_argument("--trials", type=int, default=30)
    parser.add_argument("--traces", type=int, default=100, help="for the deconvolution")
    parser.add_argument("--shape", nargs=2, type=int, default=[500, 2200], help="for the routes")
    parser.add_argument("--seeds", type=int, default=5, help="likewise")
    parser.add_argument("--output", type=pathlib.Path, default="results/recovery.png")
    options = parser.parse_args(arguments)

    print(hardware(), end="\n\n")
    print(f"Deconvolution of {options.traces} traces\n")
    header = ["fit", "mean relative error", "largest spike", "MCP objective above the ℓ1 start's"]
    print_table(header, deconvolution(options.traces))
    figure = Figure((10, 3.9), layout="constrained")
    for is_coherent, ax in enumerate(figure.subplots(1, 2, sharey=True)):
        title, start = ("Gaussian", "Oversampled cosines")[is_coherent], time.perf_counter()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", gpudca.ConvergenceWarning)
            rates = [success_rates(is_coherent, k, options.trials) for k in options.nonzeros]
        each = (time.perf_counter() - start) / (np.size(rates) * options.trials)
        print(f"{title}: {1e3 * each:.0f} ms a solve; {len(caught)} did not converge\n")
        rows = zip(options.nonzeros, rates, strict=True)
        print_table(["nonzeros", *PENALTIES], [[k, *(f"{r:.0%}" for r in row)] for k, row in rows])
        for name, curve in zip(PENALTIES, np.transpose(rates), strict=True):
            style = {"color": "black", "linestyle": "--"} if name == "ℓ1" else {}
            ax.plot(options.nonzeros, 100 * curve, marker=".", label=name, **style)
        ax.set(title=f"{title}, {ROWS} × {COLUMNS}", xlabel="nonzeros")
        ax.set_xticks(options.nonzeros)
        ax.grid(alpha=0.25)
    figure.axes[0].set_ylabel("recovered, %")
    figure.legend(handles=figure.axes[0].lines, loc="outside right center")
    options.output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output, dpi=100)
    print(f"MCP's objective over the lowest found: the median of {options.seeds}, and the worst\n")
    print_table(["columns", *WAYS], routes(options.shape, options.seeds))


if __name__ == "__main__":
    main()
