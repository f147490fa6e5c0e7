"""Many targets, groups, Cox and noise levels: each case with its own independent check."""

import dataclasses

import numpy as np

from .cases import Case, autoregression, signal


@dataclasses.dataclass(frozen=True)
class ManyTargets(Case):
    """`b` has a column for each, and `lams` one entry, the same for all."""

    def measures(self, xs: np.ndarray) -> np.ndarray:
        each = (Case(self.A, b, self.penalty, self.lams, weight=self.weight) for b in self.b.T)
        return np.array([case.measure(x, self.lams[0]) for case, x in zip(each, xs, strict=True)])


@dataclasses.dataclass(frozen=True)
class Grouped(Case):
    """Groups of `size` neighbours with weight one; or if `b` is a matrix, a feature's targets."""

    size: int = 1

    def measure(self, x: np.ndarray, lam: float) -> tuple[float, float]:
        x = x.reshape(self.A.shape[1], *self.b.shape[1:])
        residual = self.A @ x - self.b
        x, g = (v.reshape(-1, self.size) for v in (x, self.weight * self.A.T @ residual))
        lengths = np.linalg.norm(x, axis=1)
        slopes = np.linalg.norm(g + lam * x / np.where(lengths, lengths, 1)[:, None], axis=1)
        objective = 0.5 * self.weight * (residual**2).sum() + lam * lengths.sum()
        return objective, max(0, (slopes - lam * (lengths == 0)).max() / lam)


@dataclasses.dataclass(frozen=True)
class Survival(Case):
    """`b` has the times, which are distinct and falling, and the events."""

    def measure(self, x: np.ndarray, lam: float) -> tuple[float, float]:
        z, events = self.A @ x, self.b[:, 1]
        sets = np.cumsum(np.exp(z))
        g = self.weight * self.A.T @ (np.exp(z) * np.cumsum((events / sets)[::-1])[::-1] - events)
        violations = np.where(x != 0, abs(g + lam * np.sign(x)), abs(g) - lam)
        objective = self.weight * events @ (np.log(sets) - z) + lam * abs(x).sum()
        return objective, max(0, violations.max() / lam)


@dataclasses.dataclass(frozen=True)
class KnownNoise(Case):
    """`lams` holds the noise level. The gap is the worse of the excess residual and duality gap."""

    def measure(self, x: np.ndarray, lam: float) -> tuple[float, float]:
        residual, norm = self.b - self.A @ x, abs(x).sum()
        length = np.linalg.norm(residual)
        dual = (self.b @ residual - lam * length) / abs(self.A.T @ residual).max()
        return norm, max(length / lam - 1, 1 - dual / norm)


def sparse_coding(count: int, m: int = 256, n: int = 1024, nonzeros: int = 20) -> Case:
    """Columns of about unit length, and λ a tenth of the median largest one."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((n, m)).T / np.sqrt(m)
    B = np.transpose([signal(A, nonzeros, rng, 0.05) for _ in range(count)])
    lam = 0.1 * np.median(abs(A.T @ B).max(axis=0)) / m
    return ManyTargets(A, B, "l1", np.array([lam]), weight=1 / m, job="many")


def _grid(gradient_sizes: np.ndarray, ratio: float) -> np.ndarray:
    return gradient_sizes.max() * np.geomspace(1, ratio, 30)


def group_path(m: int, n: int, size: int = 5) -> Case:
    X, y = autoregression(m, n, 30)
    lams = _grid(np.linalg.norm((X.T @ y / m).reshape(-1, size), axis=1), 0.02)
    return Grouped(X, y, "l1", lams, weight=1 / m, job="groups", size=size)


def multi_task_path(m: int, n: int, count: int = 10) -> Case:
    X, rng = autoregression(m, n, 1)[0], np.random.default_rng(1)
    Y = np.transpose([signal(X[:, :: n // 30], 20, rng) for _ in range(count)])
    lams = _grid(np.linalg.norm(X.T @ Y / m, axis=1), 0.05)
    return Grouped(X, Y, "l1", lams, weight=1 / m, job="joint", size=count)


def coherent_joint(sensors: int, sources: int, count: int = 40) -> Case:
    """As in EEG: dipoles of three directions in a ball, seen from its upper half. Five are on."""
    rng = np.random.default_rng(0)
    outside, inside = rng.standard_normal((sensors, 1, 3)), rng.standard_normal((sources, 3))
    outside[..., 2] = abs(outside[..., 2])
    outside /= np.linalg.norm(outside, axis=2, keepdims=True)
    inside *= rng.uniform(0.5, 0.8, (sources, 1)) / np.linalg.norm(inside, axis=1, keepdims=True)
    gain = (outside - inside) / np.linalg.norm(outside - inside, axis=2, keepdims=True) ** 3
    A = np.asfortranarray((gain / np.linalg.norm(gain, axis=(0, 2))[:, None]).reshape(sensors, -1))
    on = 3 * rng.choice(np.flatnonzero(inside[:, 2] > 0), 5, replace=False)[:, None] + np.arange(3)
    B = A[:, on.ravel()] @ rng.standard_normal((15, count))
    B += 0.1 * B.std() * rng.standard_normal(B.shape)
    lam = 0.2 * np.linalg.norm((A.T @ B / sensors).reshape(sources, -1), axis=1).max()
    return Grouped(A, B, "l1", np.array([lam]), weight=1 / sensors, job="sources", size=3 * count)


def cox_path(m: int, n: int) -> Case:
    (X, z), rng = autoregression(m, n, 20), np.random.default_rng(1)
    times = rng.exponential(np.exp(-z / z.std()))
    order, events = np.argsort(-times), 1.0 * (rng.random(m) < 0.7)
    X, y = np.asfortranarray(X[order]), np.c_[times[order], events]
    at_zero = X.T @ (np.cumsum((events / np.arange(1, m + 1))[::-1])[::-1] - events) / m
    return Survival(X, y, "l1", _grid(abs(at_zero), 0.1), weight=1 / m, job="cox")


def known_noise(m: int, n: int) -> Case:
    rng = np.random.default_rng(0)
    A = rng.standard_normal((n, m)).T / np.sqrt(m)
    b = signal(A, m // 9, rng, 0.03)
    return KnownNoise(A, b, "l1", np.array([0.03 * np.linalg.norm(b)]), job="recover")


#: name → (the problem, a small one of the same kind)
MODEL_CASES = {
    "many": (lambda: sparse_coding(300), lambda: sparse_coding(20)),
    "many-patches": (lambda: sparse_coding(10000, 64, 256), lambda: sparse_coding(99, 64, 256)),
    "many-simple": (lambda: sparse_coding(10000, 64, 256, 5), lambda: sparse_coding(99, 64, 256)),
    "many-wide": (lambda: sparse_coding(256, 512, 10000), lambda: sparse_coding(20, 512, 3000)),
    "coherent-joint": (lambda: coherent_joint(128, 2011), lambda: coherent_joint(64, 500)),
    "group-path": (lambda: group_path(500, 5000), lambda: group_path(200, 500)),
    "multi-task-path": (lambda: multi_task_path(500, 3000), lambda: multi_task_path(200, 300)),
    "cox-path": (lambda: cox_path(1000, 1000), lambda: cox_path(300, 200)),
    "recover": (lambda: known_noise(1440, 5120), lambda: known_noise(720, 2560)),
}
