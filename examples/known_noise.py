"""Compressed sensing when the noise level is known, and the strength is not."""

import numpy as np

import gpudca

A, b, truth = gpudca.make_sparse_recovery(m=200, n=1000, s=40, noise=0.01)
noise, errors = 0.01 * np.sqrt(200), {}
for penalty in (gpudca.L1(1), gpudca.LogSum(1, eps=0.1)):
    result = gpudca.recover(A, b, penalty, noise=noise)
    name = type(penalty).__name__
    error = errors[name] = np.linalg.norm(result.x - truth)
    residual = np.linalg.norm(A @ result.x - b)
    print(f"{name}: lam {result.lam:.2g}, residual {residual:.3f}, error {error:.2f}")
