"""What must not change an estimator's answer: units, the scale of weights, the form of X."""

import numpy as np
import pytest
import scipy.sparse
import torch
from reference import LOSSES, logistic_regression, small_problem
from sklearn.base import clone

import gpudca
from gpudca import DCClassifier, DCClassifierCV, DCRegressor, DCRegressorCV
from gpudca._penalties import PENALTIES


def fitted(model, X, y, weights=None):
    return clone(model).fit(X, y, weights)._predictor(X).ravel()


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("loss", LOSSES)
def test_units_weights_sparsity_and_precision(loss, penalty):
    seed = LOSSES.index(loss) + 4 * list(PENALTIES).index(penalty)
    rng, (X, y) = np.random.default_rng(seed), small_problem(300, 8, loss, seed)
    X, weights = X * (rng.random(X.shape) < 0.7), rng.uniform(0.5, 2, 300)
    gamma = {"trimmed-l1": 2, "mcp": 12, "scad": 12}.get(penalty)
    kind = DCClassifier if loss == "logistic" else DCRegressor
    model = kind(penalty, alpha=0.01, gamma=gamma, loss=loss, standardize=True, tol=1e-4)
    expected, scaled = fitted(model, X, y, weights), X * 10 ** rng.uniform(-6, 6, 8)
    for other in (
        fitted(model, scaled, y, weights),
        fitted(model, X, y, 1e-9 * weights),
        fitted(model, scipy.sparse.csr_array(scaled), y, weights),
        fitted(model, scaled.astype(np.float32), y, weights),
    ):
        np.testing.assert_allclose(other, expected, atol=1e-3)


@pytest.mark.parametrize("kind", [DCRegressorCV, DCClassifierCV])
@pytest.mark.parametrize("factor", [1e-300, 1 / 80, 1e300])
def test_the_scale_of_the_weights_changes_no_choice(kind, factor):
    (X, y), weights = small_problem(80, 6, "logistic"), 1.0 + np.arange(80) % 3
    plain, scaled = (kind("l1", alphas=8).fit(X, y, w) for w in (weights, factor * weights))
    np.testing.assert_allclose(scaled.alphas_, plain.alphas_)
    np.testing.assert_allclose(scaled.coef_, plain.coef_, atol=1e-9)


@pytest.mark.parametrize("dtype", [bool, np.int8, np.float32])
@pytest.mark.parametrize("library", ["scipy", "torch"])
def test_repeated_entries_mean_the_same_everywhere(dtype, library):
    rng = np.random.default_rng(0)
    places, values = rng.integers(0, [[80], [8]], (2, 400)), np.full(400, 100).astype(dtype)
    X = scipy.sparse.coo_array((values, places), shape=(80, 8))
    dense = X.toarray() if dtype is bool else X.astype(float).toarray()
    X = scipy.sparse.coo_array((values, places), shape=(80, 8))
    if library == "torch":
        X = torch.sparse_coo_tensor(places, values, (80, 8), check_invariants=True)
    y = dense[:, :3] @ [3.0, -2, 1] + rng.standard_normal(80)
    model, expected = (
        DCRegressor("l1", alpha=0.1 * dense.max()).fit(form, y) for form in (X, dense)
    )
    np.testing.assert_allclose(model.predict(X), expected.predict(dense), atol=1e-3)
    assert model.score(X, y) == pytest.approx(expected.score(dense, y))
    found = (
        np.asarray(gpudca.solve(form, y, gpudca.L1(9.0 * dense.max())).x) for form in (X, dense)
    )
    np.testing.assert_allclose(*found, atol=1e-5)


@pytest.mark.parametrize("kind", [DCRegressor, DCClassifier])
def test_a_mask_is_refused_everywhere(kind):
    X, y = small_problem(60, 4, "logistic")
    model, masked = kind(alpha=0.05).fit(X, y), np.ma.masked_array
    gap, plain = np.arange(60) < 5, {"X": X, "y": y, "sample_weight": np.ones(60)}
    for name, value in plain.items():
        for method in (model.score, clone(model).fit):
            with pytest.raises(ValueError, match=f"{name} has .* masked"):
                method(**plain | {name: masked(value, np.broadcast_to(gap, value.T.shape).T)})


@pytest.mark.parametrize("class_weight", ["balanced", {0: 3}])
def test_class_weights_are_scikit_learns(class_weight):
    X, y = small_problem(200, 4, "logistic")
    X, y = 10 * X, (y * (np.arange(200) % 3 > 0)).astype(int)
    ours = DCClassifier(alpha=0, class_weight=class_weight, tol=1e-6).fit(X, y)
    theirs = logistic_regression(1e-12, class_weight=class_weight, tol=1e-10).fit(X, y)
    np.testing.assert_allclose(ours.predict_log_proba(X), theirs.predict_log_proba(X), atol=1e-5)
    assert np.isfinite(ours.predict_log_proba(1e6 * X)).all()


def test_a_remedy_exists_on_the_estimator():
    X, y = small_problem()
    with pytest.warns(UserWarning, match="use dtype='float64'"):
        DCRegressor(alpha=1e-3, tol=1e-9).fit(X.astype(np.float32), y)
    followed = DCRegressor(alpha=1e-3, tol=1e-9, dtype="float64").fit(X.astype(np.float32), y)
    assert followed.coef_.dtype == np.float64
