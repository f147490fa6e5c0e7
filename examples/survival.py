"""Which of 60 markers shorten survival? Three do."""

import numpy as np

import gpudca

rng = np.random.default_rng(0)
X = rng.standard_normal((400, 60))
failure, censoring = rng.exponential(np.exp(-X[:, :3] @ [1, 0.8, -0.8])), rng.exponential(2, 400)
y = np.c_[np.minimum(failure, censoring), failure <= censoring]

model = gpudca.DCCoxCV("mcp", alphas=15, min_ratio=0.1, rule="1se").fit(X[:300], y[:300])
concordance = model.score(X[300:], y[300:])
print(f"markers {np.flatnonzero(model.coef_)}, held-out concordance {concordance:.2f}")
