"""Several targets, groups, offsets, bounds and the multinomial loss, against scikit-learn."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from reference import logistic_regression, small_problem
from scipy.optimize import lsq_linear
from sklearn import datasets, linear_model, model_selection
from sklearn.preprocessing import scale

from gpudca import DCClassifier, DCClassifierCV, DCRegressor, DCRegressorCV

X, y = datasets.load_diabetes(return_X_y=True)
Y = np.c_[y, 100 * X[:, 1] + y / 3, y[::-1]]
WINE, KINDS = scale(datasets.load_wine().data), datasets.load_wine().target
FORMS = [np.array, scipy.sparse.csr_array]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("joint", [False, True])
def test_several_targets(joint, form):
    kind = linear_model.MultiTaskLasso if joint else linear_model.Lasso
    theirs = kind(0.3, tol=1e-12).fit(X, Y)
    ours = DCRegressor("l1", alpha=0.3, joint=joint, tol=1e-8, warm_start=True).fit(form(X), Y)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-4)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(ours)).predict(X), theirs.predict(X))
    assert ours.fit(form(X), Y).n_iter_ <= 10


def test_cross_validation_of_several_targets():
    ours = DCRegressorCV("l1", joint=True, alphas=8, tol=1e-8).fit(X, Y)
    theirs = linear_model.MultiTaskLassoCV(tol=1e-12, max_iter=10**6)
    count = "n_alphas" if theirs.alphas is None else "alphas"  # renamed in scikit-learn 1.7
    theirs.set_params(**{count: 8}).fit(X, Y)
    np.testing.assert_allclose(ours.alphas_, theirs.alphas_)
    np.testing.assert_allclose(ours.cv_losses_, theirs.mse_path_, rtol=1e-6)
    assert DCRegressorCV(alphas=4).fit(X, Y).coef_path_.shape == (4, 3, 10)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("method", ["auto", "pdcae", "gist"])
def test_multinomial_is_scikit_learns(method, form):
    weights = 1.0 + np.arange(len(KINDS)) % 2
    settings = {"l1_ratio": 1, "solver": "saga", "tol": 1e-10, "max_iter": 10**5, "random_state": 0}
    theirs = logistic_regression(0.05 * weights.sum(), **settings)
    theirs.fit(WINE, KINDS, weights)
    ours = DCClassifier("l1", alpha=0.05, loss="multinomial", tol=1e-6, method=method)
    ours.fit(form(WINE + 1), KINDS, weights)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-3)
    np.testing.assert_allclose(ours.predict_proba(WINE + 1), theirs.predict_proba(WINE), atol=1e-4)


@pytest.mark.parametrize("loss", ["multinomial", "logistic"])
@pytest.mark.parametrize("penalty", ["l1", "mcp"])
def test_classes_that_share_their_features(penalty, loss):
    model = DCClassifier(penalty, alpha=0.1, gamma=20, loss=loss, joint=True, ridge=1e-3)
    coef, z = model.fit(WINE, KINDS).coef_, model.decision_function(WINE)
    fitted = model.predict_proba(WINE) if loss == "multinomial" else 1 / (1 + np.exp(-z))
    residuals = (fitted - np.eye(3)[KINDS]) / len(z)
    g, lengths = residuals.T @ WINE + 1e-3 * coef, np.linalg.norm(coef, axis=0)
    slopes, used = np.maximum(0.1 - (penalty == "mcp") * lengths / 20, 0), lengths > 0
    assert 1 < used.sum() < 13
    assert (
        np.linalg.norm(g[:, used] + (slopes * coef)[:, used] / lengths[used], axis=0).max() < 1e-4
    )
    assert np.linalg.norm(g[:, ~used], axis=0).max() < 0.1001
    np.testing.assert_allclose(residuals.sum(axis=0), 0, atol=1e-9)


@pytest.mark.parametrize("joint", [False, True])
def test_multinomial_cv_scores_are_held_out_log_losses(joint):
    settings = {"loss": "multinomial", "joint": joint, "tol": 1e-7}
    model = DCClassifierCV("l1", alphas=[0.1, 0.02], cv=3, **settings).fit(WINE, KINDS)
    for alpha, losses in zip(model.alphas_, model.cv_losses_, strict=True):
        single = DCClassifier("l1", alpha=alpha, **settings)
        scores = model_selection.cross_val_score(single, WINE, KINDS, cv=3, scoring="neg_log_loss")
        np.testing.assert_allclose(losses, -scores, rtol=1e-5)


@pytest.mark.parametrize("joint", [False, True])
def test_multinomial_on_a_gpu(joint, backend):
    model = DCClassifier("l1", alpha=0.05, loss="multinomial", joint=joint, tol=1e-6)
    expected = model.fit(WINE, KINDS).coef_
    np.testing.assert_allclose(
        model.set_params(device="cuda").fit(WINE, KINDS).coef_, expected, atol=1e-4
    )


def test_rates_with_an_exposure():
    (A, _), rng = small_problem(300, 4), np.random.default_rng(0)
    exposure = rng.uniform(0.1, 20, 300)
    counts, offset = rng.poisson(exposure * np.exp(9 * A[:, 0] - 1)), np.log(exposure)
    theirs = linear_model.PoissonRegressor(alpha=0, tol=1e-12).fit(A, counts / exposure, exposure)
    ours = DCRegressor(alpha=0, loss="poisson", tol=1e-8).fit(A, counts, offset=offset)
    np.testing.assert_allclose(ours.predict(A, offset), exposure * theirs.predict(A), rtol=1e-5)
    assert ours.score(A, counts, offset=offset) > 0.7 > ours.score(A, counts, offset=0)


def test_the_offset_is_carried_through_the_folds():
    offset, weights = 50 * np.sin(np.arange(len(y))), np.arange(len(y)) % 3
    model = DCRegressorCV(alphas=6)
    expected = model.fit(X, y - offset, weights).cv_losses_
    np.testing.assert_allclose(model.fit(X, y, weights, offset=offset).cv_losses_, expected)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.filterwarnings("ignore:.*Scale then decides")
def test_bounds_are_in_the_callers_units(standardize):
    raw = datasets.load_diabetes(scaled=False).data
    model = DCRegressor(alpha=0, bounds=(-0.3, 2), standardize=standardize, tol=1e-8).fit(raw, y)
    expected = lsq_linear(raw - raw.mean(axis=0), y - y.mean(), (-0.3, 2), "bvls").x
    np.testing.assert_allclose(model.coef_, expected, atol=1e-7)
    path = DCRegressorCV(bounds=(-0.3, 2), standardize=standardize, alphas=5).fit(raw, y).coef_path_
    assert (path.min() >= -0.3, path.max() <= 2) == (True, True)


def test_groups_enter_and_leave_as_one():
    groups = list("aabcdddeeb")
    model = DCRegressorCV(feature_groups=groups, gamma="auto", alphas=8, standardize=True).fit(X, y)
    for label in set(groups):
        assert set(np.ptp(1 * (model.coef_path_[:, np.equal(groups, label)] != 0), axis=1)) == {0}
    with pytest.raises(ValueError, match="feature_groups must have 10 labels"):
        DCRegressor(feature_groups=[0, 1]).fit(X, y)
