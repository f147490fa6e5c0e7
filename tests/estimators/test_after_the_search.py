"""`scoring`, `at`, `max_nonzeros`, grouped folds, orthonormal groups and centred classes."""

import numpy as np
import pytest
import scipy.sparse
from model_reference import data
from sklearn.base import clone
from sklearn.metrics import make_scorer, mean_absolute_error
from sklearn.model_selection import GridSearchCV, GroupKFold

import gpudca
from gpudca import DCClassifier, DCClassifierCV, DCRegressor, DCRegressorCV

X, Y = data("squared", 120)
CLASSES = np.array(["a", "b", "c"])[data("multinomial", 120, outputs=3)[1].argmax(axis=1)]
TIGHT = {"tol": 1e-9, "standardize": True}
SEARCHES = {
    "one": (
        DCRegressorCV("l1", **TIGHT),
        Y,
        make_scorer(mean_absolute_error, greater_is_better=False),
    ),
    "several": (DCRegressorCV("l1", l1_ratio=0.5, **TIGHT), np.c_[Y, X[:, 5]], "r2"),
    "two": (DCClassifierCV("l1", **TIGHT), CLASSES == "a", "roc_auc"),
    "rest": (DCClassifierCV("l1", **TIGHT), CLASSES, "accuracy"),
    "multinomial": (DCClassifierCV("l1", loss="multinomial", **TIGHT), CLASSES, "neg_log_loss"),
}
pytestmark = pytest.mark.filterwarnings("ignore:The held-out loss is still falling")


@pytest.mark.parametrize(("search", "y", "scoring"), SEARCHES.values(), ids=SEARCHES)
def test_a_search_is_scikit_learns_over_single_fits(search, y, scoring):
    alphas = [0.09, 0.03, 0.01]
    search = clone(search).set_params(alphas=alphas, scoring=scoring, cv=3).fit(X, y)
    grid = GridSearchCV(clone(search.at("min")), {"alpha": alphas}, scoring=scoring, cv=3).fit(X, y)
    np.testing.assert_allclose(
        -search.cv_losses_.mean(axis=1), grid.cv_results_["mean_test_score"], 1e-6
    )
    assert search.alpha_ == grid.best_params_["alpha"]
    for k, alpha in enumerate(alphas):
        taken = search.at(alpha)
        fitted = clone(taken).fit(X, y)
        assert (taken.alpha, taken.converged_) == (alpha, True)
        assert np.shape(taken.intercept_) == np.shape(fitted.intercept_)
        np.testing.assert_allclose(search.intercept_path_[k], fitted.intercept_, atol=1e-6)
        assert taken.score(X, y) == pytest.approx(fitted.score(X, y))


def test_a_scorer_sees_offsets_weights_and_rows_on_any_device(put):
    more = {"offset": X[:, 0], "sample_weight": np.arange(120) % 3}
    own, scored = (DCRegressorCV(alphas=6, scoring=s) for s in (None, "neg_mean_squared_error"))
    np.testing.assert_allclose(
        scored.fit(put(X), Y, **more).cv_losses_, own.fit(X, Y, **more).cv_losses_, 1e-4
    )


def test_at_gives_both_rules_and_strengths_between():
    search = DCRegressorCV("l1", tol=1e-9).fit(X, Y)
    np.testing.assert_array_equal(search.at("min").coef_, search.coef_)
    np.testing.assert_array_equal(
        search.at("1se").coef_, clone(search).set_params(rule="1se").fit(X, Y).coef_
    )
    between = search.at(0.3 * search.alphas_[1] + 0.7 * search.alphas_[2])
    assert not between.converged_
    assert ((search.coef_path_[1] == 0) == (search.coef_path_[2] == 0)).all()  # so it is linear
    np.testing.assert_allclose(between.predict(X), clone(between).fit(X, Y).predict(X), atol=1e-7)
    assert not search.at(99).coef_.any()
    for alpha, message in [(0.0, "outside the path"), ("best", "'min', '1se', or a number")]:
        with pytest.raises(ValueError, match=message):
            search.at(alpha)


@pytest.mark.parametrize("gamma", [None, "auto"])
@pytest.mark.parametrize(("kind", "y"), [(DCRegressorCV, Y), (DCClassifierCV, CLASSES)])
def test_the_grid_ends_before_too_many_nonzeros(kind, y, gamma):
    search = kind(gamma=gamma, max_nonzeros=2).fit(X, y)
    assert 1 < len(search.alphas_) == len(search.coef_path_) == len(search.cv_losses_) < 50
    assert np.count_nonzero(search.coef_path_, axis=-1).max() == 2


def test_a_whole_number_of_folds_keeps_groups_together():
    groups = np.arange(120) % 17
    own, given = (
        DCRegressorCV(alphas=5, cv=cv).fit(X, Y, groups=groups) for cv in (3, GroupKFold(3))
    )
    np.testing.assert_array_equal(own.cv_losses_, given.cv_losses_)


def test_an_unknown_scoring_is_refused():
    with pytest.raises(ValueError, match="Did you mean 'roc_auc'"):
        DCClassifierCV(scoring="rocauc").fit(X, CLASSES)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    "model", [DCRegressor(alpha=0.1), DCRegressorCV("l1", alphas=8, min_ratio=0.05)]
)
def test_with_orthonormal_groups_a_factors_coding_does_not_matter(form, model):
    flags = np.eye(4)[np.minimum(np.arange(120) % 7, 3)]
    y, weights, found = Y + flags @ [0, 1, -1, 0.5], np.arange(120) % 5, []
    for coded in (flags, flags[:, 1:], flags @ np.vander(np.arange(4.0))[:, :3]):
        A, groups = form(np.c_[X[:, 0], coded, X[:, 1:4]]), np.r_[5, [1] * coded.shape[1], 5, 2, 3]
        own = clone(model).set_params(standardize="groups", feature_groups=groups, tol=1e-9)
        found.append(own.fit(A, y, weights).predict(A))
        assert own.coef_[1:4].all()
    np.testing.assert_allclose(found[1:], [found[0]] * 2, atol=1e-6)


def test_orthonormal_groups_have_the_closed_form_in_every_library(put):
    model = DCRegressor("l1", alpha=0.2, standardize="groups", feature_groups=[0] * 12, tol=1e-9)
    projected = DCRegressor("l1", alpha=0, tol=1e-9).fit(X, Y).predict(X) - Y.mean()
    expected = Y.mean() + projected * (1 - 0.2 * 12**0.5 / projected.std())
    np.testing.assert_allclose(model.fit(put(X), Y).predict(X), expected, atol=1e-6)


@pytest.mark.parametrize("joint", [False, True])
def test_unpenalised_multinomial_coefficients_are_centred(joint):
    weights = np.r_[0, np.ones(11)]
    more = {"loss": "multinomial", "joint": joint}
    single = DCClassifier("l1", penalty_weights=weights, method="pdcae", **more).fit(X + 1, CLASSES)
    single.coef_[:, 0] += 5
    single.set_params(warm_start=True).fit(X + 1, CLASSES)
    B = 1.0 * (CLASSES[:, None] == single.classes_)
    path = gpudca.solve_path(X, B, gpudca.L1(1, weights=weights), n_lams=4, **more)
    for coef in (single.coef_, *path.xs):
        assert abs(coef[:, 0].sum()) < 1e-12 < abs(coef[:, 0]).min()
