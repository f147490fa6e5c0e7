import pickle
import warnings

import joblib
import numpy as np
import pytest
import scipy.sparse
import sklearn.exceptions
from optional import optional
from reference import logistic_regression, measure, small_problem
from sklearn import datasets, linear_model, model_selection
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import gpudca
from gpudca import DCClassifier, DCClassifierCV, DCRegressor, DCRegressorCV

pd = optional("pandas")
torch = optional("torch")

X, y = datasets.load_diabetes(return_X_y=True)
ALL = [DCRegressor, DCClassifier, DCRegressorCV, DCClassifierCV]


@pytest.mark.filterwarnings("ignore:.*separation")  # the checks' toy classes are separable
@pytest.mark.parametrize(
    "model",
    [
        DCRegressor(),
        DCClassifier(),
        DCRegressorCV(alphas=8, cv=3),
        DCClassifierCV(alphas=5, cv=3),
        DCClassifier("l1", loss="multinomial"),
    ],
    ids=repr,
)
def test_scikit_learns_checks(model):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sklearn.exceptions.SkipTestWarning)
        outcomes = check_estimator(model, on_fail=None)
    assert {o["check_name"]: o["exception"] for o in outcomes if o["status"] != "passed"} == {}


@pytest.mark.parametrize("scaled", [True, False])
@pytest.mark.parametrize("positive", [True, False])
@pytest.mark.parametrize("ratio", [1.0, 0.6])
@pytest.mark.filterwarnings("ignore:.*Scale then decides")
def test_lasso_and_elastic_net(scaled, positive, ratio):
    X, y = datasets.load_diabetes(return_X_y=True, scaled=scaled)
    weights = np.arange(len(y)) % 3 + 0.5
    theirs = linear_model.ElasticNet(
        0.1, l1_ratio=ratio, positive=positive, tol=1e-14, max_iter=10**6
    )
    ours = DCRegressor("l1", alpha=0.1 * ratio, ridge=0.1 * (1 - ratio), positive=positive)
    np.testing.assert_allclose(
        ours.fit(X, y, weights).coef_, theirs.fit(X, y, weights).coef_, atol=1e-5
    )
    assert ours.intercept_ == pytest.approx(theirs.intercept_)


@pytest.mark.filterwarnings("ignore:The solver 'liblinear' was deprecated")
@pytest.mark.parametrize("scaled", [True, False])
@pytest.mark.filterwarnings("ignore:.*Scale then decides")
def test_l1_logistic_regression(scaled):
    X, y = datasets.load_breast_cancer(return_X_y=True)
    X = StandardScaler().fit_transform(X) if scaled else X
    theirs = logistic_regression(
        0.02 * len(y),
        l1_ratio=1,
        solver="saga" if scaled else "liblinear",
        tol=1e-9,
        max_iter=10**5,
        fit_intercept=scaled,
        random_state=0,
    ).fit(X, y)
    ours = DCClassifier("l1", alpha=0.02, fit_intercept=scaled, tol=1e-8).fit(X, y)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-3)
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-4)


@pytest.mark.parametrize(
    ("name", "gamma", "p"),
    [
        ("mcp", None, gpudca.MCP(0.1)),
        ("scad", 5, gpudca.SCAD(0.1, 5)),
        ("log", 20, gpudca.LogSum(0.1, 20)),
        ("l1-l2", None, gpudca.L1MinusL2(0.1)),
        ("transformed-l1", 50, gpudca.TransformedL1(0.1, 50)),
        ("capped-l1", 200, gpudca.CappedL1(0.1, 200)),
        ("trimmed-l1", 3.0, gpudca.TrimmedL1(0.1, 3)),
    ],
)
def test_nonconvex_fits_are_stationary_for_the_mean_loss(name, gamma, p):
    model = DCRegressor(name, alpha=0.1, gamma=gamma).fit(X, y)
    mean = {"sample_weight": np.full(len(y), 1 / len(y)), "fit_intercept": True}
    assert measure(X, y, p, model.coef_, model.intercept_, **mean)[1] <= 1e-3
    np.testing.assert_array_equal(DCRegressor(p).fit(X, y).coef_, model.coef_)


def test_multiclass_is_one_versus_rest():
    X, y = datasets.load_wine(return_X_y=True)
    model = DCClassifier("l1", standardize=True).fit(X, np.array(["a", "b", "c"])[y])
    for k in range(3):
        np.testing.assert_allclose(model.coef_[k], clone(model).fit(X, y == k).coef_[0])
    np.testing.assert_allclose(model.predict_proba(1e6 * X).sum(1), 1)


def test_poisson_predicts_counts():
    A, b = small_problem(200, 4, "poisson")
    theirs = linear_model.PoissonRegressor(alpha=0.001, tol=1e-10).fit(A, b)
    ours = DCRegressor(alpha=0, ridge=0.001, loss="poisson", tol=1e-8).fit(A, b)
    np.testing.assert_allclose(ours.predict(A), theirs.predict(A), rtol=1e-5)


@pytest.mark.parametrize(
    "convert",
    [np.array, scipy.sparse.csr_array, scipy.sparse.coo_matrix, lambda X: torch.tensor(X)],
)
def test_standardize_is_a_scaler_in_front(convert):
    raw = np.c_[datasets.load_diabetes(scaled=False).data, np.full(len(y), 0.1), 0 * y]
    piped = make_pipeline(StandardScaler(), DCRegressor(alpha=3)).fit(raw, y)
    model = DCRegressor(alpha=3, standardize=True).fit(convert(raw), y)
    np.testing.assert_allclose(model.predict(convert(raw)), piped.predict(raw))
    assert model.coef_[-2:].tolist() == [0, 0]


def test_grid_search_pickle_frames_and_warm_start():
    frame = pd.DataFrame(X, columns=list("abcdefghij"))
    search = model_selection.GridSearchCV(DCRegressor(gpudca.L1(9)), {"alpha": [5, 0.05]}).fit(
        frame, y
    )
    assert search.best_params_ == {"alpha": 0.05}
    stored = pickle.dumps(search.best_estimator_)
    assert b"gpudca._" not in stored
    model = pickle.loads(stored)
    np.testing.assert_array_equal(model.predict(frame), search.predict(frame))
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame[frame.columns[::-1]])
    assert model.set_params(warm_start=True).fit(frame, y).n_iter_ == 0


def test_device_is_passed_on(put_on_gpu):
    model = DCRegressor("l1", alpha=0.1, device="cuda").fit(put_on_gpu(X), put_on_gpu(y))
    np.testing.assert_allclose(model.coef_, DCRegressor("l1", alpha=0.1).fit(X, y).coef_, atol=1e-3)


def test_cv_scores_match_a_hand_written_loop_and_the_rules():
    groups, folds = np.arange(len(y)) % 7, model_selection.GroupKFold(4)
    model = DCRegressorCV("l1", alphas=12, cv=folds, tol=1e-9).fit(X, y, groups=groups)
    errors = np.zeros((12, 4))
    for k, (train, test) in enumerate(folds.split(X, y, groups)):
        for a, alpha in enumerate(model.alphas_):
            fitted = linear_model.Lasso(alpha, tol=1e-13, max_iter=10**6).fit(X[train], y[train])
            errors[a, k] = np.mean((fitted.predict(X[test]) - y[test]) ** 2)
    np.testing.assert_allclose(model.cv_losses_, errors, rtol=1e-7)
    mean = errors.mean(1)
    assert model.alpha_ == model.alphas_[mean.argmin()]
    np.testing.assert_allclose(model.coef_, DCRegressor("l1", alpha=model.alpha_).fit(X, y).coef_)
    within = mean <= mean.min() + errors[mean.argmin()].std(ddof=1) / 2
    assert (
        model.set_params(rule="1se").fit(X, y, groups=groups).alpha_ == model.alphas_[within].max()
    )


def test_classifier_cv_scores_are_held_out_log_losses():
    A, b = small_problem(120, 6, "logistic")
    model = DCClassifierCV("l1", alphas=[0.001, 0.01], cv=3, standardize=True, tol=1e-8).fit(A, b)
    for alpha, losses in zip(model.alphas_, model.cv_losses_, strict=True):
        single = DCClassifier("l1", alpha=alpha, standardize=True, tol=1e-8)
        scores = model_selection.cross_val_score(single, A, b, cv=3, scoring="neg_log_loss")
        np.testing.assert_allclose(losses, -scores, rtol=1e-6)


def test_sample_weights_in_cv():
    counts, fold = np.arange(len(y)) % 3, np.arange(len(y)) % 4
    kept, model = counts > 0, DCRegressorCV(alphas=8, standardize=True)
    dropped = clone(model).fit(X[kept], y[kept])
    np.testing.assert_allclose(clone(model).fit(X, y, 1.0 * kept).cv_losses_, dropped.cv_losses_)
    weighted = clone(model).set_params(cv=model_selection.PredefinedSplit(fold)).fit(X, y, counts)
    model.set_params(cv=model_selection.PredefinedSplit(fold.repeat(counts)))
    np.testing.assert_allclose(
        weighted.cv_losses_, model.fit(X.repeat(counts, 0), y.repeat(counts)).cv_losses_
    )


def test_one_warning_for_all_folds():
    with pytest.warns(sklearn.exceptions.ConvergenceWarning, match=r"\d+ of 30 fits") as caught:
        model = DCRegressorCV(alphas=5, method="pdca", max_iter=1).fit(X, y)
    assert (len(caught), model.converged_) == (1, False)


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_folds_on_joblib_and_on_a_local_dask_cluster():
    from dask.distributed import Client, get_task_stream

    model = DCRegressorCV(alphas=6, cv=4, n_jobs=2)
    expected = clone(model).set_params(n_jobs=None).fit(X, y).cv_losses_
    np.testing.assert_allclose(model.fit(X, y).cv_losses_, expected)
    cluster = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with Client(**cluster), joblib.parallel_config(backend="dask"), get_task_stream() as stream:
        np.testing.assert_allclose(model.fit(X, y).cv_losses_, expected)
    assert stream.data


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (DCRegressor("mpc"), "penalty must be one of"),
        (DCRegressor(alpha=-1), "alpha must"),
        (DCRegressor("trimmed-l1"), "needs gamma"),
        (DCRegressor(gpudca.MCP(1), positive=True), "to the object itself"),
        (DCRegressor(penalty_weights=[1, 2]), r"penalty_weights must be of shape \(10,\)"),
        (DCRegressor(loss="logistic"), "use DCClassifier"),
        (DCRegressor(device="tpu"), "device must"),
        (DCClassifier(loss="poisson"), "use DCRegressor"),
        (DCRegressorCV(rule="best"), "rule must"),
        (DCRegressorCV(alphas=[1, -1]), "alphas must"),
    ],
)
def test_bad_parameters(model, words):
    with pytest.raises(ValueError, match=words):
        model.fit(X, y > 100)


@pytest.mark.parametrize("kind", ALL)
def test_awkward_data(kind):
    A, b = small_problem(60, 4, "logistic")
    A = np.c_[np.round(20 * A), np.zeros(60), np.ones(60)]
    model = kind("l1", **({"alphas": 3} if "CV" in kind.__name__ else {"alpha": 0.01}))
    expected = clone(model).fit(A, b).coef_
    assert not expected[..., -2:].any()
    for form in (
        A.tolist(),
        A.astype(">i4"),
        A.astype(np.float16),
        scipy.sparse.lil_array(A),
        A.view(np.matrix),
    ):
        np.testing.assert_allclose(clone(model).fit(form, b).coef_, expected, atol=1e-6)
    with pytest.raises(ValueError, match="masked"):
        model.fit(np.ma.masked_less(A, 0), b)
    if "Regressor" in kind.__name__:
        assert model.fit(A, 0 * b + 2.5).predict(A).tolist() == [2.5] * 60
