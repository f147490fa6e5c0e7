"""`l1_ratio` on every route, and `max_nonzeros`."""

import dataclasses

import numpy as np
import pytest
import scipy.sparse
from model_reference import Model, data, with_starts
from reference import METHODS
from sklearn.linear_model import ElasticNet, Ridge, enet_path

import gpudca

A, b = data("squared", 60, 90)
GROUPS = np.repeat(np.arange(5), [1, 2, 2, 3, 4])
MODELS = {
    "plain": Model(*data("squared"), "scad", l1_ratio=0.4, ridge=1.0),
    "groups": Model(*data("logistic"), "mcp", "logistic", GROUPS, fit_intercept=True, l1_ratio=0.5),
    "bounds": Model(*data("huber"), "l1", "huber", bounds=(-0.2, 0.3), l1_ratio=0.2),
    "cox": Model(data("cox")[0], with_starts(data("cox")[1]), "l1", "cox", l1_ratio=0.7),
}


@pytest.mark.parametrize("rows", [60, 20])
@pytest.mark.parametrize("columns", [90, 8])
def test_the_path_is_scikit_learns(rows, columns):
    X, y = A[:rows, :columns], b[:rows]
    alphas, coefs, _ = enet_path(X, y, l1_ratio=0.3, eps=0.01, tol=1e-13, max_iter=10**5)
    model = {"sample_weight": np.full(rows, 1 / rows), "l1_ratio": 0.3, "tol": 1e-9}
    path = gpudca.solve_path(X, y, gpudca.L1(1), n_lams=100, **model)
    np.testing.assert_allclose(path.lams, alphas, 1e-10)
    np.testing.assert_allclose(path.xs, coefs.T, atol=1e-7)


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kernels", ["portable", "fused"])
def test_every_method_solves_it(model, method, kernels):
    more = {"method": method, "kernels": kernels} | model.keywords
    model.assert_solved(gpudca.solve(np.asfortranarray(model.A), model.b, model.at(5.0), **more))


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
@pytest.mark.parametrize("method", ["auto", "pdcae", "gist"])
def test_every_library_solves_it_by_working_sets(model, method, put, force_route):
    force_route("working-set-newton")
    more = {"method": method} | model.keywords
    model.assert_solved(gpudca.solve(put(model.A), model.b, model.at(5.0), **more))


def test_many_targets_on_every_library(put):
    X, B = data("squared", outputs=20)
    batch = gpudca.solve_many(put(X), B, gpudca.MCP(5.0), l1_ratio=0.5)
    for target, result in zip(B.T, batch.results, strict=True):
        Model(X, target, "mcp", l1_ratio=0.5).assert_solved(result)


def test_an_unpenalised_covariate_is_free_of_the_ridge():
    weights = np.r_[0, np.inf, np.full(88, 2.0)]
    path = gpudca.solve_path(A, b, gpudca.L1(1, weights=weights), l1_ratio=0.5, tol=1e-9, n_lams=9)
    assert np.flatnonzero(path.xs[0]).tolist() == [0]
    np.testing.assert_allclose((path.xs @ A.T - b) @ A[:, 0], 0, atol=1e-7)
    assert not path.xs[:, 1].any()


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_the_estimator_goes_from_ridge_to_lasso(form):
    for ratio, peer in [(0.0, Ridge(0.1 * 60)), (0.4, ElasticNet(0.1, l1_ratio=0.4, tol=1e-12))]:
        model = gpudca.DCRegressor("l1", alpha=0.1, l1_ratio=ratio, tol=1e-9).fit(form(A), b)
        np.testing.assert_allclose(model.coef_, peer.fit(A, b).coef_, atol=1e-7)


@pytest.mark.parametrize(
    ("penalty", "more", "message"),
    [
        (gpudca.L1(1), {"l1_ratio": 1.5}, "between 0 and 1"),
        (gpudca.L1(1), {"l1_ratio": 0}, "no default grid"),
        (gpudca.L1MinusL2(1), {"l1_ratio": 0.5, "method": "gist"}, "with l1_ratio"),
        (gpudca.L1(1), {"max_nonzeros": -1}, "max_nonzeros"),
        (gpudca.L1(1), {"max_nonzeros": 1, "lams": [1.0]}, "first fit already has more"),
    ],
)
def test_refusals(penalty, more, message):
    with pytest.raises(ValueError, match=message):
        gpudca.solve_path(A, b, penalty, **more)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("method", ["auto", "gist"])
def test_a_path_ends_before_the_first_fit_with_too_many_nonzeros(name, method):
    model = dataclasses.replace(MODELS[name], l1_ratio=1.0)
    given, more = (model.A, model.b, model.at(1)), {"n_lams": 15, "method": method} | model.keywords
    whole, short = (gpudca.solve_path(*given, max_nonzeros=k, **more) for k in (None, 4))
    count = np.argmax(np.count_nonzero(whole.xs, axis=1) > 4)
    assert 0 < count == len(short.lams) == len(short.results) == len(short.criterion())
    np.testing.assert_array_equal(short.xs, whole.xs[:count])


def test_given_strengths_keep_their_order_when_some_are_left_out():
    path = gpudca.solve_path(A, b, gpudca.L1(1), lams=[30, 0.1, 90, 40], max_nonzeros=5)
    assert path.lams.tolist() == [30, 90, 40]
