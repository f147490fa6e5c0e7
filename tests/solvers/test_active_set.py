"""The active-set method, compiled and interpreted, and the problems that it takes whole."""

import numpy as np
import pytest
from reference import NAMES, assert_solved, host, make_penalty, small_problem
from scipy.optimize import linprog, nnls
from sklearn.linear_model import lars_path

import gpudca
from gpudca._solvers.auto import scan

both_kernels = pytest.mark.parametrize("kernels", ["fused", "portable"])


def cosines(m, n, factor, nonzeros, seed):
    rng = np.random.default_rng(seed)
    A = np.cos(2 * np.pi * np.outer(rng.random(m), np.arange(n)) / factor) / np.sqrt(m)
    truth = np.zeros(n)
    places = 3 * factor * rng.choice(n // (3 * factor), nonzeros, replace=False)
    truth[places + rng.integers(factor, size=nonzeros)] = rng.standard_normal(nonzeros)
    return A, A @ truth, truth


@both_kernels
@pytest.mark.parametrize("shape", [(30, 80), (90, 20)])
def test_the_lasso_path_is_that_of_lars(shape, kernels):
    A, b = small_problem(*shape, correlation=0.9)
    alphas, _, coefs = lars_path(A, b, method="lasso", alpha_min=1e-6)
    lams, expected = (alphas[1:] + alphas[:-1]) / 2 * len(b), (coefs[:, 1:] + coefs[:, :-1]).T / 2
    path = gpudca.solve_path(A, b, gpudca.L1(1), lams=lams, kernels=kernels, tol=1e-7)
    np.testing.assert_allclose(path.xs, expected, atol=1e-5)


@both_kernels
def test_a_support_as_large_as_the_rank_moves_as_in_the_simplex_method(kernels):
    A, b = small_problem(20, 60, correlation=0.5)
    basis_pursuit = linprog(np.ones(120), A_eq=np.c_[A, -A], b_eq=b).x
    x = gpudca.solve(A, b, gpudca.L1(1e-9), kernels=kernels).x
    np.testing.assert_allclose(x, basis_pursuit[:60] - basis_pursuit[60:], atol=1e-6)
    dense_start = gpudca.solve(A, b, gpudca.L1(1e-9), kernels=kernels, x0=np.ones(60)).x
    np.testing.assert_allclose(dense_start, x, atol=1e-6)


@both_kernels
def test_nonnegative_least_squares(kernels):
    A, b = small_problem(50, 40, correlation=0.99)
    x = gpudca.solve(A, b, gpudca.L1(0, positive=True), kernels=kernels, tol=1e-8).x
    np.testing.assert_allclose(x, nnls(A, b)[0], atol=1e-8)


@pytest.mark.parametrize("ridge", [0, 0.01])
@pytest.mark.parametrize("shape", [(40, 100), (200, 30)])
@pytest.mark.parametrize("name", NAMES)
def test_compiled_and_interpreted_take_the_same_steps(name, shape, ridge):
    A, b = small_problem(*shape, correlation=0.9)
    weights = np.r_[0, np.random.default_rng(0).uniform(0.5, 2, shape[1] - 1)]
    model = {"ridge": ridge, "fit_intercept": True, "sample_weight": 1 + np.arange(len(b)) % 2}
    p = make_penalty(name, 1, weights=weights)
    one, other = (
        gpudca.solve_path(A, b, p, n_lams=6, kernels=k, **model) for k in ("fused", "portable")
    )
    np.testing.assert_allclose(one.xs, other.xs, atol=1e-7)
    for lam, result in zip(one.lams, one.results, strict=True):
        assert_solved(result, A, b, make_penalty(name, lam, weights=weights), **model)


def test_a_support_beyond_its_room_is_left_to_the_other_rounds():
    A, b = small_problem(30, 900)
    path = gpudca.solve_path(A, b, gpudca.L1(1), lams=[0.5, 1e-4, 1e-5], ridge=1.0)
    assert np.count_nonzero(path.xs[1]) > 512
    for lam, result in zip(path.lams, path.results, strict=True):
        assert_solved(result, A, b, gpudca.L1(lam), ridge=1.0)


@pytest.mark.parametrize("lam", [1e-6, 1e-4])
@pytest.mark.parametrize("factor", [5, 20])
def test_recovery_on_oversampled_cosines(factor, lam):
    recovered = 0
    for seed in range(8):
        A, b, truth = cosines(64, 1024, factor, 12, seed)
        result = gpudca.solve(A, b, gpudca.L1MinusL2(lam))
        assert_solved(result, A, b, gpudca.L1MinusL2(lam), rounding=1e-6)
        assert result.n_iter <= 200
        recovered += np.linalg.norm(result.x - truth) < 0.01 * np.linalg.norm(truth)
    assert recovered >= 7


def test_recovery_on_oversampled_cosines_on_a_gpu(put_on_gpu):
    A, b, truth = cosines(64, 512, 10, 10, 0)
    result = gpudca.solve(put_on_gpu(A), put_on_gpu(b), gpudca.L1MinusL2(1e-5))
    np.testing.assert_allclose(host(result.x), truth, atol=0.01)


@pytest.mark.parametrize("order", ["F", "C"])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_screened_check_reports_the_true_stationarity(loss, order, monkeypatch):
    screened, original = [], scan.screened
    monkeypatch.setattr(scan, "screened", lambda *a: screened.append(original(*a)) or screened[-1])
    A, b = small_problem(1400, 3000, loss, correlation=0.5)
    A, model = np.asarray(A + 0.01, order=order), {"loss": loss, "fit_intercept": True}
    path = gpudca.solve_path(
        A, b, gpudca.L1(1), n_lams=25, min_ratio=0.6 if loss == "logistic" else 0.03, **model
    )
    assert any(screened)
    for lam, result in zip(path.lams, path.results, strict=True):
        assert_solved(result, A, b, gpudca.L1(lam), **model)
