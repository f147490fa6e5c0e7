"""Calls that share work, each beside the plain way to the same answers.

The two take turns, and a ratio is the median over those pairs. Every answer is checked against the
first-order conditions by `parts/cases.py`, which owes nothing to gpudca.
"""

import argparse
import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from parts import cases, device_cases
from parts.common import hardware, print_table, timed
from parts.model_cases import ManyTargets

import gpudca

_TOL = 1e-3


class Pair(NamedTuple):
    ours: Callable[[], Any]
    against: str
    other: Callable[[], Any]
    #: From our answer, to its worst stationarity.
    check: Callable[[Any], float]


def targets(scale: float, rng: np.random.Generator) -> Pair:
    """64 targets of the paper's kind, whose answers have nearly as many nonzeros as A has rows."""
    m, n, s = (round(scale * size) for size in (720, 2560, 80))
    A = gpudca.make_sparse_recovery(m, n, s, seed=int(rng.integers(1000)))[0]
    truths = rng.permuted(rng.standard_normal((n, 64)) * (np.arange(n) < s)[:, None], axis=0)
    B, penalty = A @ truths + 0.01 * rng.standard_normal((m, 64)), gpudca.LogSum(5e-4)
    case = ManyTargets(A, B, "log", np.array([5e-4]))
    return Pair(
        lambda: gpudca.solve_many(A, B, penalty).xs,
        "a loop of solve",
        lambda: [gpudca.solve(A, b, penalty) for b in B.T],
        lambda xs: case.measures(xs)[:, 1].max(),
    )


def multinomial(scale: float, rng: np.random.Generator) -> Pair:
    call = device_cases.multinomial(round(scale * 20000), round(scale * 1000), 10)
    X, W = call.A, rng.standard_normal((call.A.shape[1], 10), np.float32)
    return Pair(
        lambda: call.run(X),
        "100 pairs of products",
        lambda: [X.T @ (X @ W) for _ in range(100)],
        lambda x: call.check(x)[1],
    )


def prepared(scale: float, rng: np.random.Generator) -> Pair:
    """Ten targets, one after another. The first solve forms the Gram matrix."""
    X = rng.standard_normal((round(scale * 20000), 200))
    B = np.transpose([cases.signal(X, 20, rng) for _ in range(10)])
    case = ManyTargets(X, B, "l1", np.array([0.05 * abs(X.T @ B).max()]))

    def solve_each(A: Any) -> list[np.ndarray]:
        return [gpudca.solve(A, b, gpudca.L1(case.lams[0])).x for b in B.T]

    return Pair(
        lambda: solve_each(gpudca.prepare(X)),
        "the same, unprepared",
        lambda: solve_each(X),
        lambda xs: case.measures(xs)[:, 1].max(),
    )


def _small_pdcae(m: int, n: int, rng: np.random.Generator) -> Pair:
    """Both are given the Lipschitz constant, and take the same number of iterations."""
    A, b, _ = gpudca.make_sparse_recovery(m, n, 8, seed=int(rng.integers(1000)))
    case, L = cases.Case(A, b, "log", np.array([5e-4])), 1.001 * np.linalg.norm(A, 2) ** 2

    def ours() -> Any:
        return gpudca.solve(A, b, gpudca.LogSum(5e-4), method="pdcae", lipschitz=L)

    def plain(count: int = ours().n_iter) -> None:
        x = old = np.zeros(n)
        theta_old = theta = 1.0
        for t in range(1, count + 1):
            y = x + (theta_old - 1) / theta * (x - old)
            v = y - (A.T @ (A @ y - b) - case.subgradient(x, 5e-4)) / L
            old, x = x, np.sign(v) * np.maximum(np.abs(v) - case.threshold(5e-4) / L, 0)
            theta_old, theta = theta, (1 + (1 + 4 * theta**2) ** 0.5) / 2
            if t % 200 == 0 or (y - x) @ (x - old) > 0:
                theta_old = theta = 1.0

    return Pair(ours, "a NumPy loop", plain, lambda result: case.measure(result.x, 5e-4)[1])


def elastic_net(scale: float, rng: np.random.Generator) -> Pair:
    """scikit-learn gets the loosest tolerance that passes the check."""
    from sklearn.linear_model import enet_path

    X = cases.autoregression(round(scale * 200), round(scale * 2000), 1)[0]
    y, ratio = cases.signal(X, 20, rng), 0.05
    lams = abs(X.T @ y).max() / ratio * np.geomspace(1, 0.01, 50)

    def check(xs: np.ndarray) -> float:
        slopes = (xs @ X.T - y) @ X / (ratio * lams[:, None]) + (1 - ratio) / ratio * xs
        return float(np.where(xs != 0, abs(slopes + np.sign(xs)), abs(slopes) - 1).max())

    def theirs(tol: float) -> np.ndarray:
        settings = {"l1_ratio": ratio, "alphas": lams / len(y), "max_iter": 10**5}
        return enet_path(X, y, tol=tol, **settings)[1].T

    tol = next(tol for tol in np.geomspace(1e-3, 1e-12, 19) if check(theirs(tol)) <= _TOL)
    return Pair(
        lambda: gpudca.solve_path(X, y, gpudca.L1(1.0), lams=lams, l1_ratio=ratio).xs,
        "scikit-learn",
        lambda: theirs(tol),
        check,
    )


def narrow_huber(scale: float, rng: np.random.Generator) -> Pair:
    """Huber's loss is least squares with an ℓ1-penalised outlier in each row."""
    m, n, s = (round(scale * size) for size in (630, 3000, 150))
    A, b, _ = gpudca.make_sparse_recovery(m, n, s, seed=int(rng.integers(1000)))
    b[: m // 20] -= 8
    lam, delta, wider = 5e-3, 0.01, np.c_[A, np.eye(m)]
    both = gpudca.L1(1.0, weights=np.r_[np.full(n, lam), np.full(m, delta)])

    def check(x: np.ndarray) -> float:
        clipped = A @ x - np.clip(A @ x - b, -delta, delta)  # least squares has its residual there
        return cases.Case(A, clipped, "l1", np.array([lam])).measure(x, lam)[1]

    return Pair(
        lambda: gpudca.solve(A, b, gpudca.L1(lam), loss=gpudca.Huber(delta)).x,
        "least squares on [A I]",
        lambda: gpudca.solve(wider, b, both),
        check,
    )


PAIRS: dict[str, Callable[[float, np.random.Generator], Pair]] = {
    "targets": targets,
    "multinomial": multinomial,
    "prepared": prepared,
    "pdcae-64": lambda scale, rng: _small_pdcae(64, 256, rng),
    "pdcae-100": lambda scale, rng: _small_pdcae(100, 1500, rng),
    "elastic-net": elastic_net,
    "narrow-huber": narrow_huber,
}


def compare(name: str, scale: float, seed: int, rounds: int) -> list[str]:
    pair = PAIRS[name](scale, np.random.default_rng(seed))
    worst = max(pair.check(pair.ours()) for _ in range(2))  # this also compiles
    pair.other()
    times = [(timed(pair.ours)[0], timed(pair.other)[0]) for _ in range(rounds)]
    ours, ratio = (statistics.median(v) for v in zip(*((a, b / a) for a, b in times), strict=True))
    return [name, f"{1e3 * ours:.1f}", pair.against, f"{ratio:.2f}", f"{worst:.1e}"]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=list(PAIRS), choices=PAIRS)
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on the sizes")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args(arguments)
    print(hardware(), end="\n\n")
    rows = [compare(name, options.scale, options.seed, options.rounds) for name in options.cases]
    print_table(["case", "gpudca, ms", "against", "its time over ours", "stationarity"], rows)


if __name__ == "__main__":
    main()
