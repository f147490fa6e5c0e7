import numpy as np
import pytest
from reference import LOSSES, METHODS, NAMES, assert_solved, host, make_penalty, small_problem
from scipy.special import comb
from sklearn.linear_model import lasso_path

import gpudca
from gpudca._operators import spectral

A, b = small_problem(60, 20, correlation=0.5)


@pytest.mark.parametrize("method", METHODS)
def test_the_l1_path_is_scikit_learns(method):
    path = gpudca.solve_path(A, b, gpudca.L1(1), n_lams=8, method=method, tol=1e-7)
    grid = abs(A.T @ b).max() / len(b) * np.geomspace(1, 0.01, 8)
    alphas, coefs, _ = lasso_path(A, b, alphas=grid, tol=1e-13)
    np.testing.assert_allclose(path.lams, 60 * alphas)
    np.testing.assert_allclose(path.xs, coefs.T, atol=1e-5)


@pytest.mark.parametrize("name", NAMES)
def test_every_point_is_stationary(name, put):
    path = gpudca.solve_path(put(A), put(b), make_penalty(name, 1), n_lams=5)
    assert (type(path.xs), path.xs.shape) == (type(put(A)), (5, 20))
    for lam, x, result in zip(path.lams, host(path.xs), path.results, strict=True):
        assert_solved(result, A, b, make_penalty(name, lam))
        np.testing.assert_array_equal(x, host(result.x))


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("name", ["l1", "log", "mcp", "scad", "transformed", "capped"])
@pytest.mark.parametrize("method", ["auto", "pdcae", "gist"])
def test_the_first_lam_is_the_edge_of_zero(loss, name, method):
    X, y = small_problem(90, 8, loss)
    rng = np.random.default_rng(0)
    weights = np.r_[0, 0, rng.uniform(0.5, 2, 6)]
    p = make_penalty(name, 1, weights=weights, positive=name in ("log", "scad"))
    model = {"loss": loss, "fit_intercept": True, "sample_weight": rng.uniform(0.5, 2, 90)}
    path = gpudca.solve_path(X, y, p, n_lams=2, min_ratio=0.99, method=method, **model)
    assert not path.xs[0, 2:].any()
    assert path.xs[1, 2:].any()


def test_a_given_grid_keeps_its_order_and_may_reach_zero():
    path = gpudca.solve_path(A, b, gpudca.MCP(1), lams=[0.1, 0, 9])
    assert path.lams.tolist() == [0.1, 0, 9]
    np.testing.assert_allclose(path.xs[1], np.linalg.lstsq(A, b)[0], atol=1e-3)
    assert not path.xs[2].any()


@pytest.mark.parametrize(("X", "y"), [(A, 0 * b), (0 * A, b), (A[:1], b[:1]), (A[:, :1], b)])
def test_degenerate_data_give_a_finite_grid(X, y):
    path = gpudca.solve_path(X, y, gpudca.MCP(1), n_lams=4)
    assert np.isfinite(path.lams).all()
    assert (np.diff(path.lams) < 0).all()
    assert all(result.converged for result in path.results)


def test_set_up_is_shared(monkeypatch):
    calls, original = [], spectral.eigenvalue_estimates
    monkeypatch.setattr(
        spectral, "eigenvalue_estimates", lambda *a, **k: calls.append(1) or original(*a, **k)
    )
    gpudca.solve_path(A, b, gpudca.MCP(1), n_lams=5, method="pdcae")
    assert calls == [1]


def test_each_lam_has_its_status_and_there_is_one_warning(capsys):
    with pytest.warns(gpudca.ConvergenceWarning, match="4 of 5 values of lam") as caught:
        path = gpudca.solve_path(
            A, b, gpudca.MCP(1), n_lams=5, method="pdca", max_iter=2, progress=True
        )
    assert [result.status for result in path.results] == ["converged"] + ["max_iter"] * 4
    assert len(caught) == 1
    assert "5/5" in capsys.readouterr().err


def test_information_criteria():
    path = gpudca.solve_path(A, b, gpudca.MCP(1), n_lams=20, min_ratio=1e-3)
    k, fit = (path.xs != 0).sum(1), 60 * np.log(((path.xs @ A.T - b) ** 2).mean(1))
    np.testing.assert_allclose(path.criterion("aic"), fit + 2 * k)
    np.testing.assert_allclose(path.criterion("bic"), fit + np.log(60) * k)
    extended = fit + np.log(60) * k + 2 * np.log(comb(20, k))
    np.testing.assert_allclose(path.criterion("ebic", gamma=1), extended)
    assert np.count_nonzero(path.select("ebic").x) == 4


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"lams": [1, -1]}, r"lams\[1\] is -1"),
        ({"lams": []}, "lams"),
        ({"n_lams": 0}, "n_lams"),
        ({"min_ratio": 2}, "min_ratio"),
        ({"max_iters": 3}, "Did you mean 'max_iter'"),
    ],
)
def test_bad_arguments(keywords, words):
    with pytest.raises((ValueError, TypeError), match=words):
        gpudca.solve_path(A, b, gpudca.MCP(1), **keywords)


@pytest.mark.parametrize("seed", range(3))
def test_on_noisy_wide_data_ebicc_is_near_the_best_and_the_others_warn(seed):
    X, y, truth = gpudca.make_sparse_recovery(m=200, n=1000, s=20, noise=0.05, seed=seed)
    path = gpudca.solve_path(X, y, gpudca.MCP(1.0))
    k, deviances = np.count_nonzero(path.xs, axis=1), path.criterion("aic")
    prices = path.criterion("ebic") - (deviances - 2 * k)
    np.testing.assert_allclose(
        path.criterion("ebicc"), deviances - 2 * k + prices * 200 / (199 - k)
    )
    errors = np.linalg.norm(path.xs - truth, axis=1)
    assert np.linalg.norm(path.select("ebicc").x - truth) < 1.6 * errors.min()
    for name in ("aic", "bic", "ebic"):
        with pytest.warns(UserWarning, match=f"{name.upper()} keeps.*'ebicc'"):
            path.select(name)


def test_a_group_counts_by_how_little_it_is_shrunk():
    """With orthonormal columns this is Yuan and Lin's unbiased estimate."""
    X = np.linalg.qr(A[:, :12])[0]
    penalty = gpudca.L1(1, groups=np.arange(12) // 4)
    path = gpudca.solve_path(X, b, penalty, n_lams=5, min_ratio=0.1, tol=1e-9)
    fitted, free = (np.linalg.norm(v.reshape(-1, 3, 4), axis=2) for v in (path.xs, X.T @ b))
    freedom = (path.criterion("bic") - path.criterion("aic")) / (np.log(60) - 2)
    np.testing.assert_allclose(freedom, ((fitted > 0) + 3 * fitted / free).sum(axis=1), atol=1e-6)
