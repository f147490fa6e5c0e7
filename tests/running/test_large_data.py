"""Matrices that are read in blocks: narrow types, files, and those that a GPU has no room for."""

import io
import tracemalloc

import h5py
import numpy as np
import pytest
import torch
import zarr
from model_reference import Model, data

import gpudca
from emulated.devices import emulation
from gpudca._estimators import reading
from gpudca._operators import convert, storage, stored, widening
from gpudca._running.driving import screening
from gpudca._running.outcome import check

RNG = np.random.default_rng(0)
G = RNG.binomial(2, RNG.uniform(0.1, 0.5, 300), (120, 300)).astype(np.int8)
y = G[:, :60:10] @ [1, -1, 1, -1, 0.5, 0.5] + 0.3 * RNG.standard_normal(120)
MODEL = {"fit_intercept": True, "n_lams": 12, "min_ratio": 0.05, "tol": 1e-8}
EXPECTED = gpudca.solve_path(G.astype(float), y, gpudca.L1(1), **MODEL)


@pytest.fixture
def storages(monkeypatch):
    """Small matrices are then treated as large ones. The list has each whole matrix."""
    for module in (convert, stored, reading):
        monkeypatch.setattr(module, "SMALL", 100)
    monkeypatch.setattr(convert, "_COPIED", 100)
    monkeypatch.setattr(widening, "_BLOCK", 2**10)
    monkeypatch.setattr(storage, "_READ", 2**12)
    monkeypatch.setattr(screening, "_SPARE", 30)
    made = []
    monkeypatch.setattr(convert, "Storage", lambda A: made.append(storage.Storage(A)) or made[-1])
    return made


def mapped(A, folder):
    np.save(folder / "A.npy", A)
    return np.load(folder / "A.npy", mmap_mode="r")


def in_memory_file():
    return h5py.File(io.BytesIO(), "w")


FORMS = {
    **{name: lambda _, t=name: G.astype(t) for name in ("int8", "uint8", "int16", "float16")},
    "by column": lambda _: np.asfortranarray(G),
    "bfloat16": lambda _: torch.tensor(G).bfloat16(),
    "memmap": lambda folder: mapped(G, folder),
    "memmap by column": lambda folder: mapped(np.asfortranarray(G, float), folder),
    "h5py": lambda _: in_memory_file().create_dataset("G", data=G),
    "h5py in chunks": lambda _: in_memory_file().create_dataset("G", data=G, chunks=(50, 7)),
    "zarr": lambda _: zarr.array(G, chunks=(16, 128)),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_a_path_is_that_of_float64_in_few_passes(form, storages, tmp_path):
    path = gpudca.solve_path(form(tmp_path), y, gpudca.L1(1), **MODEL)
    np.testing.assert_allclose(np.asarray(path.xs), EXPECTED.xs, atol=1e-6)
    assert np.asarray(path.xs).dtype == np.float64
    for found, expected in zip(path.results, EXPECTED.results, strict=True):
        assert found.intercept == pytest.approx(expected.intercept, abs=1e-6)
        assert found.objective == pytest.approx(expected.objective)
    (whole,) = storages
    assert 2 <= whole.passes <= 12


@pytest.mark.parametrize(
    "model",
    [
        Model(G > 0, y, "mcp", fit_intercept=True, sample_weight=np.arange(120) % 3.0),
        Model(G, y, "l1-l2", bounds=(-0.25, 0.5)),
        Model(G, y, "log", groups=np.arange(300) % 70, fit_intercept=True),
        Model(G, 1.0 * (y > 0), "l1", "logistic", fit_intercept=True, offset=0.1 * y),
        Model(G, data("cox", 120)[1], "l1", "cox"),
        Model(G, np.c_[y, y[::-1]], "l1", joint=True, fit_intercept=True),
        Model(G, data("multinomial", 120, 9, 3)[1], "l1", "multinomial", fit_intercept=True),
    ],
    ids=["weights", "bounds", "groups", "logistic", "cox", "joint", "multinomial"],
)
@pytest.mark.parametrize("more", [{}, {"history": True}, {"dtype": "float32"}], ids=str)
def test_every_model(model, more, storages):
    more = {"n_lams": 4, "min_ratio": 0.3, "joint": model.joint} | more | model.keywords
    for result in gpudca.solve_path(model.A, model.b, model.at(1), **more).results:
        model.assert_solved(result)
    assert storages


@pytest.mark.parametrize("method", ["auto", "pdcae", "gist"])
def test_one_solve_and_a_batch(method, storages):
    model, more = Model(G, y, "l1", fit_intercept=True), {"method": method, "fit_intercept": True}
    model.assert_solved(gpudca.solve(G, y, gpudca.L1(5), **more))
    model.assert_solved(gpudca.solve_many(G, np.c_[-y, y], gpudca.L1(5), **more).results[1])
    assert len(storages) == 2


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("form", ["memmap", "memmap by column", "zarr"])
def test_the_folds_share_their_passes(form, standardize, request, tmp_path):
    weights = 1.0 * (np.arange(120) % 11 > 0)
    model = gpudca.DCRegressorCV("l1", alphas=12, min_ratio=0.02, standardize=standardize, tol=1e-8)
    losses, predictions = model.fit(G, y, weights).cv_losses_, model.predict(G)
    storages, X = request.getfixturevalue("storages"), FORMS[form](tmp_path)
    np.testing.assert_allclose(model.fit(X, y, weights).cv_losses_, losses, rtol=1e-5)
    assert sum(whole.passes for whole in storages) <= 40  # for 72 fits
    np.testing.assert_allclose(model.predict(X), predictions, atol=1e-5)


def test_an_entry_that_is_not_finite_is_named(storages):
    A = G.astype(np.float16)
    A[7, 200] = np.inf
    with pytest.raises(ValueError, match=r"A\[7, 200\] is inf"):
        gpudca.solve(A, y, gpudca.L1(1), fit_intercept=True)


@pytest.mark.parametrize("dtype", ["int8", "float32"])
def test_a_standardised_search_makes_no_copy(dtype):
    X = RNG.integers(0, 3, (2000, 20000 if dtype == "int8" else 5000), np.int8).astype(dtype)
    target = X[:, :5].sum(axis=1) + RNG.standard_normal(2000)
    model = gpudca.DCRegressorCV("l1", alphas=[0.5, 0.1], cv=2, standardize=True)
    model.fit(X[:99, :9], target[:99])
    tracemalloc.start()
    model.fit(X, target)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.flatnonzero(model.coef_).tolist() == [0, 1, 2, 3, 4]
    assert peak < 0.8 * X.nbytes


@pytest.mark.parametrize("library", ["cupy", "torch"])
@pytest.mark.parametrize(("dtype", "room"), [("int8", 4.0), ("float64", 0.6)])
def test_a_gpu_holds_a_narrow_type_or_only_the_working_set(library, dtype, room, monkeypatch):
    for module in (storage, widening):
        monkeypatch.setattr(module, "BLOCK_ON_A_GPU", 2**16)
    monkeypatch.setattr(stored, "_GRAM_BLOCK", 2**11)
    X = RNG.integers(0, 3, (150, 8000)).astype(dtype)
    model = Model(
        X, X[:, :4].sum(axis=1) + 0.1 * RNG.standard_normal(150), "mcp", fit_intercept=True
    )
    with emulation(library) as ledger:
        ledger.capacity = int(room * X.nbytes)
        more = {"n_lams": 5, "min_ratio": 0.1, "fit_intercept": True, "device": "cuda"}
        path = gpudca.solve_path(X, model.b, model.at(1), **more)
    for result in path.results:
        model.assert_solved(result)
    assert (path.results[0].device, ledger.peak >= X.nbytes) == ("cuda:0", dtype == "int8")


def test_a_screened_path_solves_nothing_far_beyond_max_nonzeros(monkeypatch):
    X, sizes, measure = (
        RNG.integers(3, size=(150, 8000), dtype=np.int8),
        [],
        check.together,
    )

    def together(checks, points):
        sizes.extend(np.count_nonzero(points[0].xs, axis=1))
        return measure(checks, points)

    monkeypatch.setattr(check, "together", together)
    path = gpudca.solve_path(X, X[:, :9].sum(axis=1) - 9.0, gpudca.L1(1), max_nonzeros=5)
    assert np.count_nonzero(path.xs[-1]) <= 5 < max(sizes) < 15


def test_on_a_gpu_one_read_serves_all_folds(ledger, monkeypatch, force_route):
    from gpudca._kernels.cuda.dense import DeviceDense

    X, model = G.astype(float), gpudca.DCRegressorCV("l1", alphas=12, min_ratio=0.1, tol=1e-8)
    target = y + 3 * RNG.standard_normal(120)
    expected, heights, product = model.fit(X, target).cv_losses_, [], DeviceDense.raw_rmatmat
    force_route("screening")
    monkeypatch.setattr(screening, "_SPARE", 30)
    monkeypatch.setattr(screening, "_MOST_ON_A_GPU", 1.0)
    monkeypatch.setattr(
        DeviceDense, "raw_rmatmat", lambda A, rs: heights.append(len(rs)) or product(A, rs)
    )
    np.testing.assert_allclose(
        model.set_params(device="cuda").fit(X, target).cv_losses_, expected, 1e-5
    )
    assert len(heights) < 25 < 6 * 12 <= sum(heights)
