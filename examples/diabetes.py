"""MCP and SCAD on scikit-learn's diabetes data, and the lasso as a check."""

import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso

import gpudca

data = load_diabetes()
A, b, lam = data.data, data.target, 60.0

penalties = {"L1": gpudca.L1(lam), "MCP": gpudca.MCP(lam), "SCAD": gpudca.SCAD(lam)}
fits = {name: gpudca.solve(A, b, p, fit_intercept=True).x for name, p in penalties.items()}
# `solve` sums the loss over the rows and Lasso averages it.
fits["Lasso"] = Lasso(alpha=lam / len(b), tol=1e-12).fit(A, b).coef_

print(" " * 6 + "".join(f"{name:>9}" for name in fits))
for j, feature in enumerate(data.feature_names):
    print(f"{feature:<6}" + "".join(f"{x[j]:9.1f}" for x in fits.values()))
print(f"L1 and Lasso differ by {np.abs(fits['L1'] - fits['Lasso']).max():.0e}")
