import pickle

import numpy as np
import pytest
import scipy.sparse
from scipy.special import logsumexp
from sklearn.base import clone
from sklearn.model_selection import KFold
from sklearn.utils import estimator_checks

from gpudca import DCCox, DCCoxCV
from gpudca._losses.cox import Cox
from gpudca._penalties import PENALTIES

RNG = np.random.default_rng(0)
X = RNG.standard_normal((90, 6))
TIMES = np.ceil(4 * RNG.exponential(np.exp(X[:, 1] - X[:, 0])))
Y, WEIGHTS = np.c_[TIMES, RNG.random(90) < 0.7], RNG.uniform(0.5, 2, 90)
each_ties = pytest.mark.parametrize("ties", ["efron", "breslow"])


def negative_log_likelihood(z, y, ties, weights):
    total = 0.0
    for time in set(y[y[:, 1] == 1, 0]):
        at_risk, failed = y[:, 0] >= time, (y[:, 0] == time) & (y[:, 1] == 1)
        for k in range(failed.sum()):
            left = 1 - failed * (k / failed.sum() if ties == "efron" else 0)
            total += weights[failed].mean() * logsumexp(z[at_risk], b=(weights * left)[at_risk])
        total -= weights[failed] @ z[failed]
    return total


def differences(function, at):
    return np.array([function(at + h) - function(at - h) for h in 1e-5 * np.eye(len(at))]) / 2e-5


@each_ties
@pytest.mark.parametrize("size", [1, 2000])
def test_the_likelihood_and_its_derivatives(ties, size):
    z, bound = size * X[:, 2], Cox(ties).bound(Y, WEIGHTS)
    assert bound.value(z[None]) == pytest.approx(negative_log_likelihood(z, Y, ties, WEIGHTS))
    slopes = differences(lambda v: bound.value(v[None]), z)
    np.testing.assert_allclose(bound.residual(z[None])[0], slopes, atol=1e-5)
    gram = bound.gram(z[None], X.T[:, None], 0.0)
    exact = differences(lambda c: bound.residual((z + X @ c)[None])[0] @ X, np.zeros(6))
    np.testing.assert_allclose(gram, exact, atol=1e-6 if size == 1 else 1e-4)


@each_ties
@pytest.mark.parametrize("method", ["auto", "pdcae", "gist"])
@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_the_lasso_fit_is_optimal(form, method, ties):
    offset, shares = X[:, 3] / 2, WEIGHTS / WEIGHTS.sum()
    model = DCCox("l1", alpha=0.05, ties=ties, method=method).fit(form(X + 9), Y, WEIGHTS, offset)
    x = model.coef_
    g = differences(lambda c: negative_log_likelihood(X @ c + offset, Y, ties, shares), x)
    assert np.where(x != 0, abs(g + 0.05 * np.sign(x)), abs(g) - 0.05).max() < 6e-5
    assert x[0] > 0.5 > -0.5 > x[1]


@pytest.mark.parametrize("penalty", PENALTIES)
def test_every_penalty_finds_the_two_effects(penalty):
    model = DCCoxCV(penalty, gamma="auto", alphas=8, min_ratio=0.05, cv=3).fit(X, Y)
    assert set(np.argsort(abs(model.coef_))[-2:]) == {0, 1}
    assert pickle.loads(pickle.dumps(model)).score(X, Y) > 0.75


def test_groups_bounds_and_a_gpu(backend):
    for model in (DCCox(alpha=0.1, feature_groups=[0, 0, 1, 1, 2, 2]), DCCox(bounds=(-0.2, 0.2))):
        on_gpu = clone(model).set_params(device="cuda").fit(X, Y)
        np.testing.assert_allclose(on_gpu.coef_, model.fit(X, Y).coef_, atol=1e-3)
    assert model.coef_[:2].tolist() == [0.2, -0.2]


def test_folds_are_scored_by_what_they_add_to_the_partial_likelihood():
    model = DCCoxCV("l1", alphas=[0.1, 0.03], cv=KFold(3), tol=1e-8).fit(X, Y)
    for losses, (train, test) in zip(model.cv_losses_.T, KFold(3).split(X), strict=True):
        z = DCCox("l1", alpha=0.03, tol=1e-8).fit(X[train], Y[train]).predict(X)
        whole, part = (
            negative_log_likelihood(z[rows], Y[rows], "efron", np.ones(90)[rows])
            for rows in (slice(None), train)
        )
        assert losses[1] == pytest.approx((whole - part) / len(test))


def test_the_score_counts_pairs_and_takes_a_structured_array():
    structured = np.rec.fromarrays([Y[:, 1] == 1, Y[:, 0]], names=["event", "time"])
    model, coarse = DCCox(alpha=0.2).fit(X, structured), X.round()
    risks, (times, events) = model.predict(coarse), Y.T
    later = (times[:, None] < times) | ((times[:, None] == times) & (events == 0))
    pairs = np.outer(events * WEIGHTS, WEIGHTS) * later
    right = (1 + np.sign(risks[:, None] - risks)) / 2
    assert model.score(coarse, Y, WEIGHTS) == pytest.approx((pairs * right).sum() / pairs.sum())


@pytest.mark.parametrize(
    ("y", "words"),
    [
        (Y[:, 0], "two columns"),
        (Y * [-1, 1], "y must not be negative"),
        (Y * [1, 0], "no event"),
        (Y[:, ::-1], "time first"),
    ],
)
def test_bad_targets(y, words):
    with pytest.raises(ValueError, match=words):
        DCCox().fit(X, y)


@pytest.mark.parametrize("model", [DCCox(), DCCoxCV()], ids=repr)
@pytest.mark.parametrize(
    "check",
    [
        "no_attributes_set_in_init",
        "parameters_default_constructible",
        "get_params_invariance",
        "set_params",
        "estimators_unfitted",
        "estimator_repr",
    ],
)
def test_scikit_learns_checks_that_need_no_target(check, model):
    getattr(estimator_checks, f"check_{check}")(type(model).__name__, model)
