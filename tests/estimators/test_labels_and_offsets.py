"""Arguments that carry labels follow them; an offset is not lost; errors name the true cause."""

import types

import numpy as np
import pandas as pd
import pytest
import sklearn
from model_reference import data
from scipy.sparse.linalg import aslinearoperator
from sklearn.model_selection import GridSearchCV, KFold

import gpudca

A, _ = data("squared", 120, 6)
TABLE, y = pd.DataFrame(A, columns=list("fedcba")), A.sum(axis=1)
LABELS = ["site", "site", "dose", "dose", "age", "age"]
FIRST_OUT = [False, False, True, True, True, True]


def selected(**settings):
    return (gpudca.DCRegressor("l1", alpha=0.1, **settings).fit(TABLE, y).coef_ != 0).tolist()


@pytest.mark.parametrize(
    ("groups", "weights"),
    [
        (LABELS, pd.Series({"site": np.inf, "dose": 1.0, "age": 0.0})),
        (LABELS, {"site": np.inf, "dose": 1.0, "age": 0.0, "unused": 1.0}),
        (pd.Categorical(LABELS, ["site", "dose", "age"], ordered=True), [np.inf, 1, 0]),
        (pd.Categorical(LABELS, ["site", "x", "dose", "age"], ordered=True), [np.inf, 1, 1, 0]),
        (pd.Series(LABELS, TABLE.columns).sort_index(), [0, 1, np.inf]),
        ([7, 7, 3, 3, 5, 5], pd.Series([np.inf, 1, 1], [7, 3, 5])),
        (None, pd.Series([np.inf, np.inf, 1, 1, 1, 1], TABLE.columns).sort_index()),
        (None, pd.Series([np.inf, np.inf, 1, 1, 1, 1])),
    ],
)
def test_weights_and_groups_follow_their_labels(groups, weights):
    assert selected(feature_groups=groups, penalty_weights=weights) == FIRST_OUT
    penalty = gpudca.L1(0.1, groups=groups, weights=weights)
    assert (gpudca.solve(TABLE, y, penalty).x != 0).tolist() == FIRST_OUT
    assert (gpudca.DCRegressor(penalty).fit(TABLE, y).coef_ != 0).tolist() == FIRST_OUT


def test_bounds_follow_their_labels_also_in_the_folds():
    bounds = (0, pd.Series([0, 0, 9, 9, 9, 9], TABLE.columns).sort_index())
    assert selected(bounds=bounds, standardize=True) == FIRST_OUT
    assert (gpudca.solve(TABLE, y, gpudca.L1(1), bounds=bounds).x != 0).tolist() == FIRST_OUT
    plain, labelled = (
        gpudca.DCRegressorCV("l1", bounds=given).fit(TABLE, y).cv_losses_
        for given in ((0, [0, 0, 9, 9, 9, 9]), bounds)
    )
    np.testing.assert_array_equal(plain, labelled)


def test_a_label_that_is_missing_is_named():
    with pytest.raises(ValueError, match=r"penalty_weights has labels.*feature 'f'"):
        selected(penalty_weights=pd.Series(1.0, list("abcdeg")))


@pytest.mark.parametrize(
    "groups",
    [
        ["a", "a", "b", np.nan, np.nan, np.nan],
        ["a", "a", "b", None, "c", "c"],
        pd.array(["a", "a", "b", pd.NA, "c", "c"]),
        {0, 1, 2, 3, 4, 5},
        [[0, 1, 2], [3, 4]],
        [{0, 1}, {2, 3}, {4, 5}],
    ],
)
def test_bad_group_labels_name_the_argument(groups):
    with pytest.raises((TypeError, ValueError), match="feature_groups"):
        selected(feature_groups=groups)


def test_a_mask_inside_a_list_of_rows_is_refused():
    rows = [np.ma.masked_greater(row, 1.5) for row in A]
    with pytest.raises(ValueError, match=r"A has \d+ masked"):
        gpudca.solve(rows, y, gpudca.L1(1))
    with pytest.raises(ValueError, match=r"X has \d+ masked"):
        gpudca.DCRegressor().fit(rows, y)


def test_an_offset_is_routed_through_a_search_or_its_loss_is_warned_of():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 5))
    counts = rng.poisson(np.exp(1 + 0.3 * X[:, 1]))
    search = GridSearchCV(gpudca.DCRegressor("l1", loss="poisson"), {"alpha": [10, 0.1, 0.01]})
    with pytest.warns(UserWarning, match="fitted with an offset"):
        search.fit(X, counts, offset=X[:, 0])
    with sklearn.config_context(enable_metadata_routing=True):
        best = search.fit(X, counts, offset=X[:, 0]).best_estimator_
        gpudca.DCRegressorCV("l1", loss="poisson").fit(X, counts, offset=X[:, 0])
    assert best.coef_[0] == pytest.approx(-1, abs=0.1)
    np.testing.assert_allclose(best.predict(X, offset=0), np.exp(X @ best.coef_ + best.intercept_))


def test_one_offset_for_all_classes_is_refused():
    with pytest.raises(ValueError, match="cancels"):
        gpudca.DCClassifier(loss="multinomial").fit(A, y > 0, offset=y)
    with pytest.raises(ValueError, match="cancels"):
        gpudca.solve_many(A, np.c_[y > 0, y <= 0], gpudca.L1(1), loss="multinomial", offset=y)


def test_rows_in_the_order_of_the_target():
    noisy = 0.3 * y + np.random.default_rng(0).normal(size=120)
    X, target = A[np.argsort(noisy)], np.sort(noisy)
    with pytest.warns(gpudca.ConvergenceWarning, match="random_state=0 to shuffle"):
        gpudca.DCRegressorCV("l1").fit(X, target)
    own, theirs = (
        gpudca.DCRegressorCV("l1", **given).fit(X, target)
        for given in ({"random_state": 3}, {"cv": KFold(shuffle=True, random_state=3)})
    )
    np.testing.assert_array_equal(own.cv_losses_, theirs.cv_losses_)


@pytest.mark.filterwarnings("ignore:The least populated")
def test_a_rare_class_costs_only_its_own_rows():
    X, B = data("multinomial", 200, 5, 3, strength=3)
    labels = np.r_[3 + np.arange(5), B.argmax(axis=1)[5:]]
    model = gpudca.DCClassifierCV("l1", loss="multinomial", alphas=[0.3, 0.03])
    with pytest.warns(gpudca.ConvergenceWarning, match="no row of class 3, 4"):
        model.fit(X, labels)
    assert (model.cv_losses_.shape, model.alpha_) == ((2, 5), 0.03)


def test_the_level_of_the_cox_losses():
    times = np.c_[np.random.default_rng(0).exponential(size=100), np.ones(100)]
    model = gpudca.DCCoxCV("l1", alphas=[50.0], cv=[(np.arange(80), np.arange(80, 100))])
    assert model.fit(A[:100], times).cv_losses_[0, 0] == pytest.approx(
        np.log(range(81, 101)).mean()
    )


def test_an_operator_is_called_an_operator():
    with pytest.raises(TypeError, match=r"X is an operator.*solve_path"):
        gpudca.DCRegressorCV().fit(aslinearoperator(A), y)
    with pytest.raises(TypeError, match="as an operator it has no matvec"):
        gpudca.solve(types.SimpleNamespace(shape=A.shape, rmatvec=A.T.dot), y, gpudca.L1(1))


@pytest.mark.parametrize(("method", "stop"), [("auto", "step"), ("auto", "stationarity")])
def test_a_remedy_is_not_in_use_already(method, stop):
    class Own(gpudca.L1):
        def value(self, x):
            return super().value(x)

    with pytest.warns(gpudca.ConvergenceWarning, match=r"Raise max_iter or tol\.$"):
        gpudca.solve(A, y, Own(1), method=method, stop=stop, max_iter=1)
