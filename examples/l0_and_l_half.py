"""ℓ0 and ℓ½ are no differences of convex functions, but GIST needs only a value and a prox."""

import numpy as np

import gpudca


class L0(gpudca.Penalty):
    def __init__(self, lam):
        self.lam = lam

    def value(self, x):
        return self.lam * np.count_nonzero(x)

    def prox(self, v, step):
        return np.where(v**2 > 2 * step * self.lam, v, 0)


class LHalf(gpudca.Penalty):
    """Its prox is the half thresholding of Xu, Chang, Xu and Zhang (2012)."""

    def __init__(self, lam):
        self.lam = lam

    def value(self, x):
        return self.lam * np.sqrt(abs(x)).sum()

    def prox(self, v, step):
        threshold = 1.5 * (step * self.lam) ** (2 / 3)
        angle = np.arccos((threshold / np.maximum(abs(v), threshold)) ** 1.5 / np.sqrt(2))
        return np.where(abs(v) > threshold, 2 / 3 * v * (1 + np.cos(2 / 3 * (np.pi - angle))), 0)


A, b, truth = gpudca.make_sparse_recovery(m=200, n=600, s=40)
errors = {}
for penalty in gpudca.L1(0.02), LHalf(5e-3), L0(1e-3):
    x = gpudca.solve(A, b, penalty).x
    errors[name := type(penalty).__name__] = np.linalg.norm(x - truth) / np.linalg.norm(truth)
    print(f"{name}: {np.count_nonzero(x)} nonzeros, {errors[name]:.1%} error")
