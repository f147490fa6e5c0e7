"""The answer depends on neither the route, nor the device, nor the form of the data."""

import contextlib
import dataclasses
import os

import numpy as np
import pytest
import scipy.sparse
from reference import LOSSES, NAMES, host, make_penalty, measure, small_problem
from scipy.sparse.linalg import aslinearoperator

import gpudca
from emulated.devices import emulation
from gpudca._operators import convert, stored
from gpudca._penalties import Thresholded
from gpudca._running.driving import routes, screening

CASES = int(os.environ.get("GPUDCA_PROPERTY_CASES", 250))
FILLS = [1e20, -99999.0, 1e300, np.nan, np.inf, 0.0, 3.0]


@dataclasses.dataclass(frozen=True)
class ByFormulas(gpudca.SeparablePenalty):
    """MCP, or ℓ1 if it never bends."""

    gamma: float = np.inf

    def term(self, u, lam, xp):
        if self.gamma == np.inf:
            return lam * u
        u = xp.minimum(u, self.gamma * lam)
        return lam * u - u * u / (2 * self.gamma)

    def slope(self, u, lam, xp):
        return xp.maximum(lam - u / self.gamma, 0 * u)


class ByMethods(gpudca.Penalty):
    """It hides all but the three methods of another."""

    def __init__(self, own):
        self._own = own

    def value(self, x):
        return self._own.value(x)

    def convex_prox(self, v, step):
        return self._own.convex_prox(v, step)

    def concave_subgradient(self, x):
        return self._own.concave_subgradient(x)


def with_zero_columns(A, b, p, rng, folder):
    places = np.sort(rng.integers(0, A.shape[1], 2 * A.shape[1]))
    is_added = np.insert(np.zeros(A.shape[1], bool), places, True)
    return {"A": np.insert(A, places, 0.0, axis=1)}, lambda x: x[~is_added]


def with_weightless_rows(A, b, p, rng, folder):
    places, fill = np.r_[0, rng.integers(0, len(A), 6)], FILLS[rng.integers(len(FILLS))]
    form = [np.asarray, scipy.sparse.csr_array, lambda A: mapped(A, folder)][rng.integers(3)]
    changes = {"A": form(np.insert(A, places, fill, axis=0)), "b": np.insert(b, places, fill)}
    return changes | {"sample_weight": np.insert(np.ones(len(b)), places, 0)}, lambda x: x


def mapped(A, folder):
    np.save(folder / "A.npy", A)
    return np.load(folder / "A.npy", mmap_mode="r")


def as_a_map(A, b, p, rng, folder):
    return {"A": mapped(np.asarray(A, order="CF"[rng.integers(2)]), folder)}, lambda x: x


def as_an_operator(A, b, p, rng, folder):
    return {"A": aslinearoperator(A), "device": None, "backend": None}, lambda x: x


def as_ones_own(A, b, p, rng, folder):
    has_formulas = isinstance(p, gpudca.L1 | gpudca.MCP) and rng.integers(2)
    own = ByFormulas(p.lam, getattr(p, "gamma", np.inf)) if has_formulas else ByMethods(p)
    return {"penalty": own}, lambda x: x


CHANGES = [with_zero_columns, with_weightless_rows, as_a_map, as_an_operator, as_ones_own]


@pytest.mark.parametrize("seed", range(CASES * 3 // 5))
def test_a_change_of_form_keeps_the_answer(seed, tmp_path, monkeypatch):
    """Each change meets each route on each back end, in turn."""
    rng, change, route = (
        np.random.default_rng(seed),
        CHANGES[seed % 5],
        routes.ROUTES[seed % 6].name,
    )
    backend = [None, "cupy", "torch", None, None][seed // 30 % 5]

    def pick(*options):
        return options[rng.integers(len(options))]

    name, loss = pick("l1", "l1", "mcp", *NAMES), pick("squared", "squared", *LOSSES)
    # A three-method penalty has pDCAe alone, which finds poorer minima among coherent columns.
    correlation = 0.0 if change is as_ones_own else pick(0.0, 0.9)
    A, b = small_problem(120, pick(20, 150), loss, seed, correlation)
    model = {"loss": loss, "fit_intercept": pick(False, True), "ridge": pick(0.0, 0.02)}
    model["ridge"] = 0.1 if loss == "logistic" else model["ridge"]
    p = make_penalty(name, pick(0.1, 0.3) * abs(A.T @ (b - b.mean())).max())
    expected = gpudca.solve(A, b, p, tol=1e-7, **model)

    for module in convert, stored:
        monkeypatch.setattr(module, "SMALL", 100)
    monkeypatch.setattr(convert.Source, "in_memory_if_it_fits", lambda source: source)
    monkeypatch.setattr(screening, "_SPARE", 20)
    changes, own_part = change(A, b, p, rng, tmp_path)
    given = {"A": A, "b": b, "penalty": p, "device": backend and "cuda", "backend": backend}
    given |= model | changes | {"tol": 1e-6}
    with routes.forced(route), emulation(backend) if backend else contextlib.nullcontext():
        if route == "lockstep":
            given["kernels"] = "fused" if isinstance(given["penalty"], Thresholded) else "auto"
            result = gpudca.solve_many(B=np.c_[(b2 := given.pop("b")), b2], **given).results[1]
        else:
            result = gpudca.solve(**given)
    x = own_part(host(result.x))
    objective, stationarity = measure(A, b, p, x, result.intercept, **model)
    assert (result.converged, stationarity < 1e-5) == (True, True)
    assert result.objective == pytest.approx(objective)
    # Under the other losses, the routes' minima among correlated columns lie up to 7% apart.
    share = 0.1 if correlation and loss != "squared" else 0.05
    assert abs(objective - expected.objective) <= share * abs(expected.objective)
    if name == "l1":
        np.testing.assert_allclose(x, expected.x, atol=1e-3)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("lam", [1e-9, 1e-6, 1.0, 1e7])
@pytest.mark.parametrize(
    "prox",
    [
        lambda v, cut: v - np.clip(v, -cut, cut),
        lambda v, cut: np.maximum(v - cut, 0),
        lambda v, cut: np.clip(v - np.clip(v, -cut, cut), -0.01, 0.01),
        lambda v, cut: (v - np.clip(v, -cut, cut)) / (1 + cut),
    ],
    ids=["l1", "positive", "in a box", "elastic net"],
)
def test_a_threshold_is_read_off_the_prox(prox, lam, dtype):
    from gpudca._penalties.regularisers.general import _threshold_of

    found = _threshold_of(lambda v, step: prox(v, lam * step), np.zeros(50, dtype))
    assert found == pytest.approx(lam, rel=0.02)


@pytest.mark.parametrize(
    "prox",
    [lambda v, t: v, lambda v, t: np.maximum(v, 0), lambda v, t: v / (1 + t), lambda v, t: v + 1],
    ids=["none", "cone", "ridge", "shifted"],
)
def test_a_prox_with_no_kink_has_no_threshold(prox):
    from gpudca._penalties.regularisers.general import _threshold_of

    assert _threshold_of(prox, np.zeros(50)) == 0


@pytest.mark.filterwarnings("ignore:The solve did not converge")
def test_ones_own_l1_is_converged_only_at_the_optimum():
    (A, b, _), p = gpudca.make_sparse_recovery(64, 256, 8, noise=0), gpudca.L1(1e-6)
    result = gpudca.solve(A, b, ByMethods(p), max_iter=2000)
    assert result.stationarity == pytest.approx(measure(A, b, p, result.x)[1], rel=0.02)


@pytest.mark.parametrize("fill", [1e20, 99999999.0])
@pytest.mark.parametrize("form", ["array", "map", "large"])
def test_estimators_take_no_scale_or_grid_from_weightless_rows(fill, form, tmp_path, monkeypatch):
    (X, y), weights = small_problem(60, 200), 1.0 * (np.arange(60) % 7 > 0)
    model = gpudca.DCRegressorCV("l1", alphas=4, min_ratio=0.3, standardize=True, tol=1e-7)
    with pytest.warns(UserWarning, match="still falling"):
        expected = model.fit(X[weights > 0], y[weights > 0]).coef_path_
    for module in "convert", "stored":
        monkeypatch.setattr(f"gpudca._operators.{module}.SMALL", 100)
    monkeypatch.setattr("gpudca._estimators.reading.SMALL", 100)
    monkeypatch.setattr("gpudca._estimators.base._COPIED_BY_ROWS", 100 if form == "large" else 1e9)
    X[weights == 0] = fill
    with pytest.warns(UserWarning, match="still falling"):
        model.fit(mapped(X, tmp_path) if form == "map" else X, y, weights)
    np.testing.assert_allclose(model.coef_path_, expected, atol=1e-5)


def test_a_column_that_only_weightless_rows_have_is_constant():
    rng = np.random.default_rng(0)
    G = rng.binomial(2, np.geomspace(0.3, 0.001, 3600), (300, 3600)).astype(np.int8)
    y, is_kept = G[:, :5].sum(axis=1) + rng.standard_normal(300), np.arange(300) < 240
    model = gpudca.DCRegressor("l1", alpha=0.3, standardize=True, tol=1e-7)
    expected = model.fit(G[:240].astype(float), y[:240]).predict(G[:240])
    np.testing.assert_allclose(model.fit(G, y, is_kept).predict(G[:240]), expected, atol=1e-5)


def test_multinomial_intercepts_ignore_weightless_rows():
    rng = np.random.default_rng(0)
    X, is_kept = rng.standard_normal((120, 10)), rng.random(120) < 0.8
    B = np.eye(3)[(X[:, :3] + [1, 0, -1] + rng.gumbel(size=(120, 3))).argmax(axis=1)]
    model = {"penalty": gpudca.L1(8), "loss": "multinomial", "fit_intercept": True, "tol": 1e-8}
    expected = gpudca.solve_many(X[is_kept], B[is_kept], **model).results
    X[~is_kept], B[~is_kept] = 1e20, -1
    found = gpudca.solve_many(X, B, sample_weight=is_kept, **model).results
    assert [r.intercept for r in found] == pytest.approx([r.intercept for r in expected], abs=1e-6)


@pytest.mark.parametrize("shape", [(30, 20), (600, 2000)])
def test_the_mask_of_a_dataset_is_not_dropped(shape):
    data = np.ma.masked_equal(np.eye(*shape, dtype=np.int8), 1)

    class Variable:
        shape, dtype = data.shape, data.dtype

        def __getitem__(self, key):
            return data[key]

    with pytest.raises(ValueError, match="masked"):
        gpudca.solve(Variable(), np.ones(shape[0]), gpudca.L1(1))
    with pytest.raises(ValueError, match="masked"):
        gpudca.DCRegressor(standardize=True).fit(Variable(), np.ones(shape[0]))
