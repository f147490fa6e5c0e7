"""Every model's iterations stay on the device, and so do the rounds' state and an estimator's X."""

import warnings

import numpy as np
import pytest
import scipy.sparse
from model_reference import Model, data
from reference import assert_solved, small_problem

import gpudca
from emulated.devices import emulation
from gpudca._kernels.cuda import trials

SHAPE = (64, 48)
GROUPS = np.random.default_rng(0).integers(14, size=SHAPE[1])
MODELS = {
    "bounds": Model(*data("squared", *SHAPE), "mcp", bounds=(-0.05, 0.1), fit_intercept=True),
    "logistic": Model(*data("logistic", *SHAPE), "log", "logistic", fit_intercept=True, ridge=0.5),
    "groups": Model(*data("squared", *SHAPE), "l1-l2", groups=GROUPS, fit_intercept=True),
    "trimmed-groups": Model(*data("huber", *SHAPE), "trimmed", "huber", GROUPS),
    "joint": Model(*data("squared", *SHAPE, 3), "log", joint=True, fit_intercept=True),
    "joint-poisson": Model(*data("poisson", *SHAPE, 2), "l1", "poisson", None, True, True, ridge=1),
    "multinomial": Model(*data("multinomial", *SHAPE, 3), "l1", "multinomial", fit_intercept=True),
    "cox": Model(*data("cox", *SHAPE), "l1", "cox", sample_weight=np.arange(64) % 4.0),
}


@pytest.fixture
def first_order_only(force_route):
    force_route("working-set-pdcae")


@pytest.fixture
def batches(monkeypatch):
    """For each trial that is queued: the uploads and the reads that it took."""
    from emulated import DEVICE

    found, queue = [], trials.Trials._queue_trial

    def counted(*given):
        before = np.array([DEVICE.calls["upload"], DEVICE.reads])
        queue(*given)
        found.append(np.array([DEVICE.calls["upload"], DEVICE.reads]) - before)

    monkeypatch.setattr(trials.Trials, "_queue_trial", counted)
    return found


@pytest.mark.usefixtures("first_order_only")
@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
@pytest.mark.parametrize(
    ("method", "form"), [("auto", np.array), ("auto", scipy.sparse.csc_array), ("pdcae", np.array)]
)
def test_no_trial_uploads_or_reads(model, method, form, backend, batches):
    more = {"method": method, "joint": model.joint, "device": "cuda", "backend": backend}
    path = gpudca.solve_path(
        form(model.A), model.b, model.at(1), lams=[4], **more, **model.keywords
    )
    model.assert_solved(path.results[0])
    assert len(batches) > 3
    assert not np.any(batches[1:]) or form is not np.array  # the first may compile


@pytest.mark.parametrize("method", ["auto", "pdcae"])
def test_complex_data(method, backend, batches):
    (A, b), (C, d), p = small_problem(), small_problem(seed=1), gpudca.MCP(0.1)
    A, b, model = A + 1j * C, b + 1j * d, {"sample_weight": 1.0 + np.arange(40) % 2}
    model["fit_intercept"] = True
    result = gpudca.solve(A, b, p, device="cuda", backend=backend, method=method, **model)
    assert_solved(result, A, b, p, **model)
    assert len(batches) > 3
    assert not np.any(batches)


def test_a_round_reads_only_a_few_numbers(ledger):
    A, b, _ = gpudca.make_sparse_recovery(400, 3000, 50)
    gpudca.solve(A[:9], b[:9], gpudca.L1(9), device="cuda")
    ledger.reset()
    assert gpudca.solve(A, b, gpudca.LogSum(1e-3), device="cuda").converged
    rounds = sum(count for name, count in ledger.calls.items() if name.startswith("unload"))
    assert rounds >= 10
    assert sum(size >= 8 * 3000 for size in ledger.read_sizes) <= 12
    assert sum(ledger.uploads.values()) <= 1.2 * A.nbytes


def test_a_tall_matrix_takes_three_launches_an_iteration(ledger):
    A, b = small_problem(20000, 12, correlation=0.9)
    counts = []
    for count in (1, 5, 25):
        ledger.reset()
        more = {"method": "pdcae", "lipschitz": 20, "tol": 0, "max_iter": count}
        with pytest.warns(gpudca.ConvergenceWarning):
            gpudca.solve(np.asfortranarray(A), b, gpudca.MCP(0.01), device="cuda", **more)
        counts.append(ledger.operations)
    assert (counts[2] - counts[1]) / 20 <= 3.5


def test_some_columns_of_a_row_major_matrix_are_read_alone(ledger):
    from gpudca._arrays.place import HOST, Place
    from gpudca._kernels.cuda.dense import DeviceDense
    from gpudca._kernels.cuda.launcher import launcher_for

    gpu, A = Place("cupy", "cuda:0"), np.random.default_rng(0).random((400, 1000))
    some = DeviceDense(launcher_for(gpu), gpu.put(A), HOST).columns(np.arange(0, 1000, 50))
    ledger.reset()
    np.testing.assert_allclose(
        some.rmatvec(some.matvec(np.ones(20))), A[:, ::50].sum(1) @ A[:, ::50]
    )
    assert ledger.bytes <= 0.2 * A.nbytes


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_many_targets_take_matrix_products_in_both_precisions(dtype, ledger):
    A, B = (v.astype(dtype) for v in data("squared", 60, 100, 200))
    assert gpudca.solve_many(A, B, gpudca.L1(10), device="cuda").converged
    assert sum(n for name, n in ledger.calls.items() if name.startswith("line_")) < 60


def test_a_sparse_product_goes_by_rows(ledger):
    A, b = small_problem()
    gpudca.solve(scipy.sparse.csc_array(A), b, gpudca.L1(0.1), device="cuda", method="pdcae")
    assert ledger.calls["spmv"] > 10 > ledger.calls["spmv by columns"]


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("library", ["cupy", "torch"])
def test_cross_validation_uploads_the_matrix_once(library, standardize):
    X, y = data("squared", 400, 300)
    model = gpudca.DCRegressorCV("l1", alphas=10, min_ratio=0.01, standardize=standardize)
    on_cpu = model.fit(X, y).cv_losses_
    with emulation(library) as ledger:
        gpudca.solve(X[:9, :9], y[:9], gpudca.L1(9), device="cuda")
        ledger.reset()
        model.set_params(device="cuda").fit(X, y)
    assert 1 <= sum(ledger.uploads.values()) / X.nbytes < 1.6
    np.testing.assert_allclose(model.cv_losses_, on_cpu, rtol=1e-3)


@pytest.mark.parametrize(
    ("kind", "loss"),
    [("DCRegressor", "squared"), ("DCClassifierCV", "logistic"), ("DCCoxCV", "cox")],
)
def test_an_estimator_takes_an_x_on_a_gpu(kind, loss, put_on_gpu):
    X, y = data(loss)
    settings = {"alphas": 4, "min_ratio": 0.3} if kind.endswith("CV") else {"alpha": 0.1}
    model, weights = getattr(gpudca, kind)("l1", standardize=True, **settings), np.arange(80) % 7
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*still falling")
        expected = model.fit(X, y, weights).predict(X)
        found = model.fit(put_on_gpu(X), y, weights).predict(put_on_gpu(X))
    np.testing.assert_allclose(found, expected, atol=1e-3)
    with pytest.raises(ValueError, match="expecting 12 features"):
        model.predict(put_on_gpu(X[:, :3]))


def test_an_estimator_does_not_download_a_large_x(ledger):
    import cupy

    X, y = data("squared", 1500, 800)
    given = cupy.asarray(X)
    ledger.reset()
    gpudca.DCRegressor("l1", alpha=0.1).fit(given, y).predict(given)
    assert sum(ledger.read_sizes) < 0.1 * X.nbytes
