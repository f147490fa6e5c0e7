"""Split intervals and sandwich errors, against their formulas and against known truths."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from model_reference import cox_loss_and_slopes, with_starts
from scipy.special import expit
from scipy.stats import t as student

from emulated.devices import gpu
from gpudca import DCClassifier, DCCox, DCRegressor, summary
from gpudca._estimators import base
from gpudca._estimators.inference import local_rates
from gpudca._estimators.inference.derivatives import CoxDerivatives
from gpudca._losses.cox import Cox

RNG = np.random.default_rng(0)
X, TRUTH = RNG.standard_normal((400, 12)), np.r_[0.8, -0.6, np.zeros(10)]
ETA = X @ TRUTH
MODELS = {
    "squared": (DCRegressor(alpha=0.1), ETA + RNG.standard_normal(400)),
    "logistic": (DCClassifier("l1", alpha=0.05), ETA + RNG.logistic(size=400) > 0),
    "poisson": (DCRegressor("l1", alpha=0.2, loss="poisson"), RNG.poisson(np.exp(ETA))),
    "cox": (DCCox("l1", alpha=0.1), np.c_[RNG.exponential(np.exp(-ETA)), RNG.random(400) < 0.8]),
}
Y = MODELS["squared"][1]


def sandwich(design, curvatures, slopes, groups):
    """With each group's scores inflated for its leverage."""
    bread = np.linalg.inv(design.T @ (curvatures[:, None] * design))
    leverages = np.bincount(groups, curvatures * np.vecdot(design @ bread, design))
    scores = np.array([np.bincount(groups, slopes * column) for column in design.T])
    return np.sqrt((bread @ (scores / (1 - leverages)) @ scores.T @ bread).diagonal())[:-1]


@pytest.mark.parametrize("cause", ["weights", "groups", "class weights", "overdispersion"])
def test_the_errors_of_an_unpenalised_fit_are_the_sandwich(cause):
    rng, design, groups = np.random.default_rng(1), np.c_[X, np.ones(400)], np.arange(400)
    model, y, weights, given = DCRegressor(alpha=0, tol=1e-9), Y, np.ones(400), {}
    if cause == "weights":
        weights = rng.lognormal(3, 0.5, 400)
        given = {"sample_weight": weights}
    if cause == "class weights":
        model, y = DCClassifier(alpha=0, tol=1e-9, class_weight={True: 4}), Y > 1.3
        weights = 1 + 3.0 * y
    if cause == "overdispersion":
        model, y = model.set_params(loss="poisson"), rng.poisson(3 * rng.gamma(1, 1, 400))
    z = X @ model.fit(X, y, **given).coef_.ravel() + model.intercept_
    if cause == "groups":
        groups = given["groups"] = groups // 4
    means = {"class weights": expit(z), "overdispersion": np.exp(z)}.get(cause, z)
    curvatures = {"class weights": means * (1 - means), "overdispersion": means}.get(cause, 1)
    expected = sandwich(design, weights * curvatures, weights * (means - y), groups)
    found = summary(model, X, y, **given)
    np.testing.assert_allclose(found.se, expected, rtol=1e-5)
    assert "sandwich" in repr(found).splitlines()[0]
    if cause == "groups":
        np.testing.assert_allclose(found.upper - found.estimate, student.ppf(0.975, 99) * found.se)


@pytest.mark.parametrize("has_starts", [False, True])
def test_coxs_scores_are_the_gradients_slopes_in_the_weights(has_starts):
    y, z, weights = MODELS["cox"][1][:30], ETA[:30], np.linspace(1, 2, 30)
    y = with_starts(y) if has_starts else y
    derivatives = CoxDerivatives(Cox("breslow"), y, weights, z)

    def gradient(own):
        return cox_loss_and_slopes(z, y, own)[1] @ X[:30]

    changes = 1e-6 * np.diag(weights)
    expected = np.array([gradient(weights + h) - gradient(weights - h) for h in changes]) / 2e-6
    np.testing.assert_allclose(derivatives.scores(X[:30].T), expected.T, atol=1e-6)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_with_heavy_ties_coxs_scores_add_up_and_its_hessian_is_the_likelihoods(ties):
    y = with_starts(np.c_[np.ceil(np.minimum(MODELS["cox"][1][:, 0], 3)), MODELS["cox"][1][:, 1]])
    weights = np.arange(400) % 4 / 2
    derivatives = CoxDerivatives(Cox(ties), y, weights, ETA)
    np.testing.assert_allclose(derivatives.scores(X.T).sum(axis=1), derivatives.slopes @ X)
    expected = Cox(ties).bound(y, weights).gram(ETA[None], X.T[:, None].copy(), 0.0)
    np.testing.assert_allclose(derivatives.hessian(X.T) @ X, expected, atol=1e-8)


def test_yearly_follow_up_keeps_the_errors_of_the_model():
    times = np.random.default_rng(2).exponential(size=400)
    y = np.c_[np.minimum(np.ceil(times), 3), times < 3]
    model = DCCox(alpha=0).fit(X, y)
    own, robust = (summary(model, X, y, groups=g).se for g in (None, np.arange(400)))
    assert 0.82 < np.mean(robust / own) < 1.1


def test_a_table_of_frequencies_is_split_like_its_rows():
    cells, y = np.c_[np.arange(8) % 2, np.arange(8) // 2 % 2], np.arange(8) // 4
    counts = np.array([500, 300, 200, 100, 250, 160, 400, 190])
    model = DCClassifier(alpha=0).fit(cells, y, counts)
    whole, split = (
        summary(model, cells, y, sample_weight=counts, intervals=kind)
        for kind in ("debiased", "split")
    )
    np.testing.assert_allclose([split.estimate, split.se], [whole.estimate, whole.se], atol=0.01)


def test_matched_pairs_stay_together_and_their_common_column_has_no_error():
    pairs, y = np.arange(400) // 2, MODELS["cox"][1]
    table = np.c_[X[:, :2], X[2 * pairs, 2]]
    model = DCCox(alpha=0.001).fit(table, y, strata=pairs)
    whole, split = (
        summary(model, table, y, strata=pairs, intervals=k) for k in ("debiased", "split")
    )
    np.testing.assert_allclose(split.se, whole.se, rtol=0.25)
    assert np.isinf(whole.se).tolist() == [False, False, True]


@pytest.mark.parametrize("name", MODELS)
def test_with_many_rows_split_intervals_are_near_those_of_the_full_model(name):
    (model, y), units = MODELS[name], np.geomspace(0.5, 5, 12)
    full = summary(type(model)(**model.get_params() | {"alpha": 0}).fit(X, y), X, y)
    found = summary(model.fit(X * units + 3, y), X * units + 3, y, intervals="split")
    assert (abs(found.estimate * units - full.estimate) < full.se).all()
    np.testing.assert_allclose(found.se * units, full.se, rtol=0.3)
    assert (found.local_fdr[:2].max() < 0.01, "too narrow" in repr(found)) == (True, False)


def test_the_seed_decides_the_splits_and_the_form_of_x_does_not(monkeypatch):
    plain = X * (X > 0)
    model, weights = DCRegressor(alpha=0.1).fit(plain, Y), 1.0 * (np.arange(400) % 9 > 0)
    given = {"intervals": "split", "groups": np.arange(400) // 2, "sample_weight": weights}
    expected = summary(model, plain, Y, **given)
    assert not np.allclose(summary(model, plain, Y, random_state=1, **given).se, expected.se)
    found = [summary(model, scipy.sparse.csr_array(plain), Y, **given)]
    with gpu("cupy"):
        found.append(summary(model.set_params(device="cuda"), plain, Y, **given))
    monkeypatch.setattr(base, "_COPIED_BY_ROWS", 10)  # the other half then only loses its weight
    found.append(summary(model.set_params(device=None), plain, Y, **given))
    for one in found:
        np.testing.assert_allclose([one.estimate, one.se], [expected.estimate, expected.se], 1e-3)


def test_rows_repeated_in_groups_give_no_more_certainty():
    model, rows = DCRegressor(alpha=0.1), np.arange(400).repeat(5)
    for intervals in "debiased", "split":
        once = summary(model.fit(X, Y), X, Y, intervals=intervals)
        found = summary(
            model.fit(X[rows], Y[rows]), X[rows], Y[rows], intervals=intervals, groups=rows
        )
        np.testing.assert_allclose(found.se, once.se, rtol=0.25)


@pytest.mark.parametrize("name", MODELS)
def test_split_intervals_of_awkward_columns(name):
    """A constant, a copy that is never left out, an excluded feature, and a rare flag."""
    (model, y), table = MODELS[name], np.c_[X, np.ones(400), X[:, 0], np.arange(400) < 4]
    weights = np.r_[0, np.inf, np.ones(11), 0, 1]
    model = type(model)(**model.get_params() | {"penalty_weights": weights}).fit(table, y)
    found = summary(model, table, y, intervals="split")
    assert np.isinf(found.se).nonzero()[0].tolist() == [0, 12, 13]
    assert (found.p_values[1] < 1e-3, found.p_values[14] > 0.01) == (True, True)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"intervals": "splt"}, "intervals must be"),
        ({"groups": np.zeros(400)}, "one label only"),
        ({"groups": [1, 2]}, "400 entries"),
        ({"groups": np.arange(400) % 4, "intervals": "split"}, "at least 6"),
    ],
)
def test_bad_arguments(given, message):
    with pytest.raises(ValueError, match=message):
        summary(DCRegressor(alpha=0.1).fit(X, Y), X, Y, **given)


def test_a_few_features_have_sensible_local_rates():
    assert local_rates(np.array([10, 0.07, 0.06, 0.04, -0.01])).round().tolist() == [0, 1, 1, 1, 1]
    for columns, expected in ([0], [0]), ([5], [1]), ([0, 5], [0, 1]):
        own = X[:, columns]
        found = summary(DCRegressor("l1", alpha=0.01).fit(own, Y), own, Y)
        assert found.local_fdr.round().tolist() == expected


@pytest.mark.filterwarnings("ignore:.*Scale then decides")
def test_an_extreme_first_death_leaves_the_marginal_rate_alone():
    (model, y), own, rates = MODELS["cox"], X.copy(), []
    first = y[:, 0].argmin()
    y = np.where(np.arange(400)[:, None] == first, [y[first, 0], 1], y)
    for value in 60, 5000:
        own[first, 0] = value
        rates.append(summary(model.fit(own, y), own, y).marginal_fdr)
    assert 0 < rates[0] == pytest.approx(rates[1], rel=1e-3)


@pytest.mark.parametrize("has_groups", [False, True])
def test_sparse_columns_are_never_all_dense(has_groups):
    m, levels = 30000, RNG.integers(400, size=30000)
    table = scipy.sparse.csr_array((np.ones(m), (np.arange(m), levels)))
    y = RNG.standard_normal(400)[levels] + RNG.standard_normal(m)
    model = DCRegressor("l1", alpha=1e-4).fit(table, y)
    tracemalloc.start()
    summary(model, table, y, groups=np.arange(m) // 3 if has_groups else None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.8 * 8 * m * np.count_nonzero(model.coef_)
