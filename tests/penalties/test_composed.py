"""Penalties on singular values, on W x and on differences, against other ways to solve them."""

import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from reference import NAMES, host, make_penalty, small_problem, subgradient, value
from scipy.sparse.linalg import aslinearoperator

import gpudca
from gpudca._arrays import svd


def normal(*shape, dtype="float64", seed=0):
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *shape))
    return (real + 1j * imaginary if "complex" in dtype else real).astype(dtype)


def distance_to(target, put=np.asarray):
    there = put(target)
    return lambda x: (float((abs(host(x) - target) ** 2).sum()) / 2, x - there)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("name", NAMES)
def test_low_rank_acts_on_the_singular_values(name, dtype):
    p, X = make_penalty(name, 0.8), normal(4, 6, dtype=dtype)
    (U, s, Vh), low_rank = np.linalg.svd(X, full_matrices=False), gpudca.LowRank(p)
    assert low_rank.value(X) == pytest.approx(value(p, s))
    np.testing.assert_allclose(low_rank.concave_subgradient(X), U * subgradient(p, s) @ Vh)
    flat = gpudca.LowRank(p, (4, 6)).prox(X.ravel(), 2)
    np.testing.assert_allclose(flat, (U * p.prox(s, 2) @ Vh).ravel(), atol=1e-12)


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("p", [gpudca.L1(30), gpudca.MCP(30)], ids=repr)
def test_a_partial_svd_gives_the_whole_ones_answer_on_every_library(p, dtype, put, monkeypatch):
    X = normal(130, 12, dtype=dtype) @ normal(12, 150, dtype=dtype, seed=1)
    X += 0.1 * normal(130, 150, dtype=dtype, seed=2)
    U, s, Vh = np.linalg.svd(X, full_matrices=False)
    sides, whole = [], svd.whole
    monkeypatch.setattr(svd, "whole", lambda M: sides.append(min(M.shape)) or whole(M))
    found = gpudca.minimize(distance_to(X, put), put(0 * X), gpudca.LowRank(p), jac=True)
    assert (found.converged, max(sides) <= 32) == (True, True)
    np.testing.assert_allclose(host(found.x), U * p.prox(s, 1) @ Vh, atol=2e-3)


def completion(n=60, rank=3):
    M = normal(n, rank) @ normal(rank, n, seed=1)
    seen = np.flatnonzero(np.random.default_rng(2).random(n * n) < 0.4)
    A = scipy.sparse.eye_array(n * n, format="csr")[seen]
    return A, A @ M.ravel() + 0.01 * normal(len(seen)), M


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_completion_at_a_small_strength_from_zero(dtype):
    A, b, M = completion()
    errors = []
    for p in gpudca.L1(0.12), gpudca.MCP(0.12, 10):
        p = gpudca.LowRank(p, M.shape)
        found = gpudca.solve(A, b, p, dtype=dtype)
        assert (found.converged, found.lam) == (True, 0.12)
        assert gpudca.stationarity(A, b, p, found.x) == pytest.approx(found.stationarity, abs=2e-4)
        errors.append(np.linalg.norm(found.x - M.ravel()) / np.linalg.norm(M))
    assert errors[1] < 0.6 * errors[0] < 0.01


def test_the_check_sees_a_singular_value_that_is_missing():
    p, b = gpudca.LowRank(gpudca.L1(1), (3, 3)), np.diag([4.0, 1.5, 0.5]).ravel()
    found = [gpudca.stationarity(np.eye(9), b, p, np.diag([3, s, 0]).ravel()) for s in (0, 0.5)]
    assert found == pytest.approx([0.5, 0])


def test_a_path_of_ranks_starts_at_zero():
    A, b, M = completion()
    path = gpudca.solve_path(A, b, gpudca.LowRank(gpudca.L1(1), M.shape), n_lams=4)
    assert path.lams[0] == pytest.approx(np.linalg.norm((A.T @ b).reshape(M.shape), 2))
    assert [np.linalg.matrix_rank(x.reshape(M.shape), 1e-6) for x in path.xs] == [0, 3, 3, 3]


def differences(shape):
    """For each axis, a row for each entry."""
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    axes = range(1, len(shape) + 1)
    parts = [np.diff(units, axis=k, append=np.take(units, [-1], k)) for k in axes]
    return np.array([part.reshape(len(units), -1).T for part in parts])


def by_its_dual(W, v, radii):
    """The prox of Σ radiusⱼ|(W x)ⱼ|, by bounded least squares."""
    return v - W.T @ scipy.optimize.lsq_linear(W.T, v, (-radii, radii), "bvls", tol=1e-13).x


def by_admm(A, b, D, lam, positive):
    """D has the parts whose length is penalised along its first axis."""
    W, z = D.reshape(-1, D.shape[-1]), np.zeros(D.shape[:2], b.dtype)
    u, y, w = 0 * z, 0 * A[0], 0 * A[0]
    inverse = np.linalg.inv(A.conj().T @ A + W.T @ W + np.eye(len(y)))
    for _ in range(3000):
        x = inverse @ (A.conj().T @ b + W.T @ (z - u).ravel() + y - w)
        v, y = D @ x + u, np.maximum(x + w, 0) if positive else x + w
        z = v * np.maximum(1 - lam / np.maximum(np.linalg.norm(v, axis=0), 1e-300), 0)
        u, w = v - z, w + x - y
    return x


@pytest.mark.parametrize("kind", ["real", "complex", "positive"])
@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("shape", [(24,), (4, 6), (2, 3, 4), (1, 24)])
def test_total_variation_against_admm(shape, isotropic, kind):
    dtype = "complex128" if kind == "complex" else "float64"
    A, b, D = normal(30, 24, dtype=dtype) / 5, normal(30, dtype=dtype, seed=1), differences(shape)
    p = gpudca.L1(0.1, positive=kind == "positive")
    found = gpudca.solve(A, b, gpudca.TotalVariation(p, shape, isotropic=isotropic), tol=1e-7)
    expected = by_admm(A, b, D if isotropic else D.reshape(1, -1, 24), 0.1, p.positive)
    assert found.converged
    np.testing.assert_allclose(found.x, expected, atol=1e-5)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_weighted_denoising_on_every_library(dtype, put):
    image, weights = normal(5, 6, dtype=dtype), 1 + normal(5, 6) ** 2
    p = gpudca.TotalVariation(gpudca.L1(0.2, weights=weights))
    found = gpudca.minimize(distance_to(image, put), put(0 * image), p, jac=True, tol=1e-4)
    radii = 0.2 * np.tile(weights.ravel(), 2)
    expected = by_its_dual(differences((5, 6)).reshape(-1, 30), image.ravel().astype(float), radii)
    np.testing.assert_allclose(host(found.x).ravel(), expected, atol=1e-3)
    np.testing.assert_allclose(host(p.convex_prox(put(image), 1)).ravel(), expected, atol=1e-3)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, aslinearoperator])
def test_analysis_takes_every_kind_of_matrix(form):
    W, v = normal(30, 12), normal(12, seed=1)
    p = gpudca.Analysis(gpudca.L1(0.05), form(W))
    found = gpudca.solve(np.eye(12), v, p, tol=1e-7)
    np.testing.assert_allclose(found.x, by_its_dual(W, v, 0.05), atol=1e-6)
    assert p.value(v) == pytest.approx(0.05 * abs(W @ v).sum())


@pytest.mark.parametrize("groups", [None, np.arange(25) // 5])
@pytest.mark.parametrize("name", ["log", "mcp", "l1-l2"])
def test_analysis_with_an_orthogonal_matrix_is_a_change_of_variables(name, groups):
    (A, b), W = small_problem(), np.linalg.qr(normal(25, 25))[0]
    p = make_penalty(name, 0.1, groups=groups)
    found = gpudca.solve(A @ W, b, gpudca.Analysis(p, W), tol=1e-8)
    coefficients = np.where(abs(W @ found.x) > 1e-7, W @ found.x, 0)
    assert gpudca.stationarity(A, b, p, coefficients) < 1e-6


def test_stationarity_bounds_the_error_of_a_point_from_elsewhere():
    v, p = normal(40).cumsum(), gpudca.TotalVariation(gpudca.L1(1))
    exact = by_its_dual(differences((40,))[0], v, 1.0)
    assert gpudca.stationarity(np.eye(40), v, p, exact) < 1e-6
    assert gpudca.stationarity(np.eye(40), v, p, exact + 0.01 * normal(40)) > 3e-3
    assert gpudca.stationarity(np.eye(40), v, p, exact + 0.01) >= 0.005


@pytest.mark.parametrize("lam", [1, 10, 100, 2000])
def test_long_flat_stretches_are_flat_at_any_strength(lam):
    found = gpudca.solve(
        np.eye(300), np.repeat([1.0, 3, 2], 100), gpudca.TotalVariation(gpudca.L1(lam))
    )
    levels = [1 + lam / 100, 3 - lam / 50, 2 + lam / 100] if lam < 30 else [2, 2, 2]
    np.testing.assert_allclose(found.x, np.repeat(levels, 100), atol=2e-3)


def test_analysis_in_float32_is_checked_on_float64_data():
    found = gpudca.solve(np.eye(3), np.arange(3.0), gpudca.Analysis(L1, np.eye(3)), dtype="float32")
    np.testing.assert_allclose(found.x, [0, 0.9, 1.9], atol=1e-3)


def test_total_variation_meets_a_noise_level_within_bounds():
    truth = np.repeat([0.0, 1, 0.3, 1], 15)
    b, p = truth + 0.1 * normal(60), gpudca.TotalVariation(gpudca.L1(1))
    found = gpudca.recover(np.eye(60), b, p, noise=0.75, bounds=(0, 0.95))
    assert (found.x.min() >= 0, found.x.max()) == (True, 0.95)
    assert np.linalg.norm(found.x - b) == pytest.approx(0.75, rel=2e-3)


def test_a_solve_leaves_nothing_in_the_penalty():
    for p in gpudca.TotalVariation(gpudca.MCP(0.1)), gpudca.LowRank(gpudca.MCP(0.1), (5, 5)):
        before = pickle.dumps(p)
        first, second = (gpudca.solve(*small_problem(), p).x for _ in range(2))
        assert (pickle.dumps(p), pickle.loads(before), first.tolist()) == (before, p, list(second))


L1 = gpudca.L1(0.1)


@pytest.mark.parametrize(
    ("make", "more", "message"),
    [
        (lambda: gpudca.LowRank(L1), {}, "needs a matrix"),
        (lambda: gpudca.LowRank(L1, (4, 5)), {}, "x has 25 entries"),
        (lambda: gpudca.LowRank(0.1), {}, "needs a built-in"),
        (lambda: gpudca.LowRank(gpudca.L1(1, positive=True)), {}, "takes no weights"),
        (lambda: gpudca.LowRank(L1, (5, 5)), {"bounds": (0, 1)}, "no common prox"),
        (lambda: gpudca.Analysis(L1, np.ones((3, 4))), {}, "W has 4 columns"),
        (lambda: gpudca.Analysis(L1, np.ones(25)), {}, "W must"),
        (lambda: gpudca.Analysis(L1, np.full((2, 25), np.nan)), {}, "W must be finite"),
        (lambda: gpudca.TotalVariation(gpudca.L1(1, weights=[1, 2])), {}, "2 weights"),
        (lambda: gpudca.TotalVariation(L1, (5, 0)), {}, "shape must"),
        (lambda: gpudca.TotalVariation(L1), {"method": "gist"}, "use method='pdcae'"),
    ],
)
def test_refusals(make, more, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gpudca.solve(*small_problem(), make(), **more)
