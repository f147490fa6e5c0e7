"""`minimize`, `LowRank` and `TotalVariation` against copt, PyProximal and scikit-learn.

Every solver must bring the objective, which the benchmark computes itself, to within a millionth
of the least. gpudca gets the loosest `tol` that does so, and a peer the fewest iterations. Each is
then timed with no callback, and only the best of a library's settings is shown.
"""

import argparse
import contextlib
import dataclasses
import os
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from typing import Any

os.environ.setdefault("CUPY_PYLOPS", "0")

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.special
from parts.common import hardware, print_table, timed

import gpudca

#: It takes a number of iterations and a callback of x, and returns x.
Peer = Callable[[int, Any], np.ndarray]
#: The goal, as a share of the least objective; and the tolerances that gpudca may reach it with.
GAP, TOLS = 1e-6, (0.3, 0.1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4)


@dataclasses.dataclass
class Case:
    ours: Callable[[float], gpudca.Result]
    objective: Callable[[np.ndarray], float]
    peers: Callable[[], Iterator[tuple[str, Peer]]]
    #: What else to say, given gpudca's answer and the best peer's.
    remark: Callable[[np.ndarray, np.ndarray], str] = lambda ours, theirs: ""
    #: The calls of `fun` so far.
    calls: list[int] = dataclasses.field(default_factory=list)


def smooth_function(size: int, fun: Callable[[np.ndarray], Any]) -> Any:
    """For PyProximal. The value and the gradient at one point cost one call."""
    import pyproximal

    last: list[Any] = [None, None]

    def both(x: np.ndarray) -> Any:
        if last[0] is None or not np.array_equal(x, last[0]):
            last[:] = x.copy(), fun(x)
        return last[1]

    class Function(pyproximal.Nonlinear):
        def fun(self, x: np.ndarray) -> Any:
            return both(x)[0]

        def grad(self, x: np.ndarray) -> Any:
            return both(x)[1]

        def optimize(self) -> None:
            """It is for the prox of the function, which no gradient method calls."""

    return Function(np.zeros(size))


def proximal_gradient(f: Any, g: Any, size: int, **settings: Any) -> Peer:
    from pyproximal.optimization.primal import ProximalGradient

    return lambda count, watch: ProximalGradient(
        f, g, np.zeros(size), niter=count, callback=watch, **settings
    )


def logistic(scale: float, rng: np.random.Generator) -> Case:
    """2000 × 5000, with AR(0.5) columns."""
    A = rng.standard_normal((int(2000 * scale), n := int(5000 * scale)))
    for j in range(1, n):
        A[:, j] = 0.5 * A[:, j - 1] + 0.75**0.5 * A[:, j]
    labels = 1.0 * (rng.random(len(A)) < scipy.special.expit(A[:, ::100].sum(axis=1) / 2))
    lam, calls = 0.1 * abs(A.T @ (labels - 0.5)).max(), []

    def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
        calls.append(1)
        z = A @ x
        return np.logaddexp(0, z).sum() - labels @ z, A.T @ (scipy.special.expit(z) - labels)

    def objective(x: np.ndarray) -> float:
        return np.logaddexp(0, (1 - 2 * labels) * (A @ x)).sum() + lam * abs(x).sum()

    def by_copt(count: int, watch: Any, accelerated: bool) -> np.ndarray:
        import copt

        def prox(v: np.ndarray, step: float) -> np.ndarray:
            return v - np.clip(v, -step * lam, step * lam)

        more = {"callback": watch and (lambda state: watch(state["x"])), "accelerated": accelerated}
        return copt.minimize_proximal_gradient(fun, np.zeros(n), prox, True, 0, count, **more).x

    def peers() -> Iterator[tuple[str, Peer]]:
        import pyproximal

        yield "copt", lambda count, watch: by_copt(count, watch, False)
        yield "copt, accelerated", lambda count, watch: by_copt(count, watch, True)
        for acceleration in None, "fista":
            settings = {"tau": None, "acceleration": acceleration}
            peer = proximal_gradient(smooth_function(n, fun), pyproximal.L1(lam), n, **settings)
            yield f"PyProximal, {acceleration or 'plain'}", peer

    def ours(tol: float) -> gpudca.Result:
        return gpudca.minimize(fun, np.zeros(n), gpudca.L1(lam), jac=True, tol=tol)

    return Case(ours, objective, peers, calls=calls)


def precision(scale: float, rng: np.random.Generator, lam: float = 0.1) -> Case:
    """500 × 500, from 1000 samples of a chain."""
    p = int(500 * scale)
    truth = np.eye(p) + 0.4 * (np.eye(p, k=1) + np.eye(p, k=-1))
    S = np.corrcoef(rng.multivariate_normal(np.zeros(p), np.linalg.inv(truth), 1000).T)

    def fun(X: np.ndarray) -> Any:
        factor, failure = scipy.linalg.lapack.dpotrf(X)
        if failure:
            return np.inf
        upper = scipy.linalg.lapack.dpotri(factor)[0]
        inverse = upper + upper.T
        np.fill_diagonal(inverse, upper.diagonal())
        return (S * X).sum() - 2 * np.log(factor.diagonal()).sum(), S - inverse

    def objective(X: np.ndarray) -> float:
        return (S * X).sum() - np.linalg.slogdet(X)[1] + lam * (abs(X).sum() - X.trace())

    def by_scikit_learn(count: int, watch: Any, inner_tol: float) -> np.ndarray:
        from sklearn.covariance import graphical_lasso

        for sweeps in range(1, count + 1) if watch else [count]:  # it has no callback
            X = graphical_lasso(S, lam, tol=1e-300, enet_tol=inner_tol, max_iter=sweeps)[1]
            if watch:
                watch(X)
        return X

    def peers() -> Iterator[tuple[str, Peer]]:
        for tol in 1e-4, 1e-6:
            yield (
                f"scikit-learn, enet_tol={tol:g}",
                lambda n, w, tol=tol: by_scikit_learn(n, w, tol),
            )

    def remark(ours: np.ndarray, theirs: np.ndarray) -> str:
        share, difference = (ours != 0).mean(), abs(ours - theirs).max()
        return f"{share:.0%} nonzero; the answers differ by at most {difference:.0e}"

    penalty = gpudca.L1(lam, weights=1 - np.eye(p))
    return Case(
        lambda tol: gpudca.minimize(fun, np.eye(p), penalty, jac=True, tol=tol),
        objective,
        peers,
        remark,
    )


def denser_precision(scale: float, rng: np.random.Generator) -> Case:
    """The same with about a quarter of the entries nonzero."""
    return precision(scale, rng, lam=0.03)


def completion(scale: float, rng: np.random.Generator) -> Case:
    """1500 × 1500 of rank 10, from a fifth of its entries with noise of 0.1."""
    n, share, noise = int(1500 * scale), 0.2, 0.1
    truth = rng.standard_normal((n, 10)) @ rng.standard_normal((10, n))
    is_seen = rng.random((n, n)) < share
    seen = truth + noise * rng.standard_normal((n, n))
    lam = 2.2 * noise * (n * share) ** 0.5  # a little above the noise's spectral norm

    def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
        residual = is_seen * (x.reshape(n, n) - seen)
        return np.vdot(residual, residual) / 2, residual.reshape(x.shape)

    def ours(tol: float, penalty: Any = None) -> gpudca.Result:
        penalty = gpudca.LowRank(penalty or gpudca.L1(lam))
        return gpudca.minimize(fun, np.zeros((n, n)), penalty, jac=True, tol=tol)

    def peers() -> Iterator[tuple[str, Peer]]:
        import pyproximal

        f, g = smooth_function(n * n, fun), pyproximal.Nuclear((n, n), lam)
        yield "PyProximal, FISTA", proximal_gradient(f, g, n * n, tau=1.0, acceleration="fista")

    def remark(nuclear: np.ndarray, theirs: np.ndarray) -> str:
        seconds, mcp = timed(lambda: ours(1e-3, gpudca.MCP(lam)))
        first, second = (
            np.linalg.norm(x - truth) / np.linalg.norm(truth) for x in (nuclear, mcp.x)
        )
        return f"error {first:.2%}; with MCP {second:.2%}, in {seconds:.2g} s"

    def objective(x: np.ndarray) -> float:
        return fun(x)[0] + lam * np.linalg.svdvals(x.reshape(n, n)).sum()

    return Case(ours, objective, peers, remark)


def phantom(n: int, rng: np.random.Generator) -> np.ndarray:
    """A bright ring around some random ellipses."""
    y, x = np.mgrid[-1 : 1 : n * 1j, -1 : 1 : n * 1j]
    ellipses = [(1, 0, 0, 0.7, 0.9), (-0.7, 0, 0, 0.65, 0.85)]
    ellipses += list(
        rng.uniform([-0.15, -0.3, -0.5, 0.03, 0.03], [0.3, 0.3, 0.5, 0.25, 0.3], (8, 5))
    )
    return sum(v * (np.hypot((x - cx) / a, (y - cy) / b) < 1) for v, cx, cy, a, b in ellipses)


def total_variation(scale: float, rng: np.random.Generator) -> Case:
    """256 × 256 from a tenth of its Fourier samples with noise of 0.003; isotropic."""
    import pylops

    n, lam = int(256 * scale), 1e-3
    truth, frequencies = phantom(n, rng).ravel(), np.fft.fftfreq(n)
    chance = 1 / (1e-4 + np.hypot(frequencies[:, None], frequencies).ravel()) ** 1.5
    kept = rng.choice(n * n, n * n // 10, replace=False, p=chance / chance.sum())

    def forward(x: np.ndarray) -> np.ndarray:
        return scipy.fft.fft2(x.reshape(n, n), norm="ortho").ravel()[kept].view(float)

    def adjoint(r: np.ndarray) -> np.ndarray:
        spectrum = np.zeros(n * n, complex)
        spectrum[kept] = np.ascontiguousarray(r).view(complex)
        return scipy.fft.ifft2(spectrum.reshape(n, n), norm="ortho").real.ravel()

    A = pylops.FunctionOperator(forward, adjoint, 2 * len(kept), n * n)
    b = forward(truth) + 0.003 * rng.standard_normal(A.shape[0])
    D = pylops.Gradient((n, n), kind="forward")

    def objective(x: np.ndarray) -> float:
        return ((forward(x) - b) ** 2).sum() / 2 + lam * np.hypot(*D.matvec(x).reshape(2, -1)).sum()

    def ours(tol: float, penalty: Any = None) -> gpudca.Result:
        penalty = gpudca.TotalVariation(penalty or gpudca.L1(lam), (n, n), isotropic=True)
        return gpudca.solve(A, b, penalty, tol=tol)

    def peers() -> Iterator[tuple[str, Peer]]:
        import pyproximal
        from pyproximal.optimization import primal, primaldual

        lengths, zero = pyproximal.L21(2, lam), np.zeros(n * n)
        K, sizes = pylops.VStack([A, D]), [A.shape[0], D.shape[0]]
        both = pyproximal.VStack([pyproximal.L2(b=b), lengths], nn=sizes)
        for tau in 0.3, 0.1, 1.0:
            given = (pyproximal.Box(), both, K, zero, tau, 0.99 / (9 * tau))
            yield (
                f"PyProximal, primal-dual with τ = {tau:g}",
                lambda n, w, given=given: primaldual.PrimalDual(*given, niter=n, callback=w),
            )
        for tau, inner in (30.0, 5), (100.0, 5):
            given = (lengths, A, b, D, zero, tau)
            yield (
                f"PyProximal, ADMM with τ = {tau:g} and {inner} steps of LSQR",
                lambda n, w, given=given, k=inner: primal.ADMML2(*given, n, callback=w, iter_lim=k)[
                    0
                ],
            )
        f, g = pyproximal.L2(A, b), pyproximal.TV((n, n), lam, 50, 0)
        yield "PyProximal, FISTA", proximal_gradient(f, g, n * n, tau=1.0, acceleration="fista")

    def remark(convex: np.ndarray, theirs: np.ndarray) -> str:
        seconds, log = timed(lambda: ours(1e-3, gpudca.LogSum(1e-4, 0.05)))
        first, second = (-10 * np.log10(np.mean((x - truth) ** 2)) for x in (convex, log.x))
        return f"{first:.1f} dB; with the log penalty {second:.1f} dB, in {seconds:.2g} s"

    return Case(ours, objective, peers, remark)


CASES = {
    case.__name__: case
    for case in (logistic, precision, denser_precision, completion, total_variation)
}


class _Enough(Exception):
    pass


def iterations_to(goal: float, case: Case, peer: Peer, limit: float) -> tuple[int, float, float]:
    """The peer's iterations, its seconds without the checks, and its last objective."""
    count, checking, value, start = 0, 0.0, np.inf, time.perf_counter()

    def watch(x: np.ndarray) -> None:
        nonlocal count, checking, value
        seconds, value = timed(lambda: case.objective(x))
        count, checking = count + 1, checking + seconds
        if value <= goal or time.perf_counter() - start - checking > limit:
            raise _Enough

    with contextlib.suppress(_Enough):
        peer(100_000, watch)
    return count, time.perf_counter() - start - checking, value


def compare(name: str, case: Case, patience: float) -> list[list[str]]:
    """A row for gpudca, and one for the best settings of each library."""
    least = case.objective(case.ours(TOLS[-1]).x)
    goal, best = least + GAP * abs(least), {}
    tol = next(tol for tol in TOLS if case.objective(case.ours(tol).x) <= goal)
    seconds, result = timed(lambda: case.ours(tol))
    tracemalloc.start()
    case.ours(tol)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    for label, peer in case.peers():
        library, limit = label.partition(",")[0], patience * seconds
        limit = min(limit, best[library][1]) if library in best else limit
        peer(1, None)  # imports and first calls are not timed
        count, taken, value = iterations_to(goal, case, peer, limit)
        excess = max(value - goal, 0) / abs(goal)
        print(f"{label}: {count} iterations, {taken:.3g} s, {excess:.0e} short", flush=True)
        if library not in best or (excess, taken) < best[library][:2]:
            best[library] = (excess, taken, label, peer, count)

    rows, x = [], result.x
    for excess, taken, label, peer, count in best.values():
        case.calls.clear()
        if not excess:
            taken, x = timed(lambda peer=peer, count=count: peer(count, None))
        ratio = f"{'over ' if excess else ''}{taken / seconds:.1f}×"
        note = f"stopped {excess:.0e} above the objective" if excess else ""
        rows.append(["", label, f"{taken:.3g}", ratio, str(len(case.calls) or ""), note])
    note = f"peak memory {peak / result.x.nbytes:.0f} copies of x; {case.remark(result.x, x)}"
    return [
        [name, f"gpudca, tol={tol:g}", f"{seconds:.3g}", "", str(result.n_products), note],
        *rows,
    ]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on each side")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--patience", type=float, default=20, help="a peer's most time over ours")
    options, rows = parser.parse_args(arguments), []
    print(hardware())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the peers are run to a count, and say so
        for name in options.cases:
            case = CASES[name](options.scale, np.random.default_rng(options.seed))
            rows += compare(name, case, options.patience)
    print_table(["case", "solver", "seconds", "ratio", "calls or products", ""], rows)


if __name__ == "__main__":
    main()
