"""The calls that `device_counts.py` prices, each with a check that owes nothing to gpudca."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import gpudca

from . import cases
from .model_cases import Grouped, cox_path, sparse_coding
from .r_cases import family

_PENALTIES = {
    **{"l1": gpudca.L1, "l1-l2": gpudca.L1MinusL2},
    **{"log": gpudca.LogSum, "mcp": gpudca.MCP},
}


class Call(NamedTuple):
    A: Any
    #: From A and more keywords, to the answer.
    run: Callable[..., Any]
    #: From the answer, to its mean objective and worst stationarity.
    check: Callable[[Any], tuple[float, float]]


def _summary(measures: np.ndarray) -> tuple[float, float]:
    return float(measures[:, 0].mean()), float(measures[:, 1].max())


def _solve(case: cases.Case, **model: Any) -> Call:
    lams, loss = case.lams / case.weight, model.pop("loss", "squared")
    penalty = _PENALTIES[case.penalty](lams[0], **model)

    def run(A: Any, **where: Any) -> Any:
        if case.job == "many":
            return gpudca.solve_many(A, case.b, penalty, progress=False, **where).xs
        if len(lams) == 1:
            return gpudca.solve(A, case.b, penalty, loss=loss, progress=False, **where).x[None]
        return gpudca.solve_path(A, case.b, penalty, lams=lams, progress=False, **where).xs

    return Call(case.A, run, lambda xs: _summary(case.measures(xs)))


def paper(penalty: str, size: int) -> Call:
    return _solve(cases.paper(penalty, size))


def host_path() -> Call:
    A, b, _ = gpudca.make_sparse_recovery(500, 3000, 30, noise=0.05)
    return _solve(cases.Case(A, b, "mcp", np.abs(A.T @ b).max() * np.geomspace(1, 0.01, 50)))


def cross_validation(penalty: str, m: int, n: int) -> Call:
    """Five folds and 50 strengths. The path on all rows is checked."""
    case = dataclasses.replace(cases.correlated("squared", m, n), penalty=penalty)

    def run(X: Any, device: str | None = None, backend: str | None = None) -> Any:
        model = gpudca.DCRegressorCV(penalty, alphas=case.lams, device=device)
        return model.fit(X, case.b).coef_path_

    return Call(case.A, run, lambda xs: _summary(case.measures(xs)))


def multinomial(m: int, n: int, classes: int) -> Call:
    """ℓ1 at a twentieth of the largest λ, with a tenth of the features in use."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((m, n), np.float32)
    truth = rng.standard_normal((n, classes)) * (rng.random((n, classes)) < 0.1) / (0.05 * n) ** 0.5
    labels = (X @ truth + rng.gumbel(size=(m, classes))).argmax(axis=1)
    B = np.eye(classes, dtype=np.float32)[labels]
    lam = 0.05 * float(abs(X.T @ (B - B.mean(axis=0))).max())
    small = family("multinomial", 20, 8, 0.5, "path")
    case = dataclasses.replace(small, A=X.astype(np.float64), b=labels)

    def run(A: Any, **where: Any) -> Any:
        model = {"loss": "multinomial", "fit_intercept": True, "progress": False}
        batch = gpudca.solve_many(A, B, gpudca.L1(lam), **model, **where)
        return np.c_[[result.intercept for result in batch.results], batch.xs]

    return Call(X, run, lambda x: case.measure(x, lam / m))


@dataclasses.dataclass(frozen=True)
class _GroupedLog(Grouped):
    """The log penalty on groups of `size` neighbours, or on complex numbers."""

    def measure(self, x: np.ndarray, lam: float) -> tuple[float, float]:
        residual = self.A @ x - self.b
        x, g = (v.reshape(-1, self.size) for v in (x, self.A.conj().T @ residual))
        u, lam = np.linalg.norm(x, axis=1), lam * self.size**0.5
        own = (lam / (u + cases.EPS) / np.where(u, u, 1))[:, None] * x
        worst = (np.linalg.norm(g + own, axis=1) * cases.EPS / lam - (u == 0)).max()
        return 0.5 * np.linalg.norm(residual) ** 2 + lam * np.log1p(u / cases.EPS).sum(), worst


def groups(size: int) -> Call:
    case = cases.paper("log", size)
    labels = np.arange(case.A.shape[1]) // 4
    return _solve(_GroupedLog(case.A, case.b, "log", case.lams, size=4), groups=labels)


def complex_data(size: int) -> Call:
    real, imaginary = (
        gpudca.make_sparse_recovery(720 * size, 2560 * size, 80 * size, seed=k) for k in (0, 1)
    )
    A = (real[0] + 1j * imaginary[0]) / 2**0.5
    b = A @ real[2] + 0.01 * np.random.default_rng(0).standard_normal(len(A))
    return _solve(_GroupedLog(A, b, "log", np.array([5e-4])))


def many(count: int, m: int, n: int, dtype: str) -> Call:
    case = sparse_coding(count, m, n)
    A, B = case.A.astype(dtype), case.b.astype(dtype)
    return _solve(dataclasses.replace(case, A=A.astype(float), b=B))._replace(A=A)


def cox(m: int, n: int) -> Call:
    case = cox_path(m, n)
    return _solve(dataclasses.replace(case, lams=0.3 * case.lams[-1:]), loss="cox")


def sparse(m: int, n: int) -> Call:
    case = cases.text(m, n)
    return _solve(dataclasses.replace(case, lams=0.1 * case.lams))


CALLS: dict[str, Callable[[], Call]] = {
    **{
        f"{penalty}-{size}": functools.partial(paper, penalty, size)
        for size in range(1, 11)
        for penalty in ("log", "l1-l2")
    },
    "host-path": host_path,
    "cv-mid": lambda: cross_validation("l1", 500, 3000),
    "cv-large": lambda: cross_validation("mcp", 2000, 10000),
    "multinomial": lambda: multinomial(20000, 1000, 10),
    "groups-1": lambda: groups(1),
    "groups-4": lambda: groups(4),
    "many": lambda: many(300, 256, 1024, "float64"),
    "many-large": lambda: many(1024, 512, 4096, "float32"),
    "sparse": lambda: sparse(100_000, 200_000),
    "cox": lambda: cox(10000, 4000),
    "complex": lambda: complex_data(2),
}
