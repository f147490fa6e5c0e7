import numpy as np
import pytest
from reference import NAMES, assert_solved, host, make_penalty, small_problem
from scipy.optimize import linprog
from scipy.sparse.linalg import aslinearoperator

import gpudca

A, b = small_problem(40, 100)


@pytest.mark.parametrize("noise", [2.0, 0.3, 0.01])
@pytest.mark.parametrize("name", NAMES)
def test_the_residual_meets_the_noise_at_a_stationary_point(name, noise):
    result = gpudca.recover(A, b, make_penalty(name, 123.0), noise=noise)
    assert_solved(result, A, b, make_penalty(name, result.lam))
    assert (0.999 * noise if name == "l1" else 0) <= np.linalg.norm(A @ result.x - b) <= noise


def test_no_noise_is_basis_pursuit(put):
    expected = linprog(np.ones(200), A_eq=np.c_[A, -A], b_eq=b).x
    x = host(gpudca.recover(put(A), put(b), gpudca.L1(1)).x)
    np.testing.assert_allclose(x, expected[:100] - expected[100:], atol=1e-4)
    assert np.linalg.norm(A @ x - b) <= 1e-6 * np.linalg.norm(b)


@pytest.mark.parametrize("form", [np.array, aslinearoperator])
@pytest.mark.parametrize("noise", [0, 0.05])
def test_operators_and_complex_data(form, noise):
    M, truth = A + 1j * A[::-1], np.bincount([3, 40, 77], minlength=100) * (1 - 2j)
    result = gpudca.recover(form(M), M @ truth, gpudca.L1(1), noise=noise)
    assert np.linalg.norm(M @ (result.x - truth)) == pytest.approx(noise, rel=1e-3, abs=1e-5)
    np.testing.assert_allclose(result.x, truth, atol=noise + 1e-5)


def test_weights_and_an_intercept():
    weights = 1.0 + np.arange(40) % 3
    result = gpudca.recover(
        A, b + 5, gpudca.L1(1), noise=0.5, sample_weight=weights, fit_intercept=True
    )
    assert weights @ (A @ result.x + result.intercept - b - 5) ** 2 == pytest.approx(0.25, rel=2e-3)


@pytest.mark.parametrize("name", ["l1", "mcp"])
def test_the_ends_of_the_range(name):
    p, tall = make_penalty(name, 1), A[:, :10]
    assert not gpudca.recover(A, b, p, noise=np.linalg.norm(b) + 1e-9).x.any()
    assert not gpudca.recover(A, 0 * b, p).x.any()
    least = np.linalg.lstsq(tall, b)[1][0] ** 0.5
    assert (
        np.linalg.norm(tall @ gpudca.recover(tall, b, p, noise=1.0001 * least).x - b)
        <= 1.0001 * least
    )
    for noise in (0, 0.999 * least):
        with pytest.raises(ValueError, match=f"least is about {least:.6g}"):
            gpudca.recover(tall, b, p, noise=noise)
    with pytest.raises(ValueError, match="needs loss='squared'"):
        gpudca.recover(A, b, p, noise=1, loss="huber")


@pytest.mark.filterwarnings("ignore:The solve did not converge")
@pytest.mark.parametrize(("dtype", "unit"), [("f4", 1e5), ("f8", 1e11)])
def test_columns_of_very_unequal_lengths(dtype, unit):
    rng = np.random.default_rng(0)
    X = np.c_[unit * rng.normal(5, 2, 200), rng.normal(size=(200, 5))]
    y = X @ [1 / unit, 1, 1, 0, 0, 0] + 0.1 * rng.normal(size=200)
    x = gpudca.recover(X.astype(dtype), y.astype(dtype), gpudca.L1(1), noise=2.0).x
    assert np.linalg.norm(X @ x - y) <= 2.01


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"method": "pdcae", "max_iter": 3}, "The search got.*max_iter=3"),
        ({"ridge": 1.0}, "With ridge=1 "),
        ({"bounds": (-1e-3, 1e-3)}, "No x.*do without bounds"),
    ],
)
def test_a_level_that_is_not_reached_names_the_cause(keywords, cause):
    X = np.random.default_rng(0).normal(size=(40, 100))
    with pytest.raises(ValueError, match=cause):
        gpudca.recover(X, X[:, :6].sum(axis=1), gpudca.L1(1), **keywords)


@pytest.mark.parametrize("kind", [gpudca.L1, gpudca.L1MinusL2, gpudca.LogSum])
@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
def test_a_start_saves_iterations_and_no_noise_is_exact(kind, form):
    X, y, truth = gpudca.make_sparse_recovery(100, 300, 8, noise=0)
    cold = gpudca.recover(form(X), y, kind(1), noise=0.1)
    warm = gpudca.recover(form(X), y, kind(1), noise=0.1, x0=cold.x)
    assert (warm.n_iter < cold.n_iter / 2, warm.lam) == (True, pytest.approx(cold.lam, 0.01))
    exact = gpudca.recover(form(X), y, kind(1))
    assert (exact.converged, abs(exact.x - truth).max() < 1e-9) == (True, True)
