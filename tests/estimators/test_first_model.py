import pickle
import warnings

import numpy as np
import pytest
import scipy.sparse
from optional import optional
from sklearn.model_selection import StratifiedKFold, cross_val_score

import gpudca
from gpudca import DCClassifier, DCClassifierCV, DCCox, DCCoxCV, DCRegressor, DCRegressorCV

pd = optional("pandas")

RNG = np.random.default_rng(0)
X = RNG.standard_normal((150, 40))
ETA = X[:, :3] @ [1.5, -1.2, 1.0]
UNITS = np.geomspace(1e-3, 1e3, 40)
TARGETS = {
    DCRegressorCV: ETA + RNG.standard_normal(150),
    DCClassifierCV: ETA + RNG.logistic(size=150) > 0,
    DCCoxCV: np.c_[RNG.exponential(np.exp(-ETA)), RNG.random(150) < 0.8],
}
Y = TARGETS[DCRegressorCV]


@pytest.mark.parametrize("kind", TARGETS)
def test_auto_is_repeatable_and_blind_to_units_and_takes_sorted_rows(kind):
    order = np.argsort(ETA)
    rows, y = X[order], TARGETS[kind][order]
    model, scaled = (kind("auto").fit(own, y) for own in (rows, rows * UNITS))
    np.testing.assert_allclose(scaled.coef_ * UNITS, model.coef_, atol=1e-3)
    assert model.coef_.ravel()[:3].all()
    assert model.get_params() == kind("auto").get_params()
    other = kind("auto", random_state=1).fit(rows, y)
    assert not np.allclose(other.cv_losses_[0], model.cv_losses_[0])
    single = pickle.loads(pickle.dumps(scaled)).at("min")
    np.testing.assert_allclose(single.fit(rows * UNITS, y).coef_ * UNITS, model.coef_, atol=0.05)
    assert gpudca.summary(scaled, rows * UNITS, y).p_values[:2].max() < 1e-3


def test_auto_is_concave_for_a_sparse_truth_and_the_lasso_for_a_dense_one():
    sparse = DCRegressorCV("auto").fit(X, Y)
    lasso = DCRegressorCV("l1", standardize=True, random_state=0)
    assert sparse.gamma_ < np.inf
    assert np.count_nonzero(sparse.coef_) < np.count_nonzero(lasso.fit(X, Y).coef_)
    y = 0.15 * X.sum(axis=1) + Y - ETA
    dense = DCRegressorCV("auto").fit(X, y)
    assert dense.gamma_ == np.inf
    np.testing.assert_allclose(dense.coef_, lasso.fit(X, y).coef_, atol=1e-6)


def test_auto_goes_with_the_other_options():
    model = DCRegressorCV(
        "auto", feature_groups=np.arange(40) // 2, max_nonzeros=10, scoring="r2", rule="1se"
    )
    model.fit(scipy.sparse.csr_array(X * UNITS), Y, groups=np.arange(150) // 3)
    assert np.flatnonzero(model.coef_).tolist() == [0, 1, 2, 3]


def test_auto_needs_a_search_and_no_shape():
    with pytest.raises(ValueError, match="use DCRegressorCV"):
        DCRegressor("auto").fit(X, Y)
    with pytest.raises(ValueError, match="leave gamma out"):
        DCRegressorCV("auto", gamma=3).fit(X, Y)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array, scipy.sparse.csc_array])
@pytest.mark.parametrize(
    "model", [DCRegressor(), DCRegressorCV(), DCRegressorCV("l1", alphas=[9, 3, 1])]
)
def test_unequal_scales_are_told_once_with_the_remedy(model, form):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(form(X * UNITS), Y)
    (told,) = (str(w.message) for w in caught if "scale" in str(w.message))
    assert "standardize=True" in told


def test_scales_that_do_not_decide_are_not_told():
    """Any warning fails a test."""
    flags = np.c_[X[:, :3], np.arange(150) == 0, np.full(150, 0.1)]
    DCRegressor(alpha=0.1).fit(flags, Y)
    for settings in {"penalty_weights": UNITS}, {"standardize": True}, {"alpha": 0}:
        assert DCRegressor(**{"alpha": 0.1} | settings).fit(X * UNITS, Y).converged_
    free = np.r_[0, np.ones(39)]
    DCRegressor(alpha=0.1, penalty_weights=free).fit(np.c_[1e4 * X[:, 0], X[:, 1:]], Y)


@pytest.mark.parametrize("unit", [1e5, 1e9])
def test_an_elastic_nets_grid_goes_on_until_its_ridge_is_light(unit):
    settings = {"l1_ratio": 0.5, "standardize": True}
    assert DCRegressorCV("l1", **settings).fit(X, unit * Y).score(X, unit * Y) > 0.75
    with pytest.warns(gpudca.ConvergenceWarning, match="ridge of l1_ratio=0.5.*lower min_ratio"):
        DCRegressorCV("l1", min_ratio=1e-2, **settings).fit(X, unit * Y)


@pytest.mark.parametrize("class_weight", ["balanced", {True: 7.0}])
def test_class_weights_stay_out_of_the_scorer(class_weight):
    y, folds, seen = Y > 2, StratifiedKFold(3), []
    own = {"class_weight": class_weight, "tol": 1e-8}
    search = DCClassifierCV("l1", alphas=[0.05], cv=folds, scoring="average_precision", **own)
    single = DCClassifier("l1", alpha=0.05, **own)
    expected = cross_val_score(single, X, y, cv=folds, scoring="average_precision")
    np.testing.assert_allclose(-search.fit(X, y).cv_losses_[0], expected, atol=0.01)
    search.set_params(scoring=lambda *given, sample_weight: seen.append(sample_weight) or 0.0)
    weights = 1.0 + np.arange(150) % 2
    search.fit(X, y, weights)
    np.testing.assert_allclose(2 * seen[0], weights[next(folds.split(X, y))[1]])


def test_a_name_is_no_stratum():
    table, y = pd.DataFrame({"dose": X[:, 0], "site": X[:, 1] > 0}), TARGETS[DCCoxCV]
    with pytest.raises(ValueError, match="name of a column"):
        DCCox().fit(table, y, strata="site")
    with pytest.warns(UserWarning, match="all rows in one stratum"):
        DCCox().fit(table[["dose"]], y, strata="site")
    with pytest.raises(ValueError, match="name of a column"):
        DCCox().fit(table, y, strata=table.site).score(table, y, strata="site")


@pytest.mark.parametrize("has_starts", [False, True])
def test_times_that_differ_by_rounding_are_tied(has_starts):
    age, visits = RNG.uniform(40, 80, 150).round(1), RNG.integers(1, 7, 150)
    times = np.c_[visits // 3, visits][:, 1 - has_starts :]
    rounded, exact = (age[:, None] + 0.1 * times) - age[:, None], times / 10
    assert len(np.unique(rounded)) > len(np.unique(exact))
    one, other = (DCCox(tol=1e-8).fit(X[:, :2], np.c_[t, visits < 6]) for t in (rounded, exact))
    curves = (model.predict_survival_function(X[:3, :2], [0.1, 0.2, 0.3]) for model in (one, other))
    np.testing.assert_allclose(*curves, atol=1e-7)


def test_times_that_really_differ_stay_apart():
    for times in 1.7e9 + 1e-3 * np.arange(150), np.geomspace(1e-30, 1, 150):
        assert len(DCCox().fit(X[:, :2], np.c_[times, np.ones(150)]).unique_times_) == 150
