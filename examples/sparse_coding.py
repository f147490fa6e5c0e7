"""Many signals on one dictionary: each with its own support, and then all with the same."""

import numpy as np

import gpudca

rng = np.random.default_rng(0)
A = rng.standard_normal((40, 200)) / np.sqrt(40)
truth = np.zeros((30, 200))
truth[:, rng.choice(200, 18, replace=False)] = rng.standard_normal((30, 18))
B = A @ truth.T + 0.01 * rng.standard_normal((40, 30))

errors = {}
for joint, lam in ((False, 0.05), (True, 0.3)):
    batch = gpudca.solve_many(A, B, gpudca.MCP(lam), joint=joint)
    errors[joint] = np.linalg.norm(batch.xs - truth) / np.linalg.norm(truth)
    print(f"joint={joint}: {batch}, relative error {errors[joint]:.3f}")
