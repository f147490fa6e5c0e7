"""Poisson rates with an exposure: once with factors as groups, and once within bounds."""

import numpy as np

import gpudca

rng = np.random.default_rng(0)
region, colour = rng.integers(4, size=(2, 3000))
X = np.c_[np.eye(4)[region][:, 1:], np.eye(4)[colour][:, 1:], rng.standard_normal(3000)]
years = rng.uniform(0.1, 5, 3000)
claims = rng.poisson(years * np.exp(X @ [0.5, -0.4, 0.1, 0, 0, 0, 0.3] - 1))

groups = 3 * ["region"] + 3 * ["colour"] + ["age"]
grouped = gpudca.DCRegressor(
    "mcp", alpha=0.04, loss="poisson", feature_groups=groups, standardize=True
)
bounded = gpudca.DCRegressor("l1", alpha=0.001, loss="poisson", bounds=(-0.25, 0.25))
for model in (grouped, bounded):
    print(model.fit(X, claims, offset=np.log(years)).coef_.round(2))
print("claims expected in two years:", grouped.predict(X[:3], offset=np.log([2, 2, 2])).round(2))
