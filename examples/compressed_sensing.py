"""ℓ1−ℓ2 recovers signals that ℓ1 misses, when the columns are nearly parallel."""

import numpy as np

import gpudca

m, n, spikes, oversampling, trials = 48, 600, 12, 10, 10
recovered = {"L1": 0, "L1MinusL2": 0}
for seed in range(trials):
    rng = np.random.default_rng(seed)
    # Cosines on a frequency grid ten times finer than the samples resolve.
    A = np.cos(2 * np.pi * np.outer(rng.random(m), np.arange(n)) / oversampling) / np.sqrt(m)
    truth = np.zeros(n)
    truth[rng.choice(np.arange(10, n, 2 * oversampling), spikes, replace=False)] = (
        rng.standard_normal(spikes)
    )
    for name in recovered:
        x = gpudca.solve(A, A @ truth, getattr(gpudca, name)(1e-5)).x
        recovered[name] += np.linalg.norm(x - truth) < 1e-2 * np.linalg.norm(truth)

for name, count in recovered.items():
    print(f"{name} recovers {count} of {trials} signals")
