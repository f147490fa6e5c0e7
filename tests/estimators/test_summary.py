"""`summary`, against the numbers of R's ncvreg 3.16.0 and against least squares."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from model_reference import cox_loss_and_slopes, with_starts
from optional import optional
from scipy.stats import norm

import gpudca
from gpudca import DCClassifier, DCCox, DCRegressor, summary
from gpudca._estimators.inference import local_rates

pd = optional("pandas")

RNG = np.random.default_rng(0)
X = RNG.standard_normal((100, 20))
ETA = X[:, :3] @ [1.0, -0.7, 0.4]
Y = ETA + RNG.standard_normal(100)
LABELS = RNG.random(100) < 1 / (1 + np.exp(-ETA))
TIMES, CENSORING = RNG.exponential(np.exp(-ETA)), RNG.exponential(3, 100)
SURVIVAL = np.c_[np.minimum(TIMES, CENSORING), TIMES <= CENSORING]
AS_IN_R = {"alpha": 0.1, "standardize": True, "tol": 1e-9}
MODELS = {
    "gaussian": (DCRegressor("mcp", **AS_IN_R), Y),
    "binomial": (DCClassifier("l1", **AS_IN_R), LABELS),
    "cox": (DCCox("l1", **AS_IN_R), SURVIVAL),
    "poisson": (DCRegressor("scad", loss="poisson", **AS_IN_R), RNG.poisson(np.exp(ETA / 2))),
}
FIELDS = ("marginal_fdr", "estimate", "se", "p_values", "local_fdr")


def assert_alike(one, other, tol=1e-5):
    for name in FIELDS:
        np.testing.assert_allclose(getattr(one, name), getattr(other, name), tol, tol)


@pytest.mark.parametrize(
    ("name", "coef", "selected", "expected", "t", "local", "first"),
    [
        (
            "gaussian",
            [0.905847, -0.768454, 0.148745],
            8,
            6.285361,
            [9.015087, -7.665019, 1.994165],
            [0, 0, 0.986],
            [0.905847, 0.104674],
        ),
        (
            "binomial",
            [0.359475, -0.432353, 0],
            2,
            0.759935,
            [3.7814, -4.119498, -0.061646],
            [0.009, 0.003, 1],
            [0.823978, 0.218193],
        ),
        (
            "cox",
            [0.579894, -0.24567, 0.042928],
            5,
            4.534413,
            [5.565085, -3.169601, 1.537727],
            [0, 0.063, 0.811],
            None,
        ),
    ],
)
def test_the_numbers_of_r(name, coef, selected, expected, t, local, first, monkeypatch):
    (model, y), seen = MODELS[name], []
    rates = local_rates
    monkeypatch.setattr(
        gpudca._estimators.inference, "local_rates", lambda t: seen.append(t) or rates(t)
    )
    found = summary(model.fit(X, y), X, y)
    np.testing.assert_allclose(found.coef[:3], coef, atol=2e-6)
    assert np.count_nonzero(found.coef) == selected
    assert found.marginal_fdr * selected == pytest.approx(expected, abs=2e-5)
    np.testing.assert_allclose(seen[0][:3], t, atol=2e-5)
    np.testing.assert_allclose(found.local_fdr[:3], local, atol=3e-3)
    assert first is None or [found.estimate[0], found.se[0]] == pytest.approx(first, abs=2e-5)


def test_the_survival_curve_of_r():
    curve = MODELS["cox"][0].fit(X, SURVIVAL).predict_survival_function(X[:1], [0.1, 0.5, 1, 2])
    np.testing.assert_allclose(curve, [[0.869103, 0.549298, 0.339336, 0.133176]], atol=2e-6)


@pytest.mark.parametrize("has_intercept", [True, False])
def test_errors_are_those_of_least_squares_on_the_selected_columns(has_intercept):
    mixed = X @ (np.eye(20) + 0.3) + 2
    model = DCRegressor("l1", alpha=0.1, fit_intercept=has_intercept).fit(mixed, Y)
    found, support = summary(model, mixed, Y, level=0.9), np.flatnonzero(model.coef_)
    variance = ((Y - model.predict(mixed)) ** 2).sum() / (100 - len(support))
    for j in range(20):
        design = np.c_[
            mixed[:, j], mixed[:, support[support != j]], np.ones((100, has_intercept * 1))
        ]
        assert found.se[j] ** 2 == pytest.approx(variance * np.linalg.inv(design.T @ design)[0, 0])
    np.testing.assert_allclose(found.upper - found.lower, 2 * norm.ppf(0.95) * found.se)
    np.testing.assert_allclose(found.p_values, 2 * norm.sf(abs(found.estimate) / found.se))


def test_cox_errors_come_from_the_hessian_within_strata():
    y, strata = with_starts(np.c_[np.ceil(9 * SURVIVAL[:, 0]), SURVIVAL[:, 1]]), np.arange(100) % 2
    model = DCCox("l1", alpha=0, tol=1e-9).fit(X[:, :3], y, strata=strata)

    def gradient(coef):
        parts = [(X[k::2, :3], y[k::2]) for k in (0, 1)]
        return sum(cox_loss_and_slopes(A @ coef, b, np.ones(50))[1] @ A for A, b in parts)

    hessian = [
        (gradient(model.coef_ + h) - gradient(model.coef_ - h)) / 2e-5 for h in 1e-5 * np.eye(3)
    ]
    found = summary(model, X[:, :3], y, strata=strata)
    np.testing.assert_allclose(found.se**2, np.linalg.inv(hessian).diagonal(), 1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_whole_weights_are_repeated_rows_in_every_library(name, put):
    (model, y), counts = MODELS[name], np.arange(100) % 4
    model = type(model)(**model.get_params() | ({"ties": "breslow"} if name == "cox" else {}))
    repeated = X.repeat(counts, axis=0), y.repeat(counts, axis=0)
    expected = summary(model.fit(*repeated), *repeated)
    assert_alike(summary(model.fit(X, y, counts), put(X), y, sample_weight=counts), expected)


@pytest.mark.parametrize("name", MODELS)
def test_sparse_columns_and_other_units(name):
    (model, y), plain = MODELS[name], X * (X > 0.3)
    expected, scaled = summary(model.fit(plain, y), plain, y), scipy.sparse.csr_array(plain * 50)
    found = summary(model.fit(scaled, y), scaled, y)
    np.testing.assert_allclose(50 * found.lower, expected.lower, atol=1e-6)
    np.testing.assert_allclose(found.local_fdr, expected.local_fdr, atol=1e-6)
    assert found.marginal_fdr == pytest.approx(expected.marginal_fdr)


def test_the_threshold_follows_units_weights_and_l1_ratio():
    spreads = (X * np.arange(1, 21)).std(axis=0)
    data = X * np.arange(1, 21), Y
    plain = DCRegressor("l1", **AS_IN_R).fit(*data)
    weighted = DCRegressor("l1", alpha=0.1, penalty_weights=spreads, tol=1e-9).fit(*data)
    assert_alike(summary(weighted, *data), summary(plain, *data))
    net = DCRegressor("l1", **AS_IN_R | {"alpha": 0.2, "l1_ratio": 0.5}).fit(X, Y)
    ridge = DCRegressor("l1", ridge=0.1, **AS_IN_R).fit(X, Y)
    assert_alike(summary(net, X, Y), summary(ridge, X, Y))


def test_a_search_prints_and_plots_with_its_names():
    table = pd.DataFrame(np.c_[X, np.ones(100), X[:, 0]]).add_prefix("gene")
    search = gpudca.DCRegressorCV().fit(table, Y)
    found = pickle.loads(pickle.dumps(summary(search, table, Y)))
    assert_alike(found, summary(search.at("min"), table, Y))
    assert (found.se[20], found.p_values[20], max(found.se[[0, 21]])) == (np.inf, 1, np.inf)
    lines, count = repr(found).splitlines(), np.count_nonzero(search.coef_)
    assert {line.split()[0] for line in lines[2 : 2 + count]} == set(
        table.columns[search.coef_ != 0]
    )
    assert (len(lines), "too narrow" in lines[-1]) == (count + 9, True)
    assert found.plot().get_yticklabels()[0].get_text() == lines[2].split()[0]


def test_an_empty_model_has_no_false_discovery():
    found = summary(DCCox(alpha=9).fit(X, SURVIVAL), X, SURVIVAL)
    assert (found.marginal_fdr, found.p_values.argmin()) == (0, 0)


def test_the_density_is_the_sum_over_all_pairs():
    t = np.r_[RNG.standard_normal(300), 4, 4.1, -1e7]
    width = 0.9 * np.subtract(*np.percentile(t, [75, 25])) / 1.34 * len(t) ** -0.2
    density = np.minimum(norm.pdf(t[:, None], t, width).mean(axis=1), norm.pdf(0))
    np.testing.assert_allclose(local_rates(t), np.minimum(1, norm.pdf(t) / density), atol=2e-4)


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (DCRegressor("l1-l2"), Y, "not L1MinusL2"),
        (DCRegressor(loss="huber"), Y, "not loss='huber'"),
        (DCClassifier(loss="multinomial", alpha=0.3), LABELS, "not loss='multinomial'"),
        (DCRegressor(), np.c_[Y, Y], "one target or two classes"),
        (DCRegressor(feature_groups=np.arange(20) // 2), Y, "not groups"),
    ],
)
def test_the_rest_is_refused_by_name(model, y, message):
    with pytest.raises(ValueError, match=message):
        summary(model.fit(X, y), X, y)


def test_it_wants_the_data_of_the_fit():
    model = DCRegressor(alpha=0.1).fit(X, Y, offset=ETA)
    with pytest.raises(ValueError, match="fitted with offset"):
        summary(model, X, Y)
    with pytest.raises(ValueError, match="19 features"):
        summary(model, X[:, 1:], Y, offset=ETA)
    with pytest.warns(UserWarning, match="not a fit to these data"):
        summary(model, X, Y[::-1], offset=ETA)
