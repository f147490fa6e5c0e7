"""A sparse precision matrix: the graphical lasso, and the same with MCP."""

import numpy as np

import gpudca

P, ROWS = 100, 1000
truth = np.eye(P) + 0.4 * (np.eye(P, k=1) + np.eye(P, k=-1))
data = np.random.default_rng(0).multivariate_normal(np.zeros(P), np.linalg.inv(truth), ROWS)
# In the units of the correlations, one step size suits all entries, however the data are scaled.
S, spreads = np.corrcoef(data.T), data.std(axis=0)


def negative_log_likelihood(X):
    try:
        factor = np.linalg.cholesky(X)
    except np.linalg.LinAlgError:
        return np.inf  # X is not positive definite
    inverse = np.linalg.inv(X)
    return np.vdot(S, X) - 2 * np.log(factor.diagonal()).sum(), S - (inverse + inverse.T) / 2


errors = {}
for kind in gpudca.L1, gpudca.MCP:
    penalty = kind(0.12, weights=1 - np.eye(P))
    X = gpudca.minimize(negative_log_likelihood, np.eye(P), penalty, jac=True).x
    X /= np.outer(spreads, spreads)
    errors[kind.__name__] = error = np.linalg.norm(X - truth) / np.linalg.norm(truth)
    print(
        f"{kind.__name__}: {np.count_nonzero(np.triu(X, 1))} edges for {P - 1}, {error:.0%} error"
    )
