"""A penalty of one's own: few nonzeros on the simplex, where the ℓ1 norm is constant."""

import numpy as np

import gpudca


class SparseSimplex(gpudca.Penalty):
    """P1 is the constraint x ≥ 0, Σx = 1. P2 = lam·‖x‖₂ rewards concentration."""

    def __init__(self, lam):
        self.lam = lam

    def value(self, x):
        inside = x.min() >= 0 and abs(x.sum() - 1) < 1e-9
        return -self.lam * np.linalg.norm(x) if inside else np.inf

    def convex_prox(self, v, step):
        shifts = (np.cumsum(np.sort(v)[::-1]) - 1) / np.arange(1, len(v) + 1)
        return np.maximum(v - shifts.max(), 0)

    def concave_subgradient(self, x):
        return self.lam * x / (np.linalg.norm(x) or 1)


rng = np.random.default_rng(0)
A, truth = rng.standard_normal((60, 200)), np.r_[0.5, 0.3, 0.2, np.zeros(197)]
b = A @ truth + 0.05 * rng.standard_normal(60)

fits = {lam: gpudca.solve(A, b, SparseSimplex(lam)).x for lam in (0, 3)}
for lam, x in fits.items():
    print(f"lam = {lam}: {np.count_nonzero(x)} nonzeros, starting {x[:3].round(2)}")
