"""Inputs that must cost what their neighbours do, by memory and by counts."""

import tracemalloc

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from model_reference import data

import gpudca
from gpudca._estimators import baseline
from gpudca._losses.multinomial import Softmax
from gpudca._operators.centred import Centred
from gpudca._operators.sparse import Sparse
from gpudca._operators.storage import Storage

RNG = np.random.default_rng(0)


def one_hot(m, levels):
    return scipy.sparse.csc_array((np.ones(m), (np.arange(m), RNG.integers(levels, size=m))))


def test_a_few_rows_of_many_sparse_columns_need_no_square_matrix():
    X = scipy.sparse.csc_array(RNG.random((100, 12000)) < 0.05).astype(float)
    tracemalloc.start()
    found = Centred(Sparse(X), np.ones(12000)).dense_columns()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(found, X.T.toarray() - 1)
    assert peak < 4 * found.nbytes


@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
def test_separation_is_found_on_sparse_columns_as_they_are(loss, monkeypatch):
    X = one_hot(12000, 100)
    labels = RNG.integers(2 if loss == "logistic" else 3, size=12000) * (
        X[:, [7]].toarray()[:, 0] == 0
    )
    monkeypatch.setattr(Sparse, "dense_columns", None)
    model = gpudca.DCClassifier("l1", alpha=0, loss=loss, method="pdcae", tol=0.5)
    with pytest.warns(gpudca.ConvergenceWarning, match="of column 7 grows"):
        model.fit(X, labels)


def test_a_path_with_a_minimiser_needs_no_linear_program(monkeypatch):
    X = RNG.standard_normal((400, 300))
    labels = X[:, :30].sum(axis=1) + RNG.logistic(size=400) > 0
    monkeypatch.setattr(scipy.optimize, "linprog", None)
    model = {"loss": "logistic", "sample_weight": np.full(400, 1 / 400), "min_ratio": 0.3}
    assert np.count_nonzero(gpudca.solve_path(X, labels, gpudca.MCP(1), **model).xs[-1]) > 20


def test_the_hessian_of_multinomial_intercepts_takes_no_product_for_each_class(monkeypatch):
    B, weights = data("multinomial", 50, 5, 4)[1], RNG.random(50)
    likelihood, z = Softmax(B.T.copy(), weights), RNG.standard_normal((4, 50))
    monkeypatch.setattr(Softmax, "curve", None)
    likelihood.fit_intercepts(z, np.empty(z.shape), np.zeros(4))
    np.testing.assert_allclose(np.exp(z) / np.exp(z).sum(axis=0) @ weights, weights @ B)


def test_many_targets_read_whole_numbers_once(monkeypatch):
    X = RNG.integers(0, 3, (300, 3600))
    monkeypatch.setattr(Storage, "read", None)
    assert gpudca.solve_many(X, X[:, :9], gpudca.L1(50), fit_intercept=True).converged


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_sparse_groups_are_made_orthonormal_like_dense_ones(fit_intercept):
    X = RNG.standard_normal((80, 40)) * (RNG.random((80, 40)) < 0.2)
    X[:, 3], X[:, 9], X[:, 10] = 1e3 + RNG.standard_normal(80), 0, X[:, 11]
    groups, weights = np.repeat(np.arange(12), [3] * 8 + [1, 5, 5, 5]), RNG.integers(0, 3, 80)
    model = gpudca.DCRegressor(
        "l1", alpha=0.05, feature_groups=groups, standardize="groups", fit_intercept=fit_intercept
    ).set_params(tol=1e-9)
    y = X[:, 4:14].sum(axis=1) + RNG.standard_normal(80)
    expected = model.fit(X, y, weights).predict(X)
    np.testing.assert_allclose(
        model.fit(scipy.sparse.csr_array(X), y, weights).predict(X), expected, 1e-5
    )


def test_curves_of_many_strata_are_each_stratums_own():
    steps = np.unique(RNG.integers(0, [40, 9], (100, 2)), axis=0).astype(float)
    logs, strata, times = RNG.random(len(steps)), np.arange(41.0), np.arange(-1, 10, 0.5)
    found = baseline.cumulative_hazards(steps, logs, 0 * strata, strata, times)
    for stratum, curve in zip(strata, found, strict=True):
        passed = [logs[(steps[:, 0] == stratum) & (steps[:, 1] <= t)] for t in times]
        np.testing.assert_allclose(curve, [np.exp(own[-1]) if len(own) else 0 for own in passed])


def test_a_joint_path_with_unpenalised_features():
    A, B = data("squared", 200, 8, 3)
    path = gpudca.solve_path(A, B, gpudca.L1(1, weights=[0, 0] + [1] * 6), joint=True, n_lams=3)
    np.testing.assert_allclose(path.xs[0][:, :2], np.linalg.lstsq(A[:, :2], B)[0].T, atol=1e-6)


def test_a_nan_is_named_where_it_is_under_standardize():
    X = np.ones((300, 3600), np.float16)
    X[200, 3000] = np.nan
    with pytest.raises(ValueError, match=r"\[200, 3000\] is nan"):
        gpudca.DCRegressor(standardize=True).fit(X, np.ones(300))
