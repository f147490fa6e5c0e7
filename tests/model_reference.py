"""Every model's objective and stationarity, written out plainly and sharing no code with gpudca."""

import dataclasses

import numpy as np
from reference import host, loss_and_slope, make_penalty, subgradient, thresholds, value
from scipy.special import expit, log_softmax, logsumexp


def cox_loss_and_slopes(z, y, weights, ties="efron"):
    total, slopes = 0.0, np.zeros(len(z))
    starts, stops = y[:, 0] if y.shape[1] == 3 else -np.inf, y[:, -2]
    for time in set(stops[(y[:, -1] == 1) & (weights > 0)]):
        at_risk = (starts < time) & (time <= stops)
        failed = (stops == time) & (y[:, -1] == 1) & (weights > 0)
        for k in range(failed.sum()):
            left = weights * at_risk * (1 - failed * (k / failed.sum() if ties == "efron" else 0))
            log_set = logsumexp(z[left > 0], b=left[left > 0])
            total += weights[failed].mean() * log_set
            slopes += weights[failed].mean() * left * np.exp(np.where(left > 0, z - log_set, 0))
        total -= weights[failed] @ z[failed]
        slopes -= weights * failed
    return total, slopes


@dataclasses.dataclass
class Model:
    """`b` has a column for each output if the fit is `joint` or multinomial."""

    A: np.ndarray
    b: np.ndarray
    penalty: str = "l1"
    loss: str = "squared"
    groups: np.ndarray | None = None
    joint: bool = False
    fit_intercept: bool = False
    sample_weight: np.ndarray | None = None
    offset: np.ndarray | None = None
    bounds: tuple | None = None
    ridge: float = 0.0
    l1_ratio: float = 1.0

    @property
    def keywords(self):
        names = ("loss", "fit_intercept", "sample_weight", "offset", "bounds", "ridge", "l1_ratio")
        return {name: getattr(self, name) for name in names}

    def at(self, lam):
        return make_penalty(self.penalty, lam, groups=self.groups)

    def loss_and_slopes(self, z):
        """Both `z` and the slopes have a column for each output."""
        weights = np.ones(len(z)) if self.sample_weight is None else self.sample_weight
        z = z if self.offset is None else z + self.offset.reshape(len(z), -1)
        if self.loss == "cox":
            total, slopes = cox_loss_and_slopes(z[:, 0], self.b, weights)
            return total, slopes[:, None]
        if self.loss == "multinomial":
            logs = log_softmax(z, axis=1)
            terms, slopes = -self.b * logs, np.exp(logs) - self.b
        else:
            terms, slopes = loss_and_slope(self.loss, z, self.b.reshape(z.shape))
        return (weights @ terms).sum(), weights[:, None] * slopes

    def measure(self, x, intercept, lam):
        """The objective and the stationarity."""
        x = np.asarray(host(x), float).reshape(-1, self.A.shape[1])
        loss, slopes = self.loss_and_slopes(self.A @ x.T + intercept)

        labels = np.arange(x.shape[1]) if self.groups is None else self.groups
        _, member, sizes = np.unique(labels, return_inverse=True, return_counts=True)
        layers = 1 if self.joint else len(x)
        member = (member + len(sizes) * (np.arange(len(x)) % layers)[:, None]).ravel()
        weights = np.tile(np.sqrt(sizes), layers)
        plain = make_penalty(self.penalty, lam * self.l1_ratio, weights=weights)
        ridge = self.ridge + lam * (1 - self.l1_ratio) * weights[member]
        gradient = (slopes.T @ self.A).ravel() + ridge * x.ravel()

        def lengths(v):
            return np.sqrt(np.bincount(member, v**2))

        low, high = (np.resize(v, x.size) for v in self.bounds or (-np.inf, np.inf))
        x, u = x.ravel(), lengths(x.ravel())
        assert (low <= x).all()
        assert (x <= high).all()
        bars = thresholds(plain, len(u))
        slope = gradient + ((bars - subgradient(plain, u)) / np.where(u, u, 1))[member] * x
        is_blocked = ((x >= high) & (slope < 0)) | ((x <= low) & (slope > 0))
        violations = lengths(slope * ~is_blocked) / bars - (u == 0)
        pull = abs(slopes.sum(axis=0)).max() / bars.max() if self.fit_intercept else 0.0
        return loss + value(plain, u) + ridge / 2 * x @ x, max(violations.max(), pull, 0.0)

    def assert_solved(self, result, tol=1e-3):
        objective, stationarity = self.measure(result.x, result.intercept, result.lam)
        assert result.converged
        assert stationarity <= 1.01 * tol
        assert abs(result.objective - objective) <= 1e-8 * max(abs(objective), 1)


def with_starts(y, seed=0):
    """Some of the rows enter late, and at times at which others fail."""
    return np.c_[np.floor(np.random.default_rng(seed).random(len(y)) ** 2 * y[:, 0]), y]


def data(loss, m=80, n=12, outputs=None, seed=0, strength=1.0):
    """Standard normal columns, of which the first three matter."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, n))
    z = A[:, :3] @ (strength * rng.uniform(-1, 1, (min(n, 3), outputs or 1)))
    if loss == "cox":
        return A, np.c_[np.ceil(8 * rng.exponential(np.exp(-z[:, 0]))), rng.random(m) < 0.7]
    if loss == "multinomial":
        return A, np.eye(outputs)[(z + rng.gumbel(size=z.shape)).argmax(axis=1)]
    if loss in ("squared", "huber"):
        b = z + 0.5 * rng.standard_normal(z.shape)
    else:
        b = 1.0 * (rng.random(z.shape) < expit(z) if loss == "logistic" else rng.poisson(np.exp(z)))
    return A, b if outputs else b[:, 0]
