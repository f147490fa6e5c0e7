"""A matrix of rank 5 from 30% of its entries, with a convex and two nonconvex penalties."""

import numpy as np

import gpudca

rng = np.random.default_rng(0)
truth = rng.standard_normal((150, 5)) @ rng.standard_normal((5, 150))
is_seen = rng.random(truth.shape) < 0.3
seen = truth + 0.1 * rng.standard_normal(truth.shape)


def misfit(X):
    residual = is_seen * (X - seen)
    return np.vdot(residual, residual) / 2, residual


errors = {}
for penalty in gpudca.L1(1.5), gpudca.L1MinusL2(1.5), gpudca.MCP(1.5, gamma=10):
    X = gpudca.minimize(misfit, np.zeros(truth.shape), gpudca.LowRank(penalty), jac=True).x
    errors[type(penalty).__name__] = error = np.linalg.norm(X - truth) / np.linalg.norm(truth)
    print(f"{penalty}: rank {np.linalg.matrix_rank(X)}, {error:.1%} error")
