"""Start times, strata and the baseline hazard, against plain loops over the events."""

import pickle

import numpy as np
import pytest
import scipy.sparse
import sklearn
from model_reference import cox_loss_and_slopes, data, with_starts
from optional import optional
from sklearn.model_selection import GridSearchCV

import gpudca
from gpudca import DCCox, DCCoxCV
from gpudca._losses.cox import Cox

pd = optional("pandas")

X, PLAIN = data("cox", 90, 6)
Y, RNG = with_starts(PLAIN), np.random.default_rng(1)
WEIGHTS, OFFSET = RNG.choice([0, 0.5, 1, 2], 90), RNG.normal(0, 0.3, 90)
STRATA = RNG.choice(["a", "b", "c"], 90)
each_ties = pytest.mark.parametrize("ties", ["efron", "breslow"])


@each_ties
@pytest.mark.parametrize("size", [1, 2000])
@pytest.mark.parametrize("rows", [2, 3, 17, 90])
def test_the_likelihood_and_its_derivatives(ties, size, rows):
    y, weights, z = Y[:rows].copy(), WEIGHTS[:rows].copy(), size * X[:rows, 2]
    y[:2], weights[:2] = [[0, 1, 1], [1, 3, 1]], 1.0
    bound, (value, slopes) = Cox(ties).bound(y, weights), cox_loss_and_slopes(z, y, weights, ties)
    assert bound.value(z[None]) == pytest.approx(value, abs=1e-9)
    np.testing.assert_allclose(bound.residual(z[None])[0], slopes, atol=1e-9)
    step = 1e-5 * X[:rows, 0]
    above, below = (cox_loss_and_slopes(z + h, y, weights, ties)[1] for h in (step, -step))
    gram = bound.gram(z[None], X[:rows, :2].T[:, None], 0.0)
    np.testing.assert_allclose(gram[0], (above - below) @ X[:rows, :2] / 2e-5, atol=1e-5)


@pytest.mark.parametrize("seed", range(20))
def test_the_orderings_allow_just_the_directions_that_never_raise_the_loss(seed):
    rng = np.random.default_rng(seed)
    starts = rng.integers(0, 5, 6)
    y = np.c_[starts, starts + rng.integers(1, 4, 6), np.r_[1, rng.random(5) < 0.7]].astype(float)
    high, low = Cox().bound(y, np.ones(6)).orderings()
    at_risk = (y[:, 0] < y[:, 1, None]) & (y[:, 1, None] <= y[:, 1]) & (y[:, 2, None] == 1)
    for d in rng.integers(0, 3, (300, 6)):
        assert (d[high] >= d[low]).all() == (d[:, None] >= d)[at_risk].all()


@each_ties
def test_rows_cut_in_two_give_the_fit_of_whole_rows(ties):
    (t, event), none = PLAIN.T, np.zeros(90)
    halves = np.r_[np.c_[none, t / 2, none], np.c_[t / 2, t, event]]
    whole = DCCox("l1", alpha=0.04, ties=ties, tol=1e-9).fit(X, PLAIN)
    cut = DCCox("l1", alpha=0.02, ties=ties, tol=1e-9).fit(np.r_[X, X], halves)
    np.testing.assert_allclose(cut.coef_, whole.coef_, atol=1e-7)
    curves = (model.predict_survival_function(X, [0, 1, 4.5, 99]) for model in (cut, whole))
    np.testing.assert_allclose(*curves, atol=1e-7)
    assert cut.score(np.r_[X, X], halves) == pytest.approx(whole.score(X, PLAIN))


@each_ties
@pytest.mark.parametrize("y", [PLAIN, Y], ids=["plain", "starts"])
@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_strata_with_weights_and_offsets(ties, y, form):
    model = DCCox("l1", alpha=0, ties=ties, tol=1e-9).fit(form(X), y, WEIGHTS, OFFSET, STRATA)
    z, gradient, times = X @ model.coef_ + OFFSET, 0, np.array([-1, 1, 2.5, 7, 1e9])
    found = model.predict_cumulative_hazard_function(form(X), times, STRATA, OFFSET)
    for own in (STRATA == "a", STRATA == "b", STRATA == "c"):
        gradient += cox_loss_and_slopes(z[own], y[own], WEIGHTS[own], ties)[1] @ X[own]
        starts, baseline = y[:, 0] if y is Y else -1, 0 * times
        for i in np.flatnonzero(own * y[:, -1] * WEIGHTS):
            at_risk = own & (starts < y[i, -2]) & (y[i, -2] <= y[:, -2])
            baseline += (times >= y[i, -2]) * WEIGHTS[i] / ((WEIGHTS * at_risk) @ np.exp(z))
        np.testing.assert_allclose(found[own], np.outer(np.exp(z[own]), baseline), 1e-9)
    np.testing.assert_allclose(gradient, 0, atol=1e-6)


def test_curves_do_not_depend_on_where_the_columns_are_centred(put):
    near, far = (DCCox(tol=1e-9).fit(put(X + shift), Y, strata=STRATA) for shift in (0, 3000))
    curves = near.predict_survival_function(put(X), strata="a")
    assert curves.shape == (90, len(near.unique_times_)) == (90, len(set(Y[:, 1])))
    assert (np.diff(curves) <= 0).all()
    np.testing.assert_allclose(far.predict_survival_function(X + 3000, strata="a"), curves, 1e-5)


def test_concordance_compares_those_at_risk_in_one_stratum():
    model = DCCox().fit(X, Y, strata=STRATA)
    risks, (starts, stops, events) = model.predict(X), Y.T
    outlives = (stops > stops[:, None]) | ((stops == stops[:, None]) & (events == 0))
    pairs = events[:, None] * outlives * (starts < stops[:, None]) * (STRATA[:, None] == STRATA)
    expected = (pairs * (risks[:, None] > risks)).sum() / pairs.sum()
    assert model.score(X, Y, strata=pd.Series(STRATA)) == pytest.approx(expected)
    with pytest.warns(UserWarning, match="fitted with strata"):
        model.score(X, Y)


@pytest.mark.parametrize("scoring", [None, "concordance"])
def test_a_search_has_the_curves_of_the_single_fit(scoring):
    more = {"offset": OFFSET, "strata": STRATA}
    search = DCCoxCV("l1", alphas=8, tol=1e-9, scoring=scoring, cv=3)
    search = pickle.loads(pickle.dumps(search.fit(X, Y, WEIGHTS, np.arange(90) // 2, **more)))
    for model, alpha in [
        (search, search.alpha_),
        (search.at(search.alphas_[5]), search.alphas_[5]),
    ]:
        single = DCCox("l1", alpha=alpha, tol=1e-9).fit(X, Y, WEIGHTS, **more)
        curves = (one.predict_survival_function(X, **more) for one in (model, single))
        np.testing.assert_allclose(*curves, atol=1e-7)


def test_strata_are_routed_in_a_search():
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(DCCox(), {"alpha": [0.05, 9]}, cv=3).fit(X, Y, strata=STRATA)
    assert search.best_params_ == {"alpha": 0.05}


def test_a_feature_that_orders_each_stratum_has_no_finite_minimiser():
    times = np.tile(np.arange(1.0, 11), 2)
    feature, y = (np.repeat([0, 4], 10) - times)[:, None], np.c_[times, np.ones(20)]
    assert DCCox().fit(feature, y).coef_[0] < 1
    with pytest.warns(gpudca.ConvergenceWarning, match="no finite minimiser"):
        DCCox().fit(feature, y, strata=np.repeat([0, 1], 10))


def test_refusals():
    plain, stratified = DCCox().fit(X, Y), DCCox().fit(X, Y, strata=STRATA)
    for message, call in {
        "must start before it stops": lambda: DCCox().fit(X, Y[:, [1, 0, 2]]),
        "third column": lambda: DCCox().fit(X, Y + 1),
        "strata must have 90 labels": lambda: DCCox().fit(X, Y, strata=STRATA[1:]),
        "none missing": lambda: DCCox().fit(X, Y, strata=np.r_[np.nan, np.ones(89)]),
        "pass strata": lambda: stratified.predict_survival_function(X),
        "not among the fit's": lambda: stratified.predict_survival_function(X, strata="d"),
        "without strata": lambda: plain.predict_survival_function(X, strata=STRATA),
        "times has a NaN": lambda: plain.predict_survival_function(X, [np.nan]),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
