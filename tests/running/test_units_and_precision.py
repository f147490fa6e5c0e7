"""`converged` means that the answer can be used, whatever the units and the precision."""

import numpy as np
import pytest
import scipy.sparse
from reference import LOSSES, NAMES, host, loss_and_slope, make_penalty, measure, small_problem
from scipy.optimize import minimize
from sklearn.linear_model import Lasso

import gpudca
from gpudca import L1

FORMS = [np.ascontiguousarray, np.asfortranarray, scipy.sparse.csr_array]


def minimum(A, b, loss, ridge):
    """Of the unpenalised problem, by SciPy."""

    def objective(x):
        terms, slope = loss_and_slope(loss, A @ x, b)
        return terms.sum() + 0.5 * ridge @ x**2, A.T @ slope + ridge * x

    return minimize(objective, np.zeros(A.shape[1]), jac=True, tol=1e-12).x


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("ridge", [0, 0.01])
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("n", [12, 90])
def test_no_penalty_in_any_units(n, loss, ridge, form):
    A, b = small_problem(600, n, loss)
    units = 10 ** np.random.default_rng(n).uniform(-2 if ridge else -6, 6, n)
    result = gpudca.solve(form(A * units), b, L1(0), loss=loss, ridge=ridge)
    expected = A @ minimum(A, b, loss, ridge / units**2)
    assert result.converged
    np.testing.assert_allclose(A * units @ result.x, expected, atol=2e-3)


@pytest.mark.parametrize("loss", LOSSES)
def test_the_units_of_unpenalised_columns_change_nothing(loss):
    (A, b), weights = small_problem(300, 20, loss), np.r_[np.zeros(4), np.ones(16)]
    units, p = np.r_[1e6, 1e-6, 1e3, np.ones(17)], L1(0.3, weights=weights)
    plain, scaled = (gpudca.solve(X, b, p, loss=loss, fit_intercept=True) for X in (A, A * units))
    np.testing.assert_allclose(scaled.x * units, plain.x, atol=1e-2)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("method", ["auto", "pdcae", "gist"])
@pytest.mark.parametrize("shape", [(200_000, 3), (1_500_000, 3)])
def test_tall_float32_columns_far_from_zero(shape, method, form):
    rng = np.random.default_rng(0)
    X = (100 + rng.standard_normal(shape)).astype(np.float32)
    y = (X @ [2, -1, 0] + 0.1 * rng.standard_normal(len(X))).astype(np.float32)
    weights = np.full(len(y), 1 / len(y))
    result = gpudca.solve(
        form(X), y, L1(0.05), method=method, sample_weight=weights, fit_intercept=True
    )
    wide, target = X.astype(float), y.astype(float)
    centred = (wide - wide.mean(axis=0), target - target.mean(), L1(0.05), result.x)
    assert result.stationarity == pytest.approx(
        measure(*centred, sample_weight=weights)[1], abs=2e-5
    )
    np.testing.assert_allclose(result.x, [1.95, -0.95, 0], atol=2e-3)
    assert result.intercept == pytest.approx((target - wide @ result.x).mean(), abs=1e-6)


@pytest.mark.parametrize("loss", LOSSES)
def test_float32_agrees_with_float64_in_every_library(loss, put):
    A, b = small_problem(70_000, 6, loss)
    A, b = (100 * A + 30).astype(np.float32), b.astype(np.float32)
    keywords = {"loss": loss, "fit_intercept": True}
    expected = gpudca.solve(A.astype(float), b, L1(20.0), tol=1e-8, **keywords)
    result = gpudca.solve(put(A), put(b), L1(20.0), **keywords)
    np.testing.assert_allclose(host(result.x), expected.x, atol=1e-5)
    assert result.intercept == pytest.approx(expected.intercept, abs=1e-3)


def test_a_column_that_float32_flattens_is_not_passed_over_in_silence():
    t = np.random.default_rng(0).uniform(0, 1, 50)
    with pytest.warns(gpudca.ConvergenceWarning, match="float64"):
        gpudca.solve(np.c_[1e10 + t, t**9], t, L1(1e-3), fit_intercept=True, dtype="float32")


@pytest.mark.parametrize("loss", ["squared", "huber"])
@pytest.mark.parametrize("gaps", [False, True])
def test_a_sparse_timestamp_fits_as_it_does_when_dense(loss, gaps):
    rng = np.random.default_rng(0)
    t, weights = rng.uniform(0, 5e4, 200), np.r_[np.full(5, 1.0 - gaps), np.ones(195)]
    X = np.c_[(1.6e12 + t) * weights, np.eye(4)[rng.integers(4, size=200)][:, 1:]]
    y = 6e-5 * t + X[:, 1] + 0.1 * rng.standard_normal(200)
    p, keywords = L1(1.0, weights=[1e4, 1, 1, 1]), {"fit_intercept": True, "loss": loss}
    expected = gpudca.solve(np.c_[t, X[:, 1:]], y, p, sample_weight=weights, **keywords).x
    for form in FORMS:
        found = gpudca.solve(form(X), y, p, sample_weight=weights, **keywords).x
        np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.parametrize("method", ["auto", "pdcae", "gist"])
@pytest.mark.parametrize("name", NAMES)
def test_an_infinite_weight_excludes_its_feature(name, method, put):
    A, b = small_problem()
    kept = np.argsort(-np.abs(A.T @ b))[2:]
    weights = np.where(np.isin(np.arange(25), kept), 1.0, np.inf)
    p, start = make_penalty(name, 0.3, weights=weights), put(np.ones(25))
    x = host(gpudca.solve(put(A), put(b), p, method=method, x0=start).x)
    assert not x[weights > 1].any()
    assert measure(A[:, kept], b, make_penalty(name, 0.3), x[kept])[1] <= 1e-3
    assert (p.value(np.ones(25)), p.prox(np.ones(25), 0)[weights > 1].any()) == (np.inf, False)


@pytest.mark.parametrize("name", ["l1", "l1-l2", "mcp"])
def test_a_path_with_excluded_and_unpenalised_features(name):
    (A, b), weights = small_problem(), np.r_[np.inf, 0, np.ones(23)]
    path = gpudca.solve_path(A, b, make_penalty(name, 1, weights=weights), n_lams=8)
    without = gpudca.solve_path(A[:, 1:], b, make_penalty(name, 1, weights=weights[1:]), n_lams=8)
    np.testing.assert_allclose(path.lams, without.lams)
    np.testing.assert_allclose(path.xs, np.c_[np.zeros(8), without.xs], atol=1e-8)


@pytest.mark.parametrize("method", ["auto", "pdcae"])
def test_proportions_with_counts_are_the_rows_that_they_sum_up(method):
    rng, (A, _) = np.random.default_rng(0), small_problem(30, 5)
    counts = rng.integers(1, 9, 30)
    wins = rng.binomial(counts, 1 / (1 + np.exp(-9 * A[:, 0])))
    labels = np.concatenate([np.arange(c) < w for c, w in zip(counts, wins, strict=True)])
    keywords = {"loss": "logistic", "fit_intercept": True, "tol": 1e-9, "method": method}
    grouped = gpudca.solve(A, wins / counts, L1(0.5), sample_weight=counts, **keywords)
    rows = gpudca.solve(A.repeat(counts, 0), labels, L1(0.5), **keywords)
    np.testing.assert_allclose(grouped.x, rows.x, atol=1e-6)
    assert grouped.objective == pytest.approx(rows.objective)


@pytest.mark.parametrize("loss", LOSSES)
def test_criteria_read_small_weights_as_relative_and_whole_ones_as_counts(loss):
    (A, b), lams = small_problem(100, 10, loss), np.geomspace(1, 0.05, 6)

    def criteria(A, b, factor, weights):
        keywords = {"lams": factor * lams, "sample_weight": weights, "loss": loss, "tol": 1e-8}
        return gpudca.solve_path(A, b, L1(1), **keywords).criterion()

    plain, twice = criteria(A, b, 1, None), criteria(np.r_[A, A], np.r_[b, b], 2, None)
    np.testing.assert_allclose(criteria(A, b, 0.01, np.full(100, 0.01)), plain)
    np.testing.assert_allclose(criteria(A, b, 2, np.full(100, 2)), twice)


def test_the_estimators_weights_give_a_sound_choice_and_aic_says_when_it_overfits():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((100, 30))
    y = X[:, :3].sum(axis=1) + 0.3 * rng.standard_normal(100)
    path = gpudca.solve_path(X, y, gpudca.MCP(1), min_ratio=1e-3, sample_weight=np.full(100, 0.01))
    assert [np.count_nonzero(path.select(name).x) for name in ("bic", "ebic")] == [3, 3]
    with pytest.warns(UserWarning, match="sample size of 100"):
        path.select("aic")


@pytest.mark.parametrize("rows", [3000, 150_000])
@pytest.mark.parametrize(("correlation", "mean"), [(0.5, 0), (0.999999, 0), (0.5, 1e7)])
def test_a_tall_path_is_right_on_hard_columns(correlation, mean, rows):
    A, b = small_problem(rows, 30, correlation=correlation)
    A = A * np.sqrt(rows) + mean
    path = gpudca.solve_path(A, b, L1(1), fit_intercept=True, n_lams=8, min_ratio=1e-5)
    A, b = A - A.mean(axis=0), b - b.mean()
    for lam, result in zip(path.lams, path.results, strict=True):
        objective, stationarity = measure(A, b, L1(lam), result.x)
        assert stationarity <= 1e-3
        assert result.objective == pytest.approx(objective, rel=1e-7)
    if correlation < 0.9:
        theirs = Lasso(path.lams[3] / rows, tol=1e-12).fit(A, b).coef_
        np.testing.assert_allclose(path.xs[3], theirs, atol=1e-6)
