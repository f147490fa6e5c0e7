"""Seeded problems of every kind, checked independently."""

import os
import warnings

import numpy as np
import pytest
import scipy.sparse
import torch
from reference import (
    LOSSES,
    METHODS,
    NAMES,
    host,
    make_penalty,
    measure,
    small_problem,
)

import gpudca


@pytest.mark.parametrize("seed", range(int(os.environ.get("GPUDCA_PROPERTY_CASES", 250))))
def test_a_random_problem_is_solved_or_says_that_it_is_not(seed):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    (m, n), loss = (pick(1, 2, 7, 30, 120) for _ in "mn"), pick("squared", *LOSSES)
    X, y = small_problem(m, n, loss, seed, correlation=pick(0, 0.9, 0.9999))
    X = (
        X
        * 10 ** rng.uniform(-1, 1, n) ** pick(1, 1, 3)
        * pick(1, 1, 1e-4, 1e4)
        * (rng.random(n) < 0.9)
    )
    y = y * pick(1, 1e-4, 1e4) if loss == "squared" else y
    weights = pick(None, np.r_[1, rng.uniform(0.1, 2, n - 1) * (rng.random(n - 1) < 0.9)])
    lam = (np.abs(X.T @ y).max() or 1) * 10 ** rng.uniform(-3, 0.3)
    p = make_penalty(pick(*NAMES), lam, weights=weights, positive=pick(False, False, True))
    model = {"loss": loss, "fit_intercept": pick(False, True), "ridge": pick(0, 0, 0.01)}
    model["sample_weight"] = pick(None, np.r_[1, rng.integers(0, 4, m - 1)])
    method, tol = pick("auto", "auto", *METHODS), pick(1e-3, 1e-6)
    convert = pick(np.array, np.asfortranarray, torch.tensor, scipy.sparse.csr_array)
    data, before = convert(X), y.copy()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", gpudca.ConvergenceWarning)
        result = gpudca.solve(
            data,
            y,
            p,
            method=method,
            tol=tol,
            max_iter=500,
            kernels=pick("fused", "portable"),
            **model,
        )
    objective, stationarity = measure(X, y, p, result.x, result.intercept, **model)
    assert np.isfinite([*host(result.x), result.intercept, result.stationarity]).all()
    assert result.objective == pytest.approx(objective, rel=1e-6, abs=1e-12 * (1 + y @ y))
    assert (
        stationarity <= 1.01 * tol
        if result.converged
        else "did not converge" in str(caught[0].message)
    )
    assert result.converged or method != "auto" or "separation" in str(caught[0].message)
    np.testing.assert_array_equal(y, before)
    np.testing.assert_array_equal(data.toarray() if hasattr(data, "toarray") else host(data), X)
