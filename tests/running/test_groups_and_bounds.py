"""Groups, bounds and offsets, against optimality conditions written out here."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from reference import (
    LOSSES,
    METHODS,
    NAMES,
    host,
    loss_and_slope,
    make_penalty,
    small_problem,
    subgradient,
    thresholds,
    value,
)
from scipy.optimize import lsq_linear

import gpudca


def labels(n):
    """Unequal groups, scattered over the columns."""
    return np.array([f"g{k:03}" for k in np.random.default_rng(n).integers(n // 3, size=n)])


def gradient(A, b, result, loss="squared", ridge=0.0, offset=0.0):
    x = host(result.x)
    return A.conj().T @ loss_and_slope(loss, A @ x + result.intercept + offset, b)[1] + ridge * x


def group_violation(name, lam, groups, x, g, positive=False):
    members = [groups == label for label in sorted(set(groups))]
    p = make_penalty(name, lam, weights=[own.sum() ** 0.5 for own in members])
    lengths, worst = np.array([np.linalg.norm(x[own]) for own in members]), 0.0
    limits = thresholds(p, len(members))
    for own, u, limit, xi in zip(members, lengths, limits, subgradient(p, lengths), strict=True):
        slope = g[own] + ((limit - xi) * x[own] / u if u else 0)
        slope = np.where(x[own] > 0, slope, np.minimum(slope, 0)) if positive else slope
        worst = max(worst, (np.linalg.norm(slope) - (0 if u else limit)) / limit)
    return worst, value(p, lengths)


@pytest.mark.parametrize("method", ["auto", "pdcae", "gist"])
@pytest.mark.parametrize("name", NAMES)
def test_every_penalty_on_groups(name, method, put):
    seed = NAMES.index(name)
    (A, b), groups, positive = small_problem(80, 30, LOSSES[seed % 4]), labels(30), seed % 3 == 1
    p = pickle.loads(pickle.dumps(make_penalty(name, 0.15, groups=groups, positive=positive)))
    model = {"loss": LOSSES[seed % 4], "ridge": 0.05}
    result = gpudca.solve(put(A), put(b), p, method=method, fit_intercept=True, **model)
    x = host(result.x)
    worst, total = group_violation(name, 0.15, groups, x, gradient(A, b, result, **model), positive)
    assert result.stationarity == pytest.approx(worst, abs=1e-9)
    assert (result.converged, p.value(x)) == (True, pytest.approx(total))
    assert x.any()


@pytest.mark.parametrize("name", ["l1", "mcp", "l1-l2"])
@pytest.mark.parametrize(
    ("shape", "correlation", "form"),
    [
        ((100, 60), 0.999, np.array),
        ((400, 3000), 0.5, np.asfortranarray),
        ((60, 90), 0, scipy.sparse.csr_array),
    ],
)
def test_a_path_on_groups(shape, correlation, form, name):
    (A, b), groups = small_problem(*shape, correlation=correlation), labels(shape[1])
    path = gpudca.solve_path(form(A), b, make_penalty(name, 1, groups=groups), n_lams=8, tol=1e-6)
    assert name == "l1-l2" or (not path.xs[0].any() and path.xs[1].any())
    for lam, result in zip(path.lams, path.results, strict=True):
        assert group_violation(name, lam, groups, result.x, gradient(A, b, result))[0] <= 1.1e-6
        assert result.n_iter < 1500


def test_groups_of_complex_coefficients():
    (A, b), groups = small_problem(40, 30), labels(30)
    A, b = A + 1j * A[::-1], b * (1 + 2j)
    result = gpudca.solve(A, b, gpudca.MCP(0.4, groups=groups))
    assert group_violation("mcp", 0.4, groups, result.x, gradient(A, b, result))[0] <= 1e-3


def test_weights_of_groups_follow_their_sorted_labels():
    (A, b), groups = small_problem(40, 6), ["z", "a", "z", "m", "a", "m"]
    x = gpudca.solve(A, b, gpudca.L1(1e6, groups=groups, weights=[np.inf, 1, 0])).x
    np.testing.assert_allclose(x[[0, 2]], np.linalg.lstsq(A[:, [0, 2]], b)[0])
    assert np.count_nonzero(x) == 2
    with pytest.raises(ValueError, match=r"weights must be of shape \(3,\), one per group"):
        gpudca.L1(1, groups=groups, weights=np.ones(6))
    with pytest.raises(ValueError, match="groups has 2 labels"):
        gpudca.solve(A, b, gpudca.L1(1, groups=[0, 1]))


def box(n):
    rng = np.random.default_rng(n)
    return -rng.choice([0, 0.05, 1, np.inf], n), rng.choice([0, 0.05, 1, np.inf], n)


@pytest.mark.parametrize("kernels", ["fused", "portable"])
@pytest.mark.parametrize(
    ("shape", "correlation"), [((60, 30), 0.999), ((900, 400), 0.5), ((30, 25), 0)]
)
def test_bounded_least_squares(shape, correlation, kernels):
    (A, b), (low, high) = small_problem(*shape, correlation=correlation), box(shape[1])
    high[low == high] = 0.3
    x = gpudca.solve(A, b, gpudca.L1(0), bounds=(low, high), tol=1e-9, kernels=kernels).x
    np.testing.assert_allclose(x, lsq_linear(A, b, (low, high), "bvls", tol=1e-14).x, atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("loss", LOSSES[:2])
def test_every_penalty_within_bounds(loss, name, method, put):
    if method == "gist" and name in ("l1-l2", "trimmed"):
        with pytest.raises(ValueError, match="within bounds"):
            gpudca.solve([[1]], [1], make_penalty(name, 1), method=method, bounds=(0, 1))
        return
    (A, b), (low, high), p = small_problem(50, 14, loss), box(14), make_penalty(name, 0.1)
    model = {"loss": loss, "ridge": 0.1}
    result = gpudca.solve(put(A), put(b), p, method=method, bounds=(low, high), **model)
    x, w = host(result.x), thresholds(p, 14)
    g = gradient(A, b, result, **model) - subgradient(p, x)
    up, down = g + np.where(x < 0, -w, w), -g + np.where(x > 0, -w, w)
    assert ((low <= x) & (x <= high)).all()
    assert min((up / w)[x < high].min(), (down / w)[x > low].min()) >= -1e-3
    assert ((x == low) | (x == high))[x != 0].any()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_path_starts_where_the_bounds_let_it(dtype):
    A, b = small_problem()
    path = gpudca.solve_path(A, b, gpudca.MCP(1), bounds=(-0.1, 0), n_lams=30, dtype=dtype)
    assert (path.xs[0].any(), path.xs[1].any(), path.xs.max()) == (False, True, 0)
    assert -0.1 <= float(path.xs.min()) == pytest.approx(-0.1)


@pytest.mark.parametrize(
    ("bounds", "words"),
    [((0.1, 1), "low is 0.1"), ((-1, [1, 2]), "one per feature"), (1, "a pair")],
)
def test_bad_bounds(bounds, words):
    with pytest.raises((ValueError, TypeError), match=f"bounds.*{words}"):
        gpudca.solve(*small_problem(), gpudca.L1(1), bounds=bounds)


@pytest.mark.parametrize("method", ["auto", "pdcae", "gist"])
@pytest.mark.parametrize("loss", LOSSES)
def test_an_offset_is_added_to_the_predictor(loss, method, put):
    (A, b), offset = small_problem(90, 80, loss), np.sin(np.arange(90.0))
    keywords = {"loss": loss, "method": method, "fit_intercept": True}
    result = gpudca.solve(put(A), put(b), gpudca.L1(0.1), offset=put(offset), **keywords)
    x, g = host(result.x), gradient(A, b, result, loss, offset=offset)
    terms, slopes = loss_and_slope(loss, A @ x + result.intercept + offset, b)
    assert np.where(x != 0, abs(g + 0.1 * np.sign(x)), abs(g) - 0.1).max() <= 1.01e-4
    assert (slopes.sum(), result.objective) == pytest.approx(
        (0, terms.sum() + 0.1 * abs(x).sum()), abs=1e-7
    )
