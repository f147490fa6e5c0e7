"""The fits that R's users run most, on one thread, each with a check of its own.

The columns are standardised and AR(0.5), with 8 true nonzeros, and the grid has 100 strengths.
An answer is the path on all rows: for each strength and output, an intercept and then x.
Where it has no intercepts, the check finds the best ones.
"""

import dataclasses

import numpy as np
from scipy.optimize import root
from scipy.special import expit, log_softmax

from .cases import GAMMA, Case

FOLDS = 5


@dataclasses.dataclass(frozen=True)
class Family(Case):
    """The mean `loss`, with the penalty on groups of `size` neighbours at the weight √size."""

    size: int = 1
    threads: int | None = 1

    @property
    def outputs(self) -> int:
        return int(self.b.max()) + 1 if self.loss == "multinomial" else 1

    @property
    def fold_of_row(self) -> np.ndarray:
        return np.arange(len(self.b)) % FOLDS

    def loss_and_slopes(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """Summed over the rows. `z` and the slopes have a column for each output."""
        b = self.b.reshape(len(z), -1)
        if self.loss == "squared":
            return 0.5 * ((z - b) ** 2).sum(), z - b
        if self.loss == "logistic":
            return (np.logaddexp(0, z) - b * z).sum(), expit(z) - b
        if self.loss == "multinomial":
            logs, is_own = log_softmax(z, axis=1), b == np.arange(self.outputs)
            return -logs[is_own].sum(), np.exp(logs) - is_own
        at_risk, events = b[:, 0] >= b[:, :1], b[:, 1:]
        sets = at_risk @ np.exp(z)
        return (events * (np.log(sets) - z)).sum(), np.exp(z) * (
            at_risk.T @ (events / sets)
        ) - events

    def _best_intercepts(self, z: np.ndarray) -> np.ndarray:
        def slopes(intercepts: np.ndarray) -> np.ndarray:
            return self.loss_and_slopes(z + intercepts)[1].mean(axis=0) + intercepts.sum()

        return root(slopes, np.zeros(self.outputs)).x

    def measure(self, x: np.ndarray, lam: float) -> tuple[float, float]:
        rows, lam = x.reshape(self.outputs, -1), lam * np.sqrt(self.size)
        if rows.shape[1] == self.A.shape[1]:
            rows = np.c_[self._best_intercepts(self.A @ rows.T), rows]
        loss, slopes = self.loss_and_slopes(self.A @ rows[:, 1:].T + rows[:, 0])
        gradient = (slopes.T @ self.A).reshape(-1, self.size) / len(self.b)
        x = rows[:, 1:].reshape(-1, self.size)
        u = np.linalg.norm(x, axis=1)
        terms, own = lam * u, lam + 0 * u
        if self.penalty == "mcp":
            inside = np.minimum(u, GAMMA * lam)
            terms, own = lam * inside - inside**2 / (2 * GAMMA), lam - inside / GAMMA
        total = gradient + (own / np.where(u, u, 1))[:, None] * x
        violations = np.linalg.norm(total, axis=1) - lam * (u == 0)
        worst = max(violations.max(), abs(slopes.mean(axis=0)).max())
        return loss / len(self.b) + terms.sum(), worst / lam


def family(loss: str, m: int, n: int, ratio: float, job: str, size: int = 1, seed: int = 0) -> Case:
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, m)).T
    for j in range(1, n):
        X[:, j] = 0.5 * X[:, j - 1] + np.sqrt(0.75) * X[:, j]
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    for j in range(0, n if size > 1 else 0, size):  # grpreg would, and solve another problem
        X[:, j : j + size] = np.sqrt(m) * np.linalg.qr(X[:, j : j + size])[0]
    z = X[:, rng.choice(n, 8, replace=False)] @ rng.standard_normal((8, 4))
    y = {
        "squared": lambda: z[:, 0] + rng.standard_normal(m),
        "logistic": lambda: 1.0 * (rng.random(m) < expit(z[:, 0])),
        "multinomial": lambda: (z + rng.gumbel(size=z.shape)).argmax(axis=1),
        "cox": lambda: np.c_[rng.exponential(np.exp(-z[:, 0] / 2)), rng.random(m) < 0.7],
    }[loss]()
    case = Family(X, y, "mcp" if size > 1 else "l1", np.ones(1), loss, 1 / m, job, size=size)
    slopes = case.loss_and_slopes(np.zeros((m, case.outputs)))[1]
    first = np.linalg.norm((slopes.T @ X).reshape(-1, size), axis=1).max() / m / np.sqrt(size)
    return dataclasses.replace(case, lams=first * np.geomspace(1, ratio, 100))


def _twice(*arguments: object) -> tuple[object, object]:
    return (lambda: family(*arguments),) * 2


#: name → (the problem, one of the same kind that triggers compilation)
R_CASES = {
    "logistic-tall": _twice("logistic", 10000, 100, 0.001, "path"),
    "multinomial-cv": _twice("multinomial", 400, 100, 0.05, "folds"),
    "cox-cv": _twice("cox", 300, 500, 0.1, "folds"),
    "group-mcp-path": _twice("squared", 500, 2500, 0.05, "path", 5),
}
