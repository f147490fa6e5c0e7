"""Formulas written out plainly in NumPy, sharing no code with the library, and small problems."""

import os
import sys

import numpy as np
import scipy.sparse
from scipy.optimize import brentq
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import gpudca

NAMES = ["l1", "l1-l2", "log", "mcp", "scad", "transformed", "capped", "trimmed"]
METHODS = ["auto", "pdcae", "pdca", "gist"]
LOSSES = ["squared", "logistic", "huber", "poisson"]


def make_penalty(name, lam, **keywords):
    return {
        "l1": lambda: gpudca.L1(lam, **keywords),
        "l1-l2": lambda: gpudca.L1MinusL2(lam, **keywords),
        "log": lambda: gpudca.LogSum(lam, 0.5, **keywords),
        "mcp": lambda: gpudca.MCP(lam, 3.0, **keywords),
        "scad": lambda: gpudca.SCAD(lam, 3.7, **keywords),
        "transformed": lambda: gpudca.TransformedL1(lam, 1.3, **keywords),
        "capped": lambda: gpudca.CappedL1(lam, 0.7, **keywords),
        "trimmed": lambda: gpudca.TrimmedL1(lam, 2, **keywords),
    }[name]()


def host(x):
    if type(x).__module__.startswith("array_api_strict"):
        return np.from_dlpack(x.to_device(x.__array_namespace__().Device("CPU_DEVICE")))
    return x.get() if hasattr(x, "get") else np.asarray(x.cpu() if hasattr(x, "cpu") else x)


def strengths(p, n):
    return p.lam * (np.ones(n) if p.weights is None else p.weights)


def thresholds(p, n):
    kind = type(p).__name__
    factor = 1 / p.eps if kind == "LogSum" else (p.a + 1) / p.a if kind == "TransformedL1" else 1
    return factor * strengths(p, n)


def value(p, x):
    """P over the last axis."""
    u, lam = np.abs(x), strengths(p, x.shape[-1])
    match type(p).__name__:
        case "L1":
            terms = lam * u
        case "L1MinusL2":
            return (lam * u).sum(-1) - p.alpha * np.linalg.norm(lam * u, axis=-1)
        case "LogSum":
            terms = lam * np.log1p(u / p.eps)
        case "MCP":
            terms = np.where(
                u <= p.gamma * lam, lam * u - u**2 / (2 * p.gamma), p.gamma * lam**2 / 2
            )
        case "SCAD":
            middle = (2 * p.gamma * lam * u - u**2 - lam**2) / (2 * (p.gamma - 1))
            flat = (p.gamma + 1) * lam**2 / 2
            terms = np.where(u <= lam, lam * u, np.where(u <= p.gamma * lam, middle, flat))
        case "TransformedL1":
            terms = lam * (p.a + 1) * u / (p.a + u)
        case "CappedL1":
            terms = lam * np.minimum(u, p.cap)
        case "TrimmedL1":
            terms = np.sort(lam * u, axis=-1)[..., : max(x.shape[-1] - p.k, 0)]
    return terms.sum(-1)


def phase(x):
    return x / np.where(x == 0, 1, np.abs(x))


def subgradient(p, x):
    u, lam = np.abs(x), strengths(p, len(x))
    match type(p).__name__:
        case "L1":
            size = 0 * u
        case "L1MinusL2":
            size = p.alpha * lam**2 * u / (np.linalg.norm(lam * u) or 1)
        case "LogSum":
            size = lam * (1 / p.eps - 1 / (u + p.eps))
        case "MCP":
            size = np.minimum(lam, u / p.gamma)
        case "SCAD":
            size = np.maximum(np.minimum(p.gamma * lam, u) - lam, 0) / (p.gamma - 1)
        case "TransformedL1":
            size = lam * (p.a + 1) * (1 / p.a - p.a / (p.a + u) ** 2)
        case "CappedL1":
            size = lam * (u > p.cap)
        case "TrimmedL1":
            size = lam * np.isin(np.arange(len(x)), np.argsort(-lam * u, kind="stable")[: p.k])
    return phase(x) * size


def loss_and_slope(loss, z, b):
    r = z - b
    if loss == "squared":
        return np.abs(r) ** 2 / 2, r
    if loss == "huber":
        return np.where(abs(r) <= 1.35, r**2 / 2, 1.35 * (abs(r) - 1.35 / 2)), np.clip(
            r, -1.35, 1.35
        )
    if loss == "logistic":
        return np.logaddexp(0, z) - (b > 0) * z, expit(z) - (b > 0)
    return np.exp(z) - b * z, np.exp(z) - b


def gradient_at_zero_in_own_units(A, b, loss, weights, fit_intercept):
    intercept = 0.0
    if fit_intercept:
        A = A - weights @ A / weights.sum()
        if loss == "squared":
            intercept = weights @ b / weights.sum()
        else:
            reach = 50 + np.abs(b).max() * (loss == "huber")
            slope = lambda c: weights @ loss_and_slope(loss, c + 0 * b, b)[1]  # noqa: E731
            intercept = brentq(slope, -reach, reach) if slope(-reach) < 0 < slope(reach) else 0.0
    gradient = np.abs(A.conj().T @ (weights * loss_and_slope(loss, intercept + 0 * b, b)[1]))
    lengths = np.sqrt(weights @ np.abs(A) ** 2)
    useful = lengths > 1e-14 * lengths.max()
    lengths = np.where(useful, lengths, lengths.max() or 1)
    return lengths * ((useful * gradient / lengths).max() or 1)


def measure(
    A, b, p, x, intercept=0.0, loss="squared", sample_weight=None, ridge=0.0, fit_intercept=False
):
    """The objective and the stationarity, in double precision."""
    A = A.toarray() if scipy.sparse.issparse(A) else host(A)
    A, b, x = (v.astype(np.result_type(v, np.float64)) for v in (A, host(b), host(x)))
    weights = np.ones(len(b)) if sample_weight is None else host(sample_weight)
    terms, slope = loss_and_slope(loss, A @ x + intercept, b)
    objective = weights @ terms + value(p, x) + ridge / 2 * np.vdot(x, x).real
    g, w = A.conj().T @ (weights * slope) + ridge * x - subgradient(p, x), thresholds(p, len(x))
    at_zero = np.maximum((-g.real if p.positive else np.abs(g)) - w, 0)
    violation = np.where(x != 0, np.abs(g + w * phase(x)), at_zero)
    scale = w
    if not w.all():
        model = (loss, weights, fit_intercept)
        own = gradient_at_zero_in_own_units(A, b, *model)
        scale = np.where(w > 0, w, own * min([0.01, *(w / own)[w > 0]]))
    pull = abs(weights @ slope) / scale.max() if fit_intercept else 0.0
    return objective, max((violation / scale).max(), pull)


def assert_solved(result, A, b, p, tol=1e-3, rounding=1e-9, **model):
    objective, stationarity = measure(A, b, p, result.x, result.intercept, **model)
    assert result.converged
    assert stationarity <= tol + rounding
    assert abs(result.stationarity - stationarity) <= rounding
    assert abs(result.objective - objective) <= rounding * max(abs(objective), 1e-3)
    assert not (p.positive and (host(result.x) < 0).any())


def small_problem(m=40, n=25, loss="squared", seed=0, correlation=0.0):
    """Columns of about unit length, and four true nonzeros."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, n))
    for j in range(1, n):
        A[:, j] = correlation * A[:, j - 1] + np.sqrt(1 - correlation**2) * A[:, j]
    A /= np.sqrt(m)
    truth = np.zeros(n)
    truth[rng.permutation(n)[:4]] = np.array([3, -2.5, 2, 1.5])[:n]
    z = A @ truth
    b = {
        "squared": lambda: z + 0.05 * rng.standard_normal(m),
        "huber": lambda: z + 0.3 * rng.standard_t(2, m),
        "logistic": lambda: (rng.random(m) < expit(2 * z)).astype(float),
        "poisson": lambda: rng.poisson(np.exp(z)).astype(float),
    }[loss]()
    return A, b


#: The environment that keeps gloo on this machine. On Windows it needs no name.
LOOPBACK = (
    {} if os.name == "nt" else {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
)


def logistic_regression(alpha, **settings):
    """scikit-learn's, whose strength is `alpha` from 1.10, and which needs `penalty` before 1.8."""
    known = LogisticRegression().get_params()
    if known.get("penalty") == "l2" and settings.pop("l1_ratio", 0):
        settings["penalty"] = "l1"
    strength = {"alpha": alpha} if "alpha" in known else {"C": 1 / alpha}
    return LogisticRegression(**strength, **settings)
