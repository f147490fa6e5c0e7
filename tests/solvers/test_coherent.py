"""Among coherent columns, a route or a device may change the time but hardly the objective."""

import numpy as np
import pytest
from reference import assert_solved, measure, value
from scipy.sparse.linalg import aslinearoperator

import gpudca
from gpudca._solvers.auto import multistart, tuning

M, N = 150, 600


def problem(kind, seed=0):
    rng = np.random.default_rng(seed)
    noise = rng.standard_normal((M, N))
    A, share = {
        "offset": (100 + noise, 0.03),
        "clusters": (noise[:, : N // 10].repeat(10, axis=1) + 0.1 * noise, 0.02),
        "cosines": (np.cos(2 * np.pi * np.outer(rng.random(M), np.arange(N)) / 10), 0.003),
    }[kind]
    A, truth = A / np.linalg.norm(A, axis=0), np.zeros(N)
    truth[40 * np.arange(12) + rng.integers(0, 10, 12)] = rng.uniform(1, 2, 12)
    b = A @ (truth * rng.choice([-1, 1], N)) + 0.001 * rng.standard_normal(M)
    return A, b, gpudca.MCP(share * abs(A.T @ b).max())


def on_a_path(A, b, p, **more):
    return gpudca.solve_path(A, b, p, lams=p.lam * np.geomspace(300, 1, 30), **more).results[-1]


WAYS = {
    "operator": lambda A, b, p: gpudca.solve(aslinearoperator(A), b, p),
    "path": on_a_path,
    "path with a callback": lambda A, b, p: on_a_path(A, b, p, callback=lambda iterate: None),
    "batch": lambda A, b, p: gpudca.solve_many(A, np.c_[A[:, 0], b], p).results[1],
}
each_kind = pytest.mark.parametrize("kind", ["offset", "clusters", "cosines"])


@each_kind
@pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)
def test_every_call_ends_as_low_as_solve(kind, way):
    A, b, p = problem(kind)
    assert_solved(result := way(A, b, p), A, b, p, rounding=1e-7)
    assert result.objective < 1.05 * gpudca.solve(A, b, p).objective


@each_kind
@pytest.mark.parametrize("route", ["working-set-newton", "working-set-pdcae"])
def test_so_do_the_large_routes(kind, route, backend, force_route):
    A, b, p = problem(kind)
    expected = gpudca.solve(A, b, p).objective
    force_route(route)
    assert gpudca.solve(np.c_[A, 0 * A], b, p).objective < 1.05 * expected
    assert gpudca.solve(A, b, p, device="cuda", backend=backend).objective < 1.05 * expected


def test_a_batch_on_a_gpu(backend):
    A, b, p = problem("offset")
    batch = gpudca.solve_many(A, np.c_[b, -b], p, device="cuda", backend=backend)
    assert batch.results[1].objective < 1.05 * gpudca.solve(A, b, p).objective


@pytest.mark.parametrize("seed", range(5))
def test_no_single_exchange_is_much_lower(seed):
    """By brute force, with least squares on each neighbouring support."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((40, 10)).repeat(6, axis=1) + 0.2 * rng.standard_normal((40, 60))
    A, p = A / np.linalg.norm(A, axis=0), gpudca.MCP(0.05)
    b = A[:, rng.choice(60, 8, replace=False)] @ rng.uniform(1, 2, 8) + 0.01 * rng.normal(size=40)
    result = gpudca.solve(A, b, p)
    support = set(np.flatnonzero(result.x).tolist())
    for leaving in (*support, -1):
        for entering in range(-1, 60):
            index, x = sorted((support - {leaving} | {entering}) - {-1}), np.zeros(60)
            x[index] = np.linalg.lstsq(A[:, index], b)[0]
            assert 0.5 * np.sum((A @ x - b) ** 2) + value(p, x) > 0.99 * result.objective


@pytest.mark.parametrize("noise", [0, 1e-3], ids=["all exactly", "a few nearly"])
def test_repeated_columns_get_no_more_starts(noise, monkeypatch, force_route):
    (A, b, _), p = gpudca.make_sparse_recovery(400, 500, 100), gpudca.MCP(0.01)
    expected = gpudca.solve(A, b, p).objective
    copies = A[:, np.argsort(-abs(A.T @ b))[: 10 if noise else None]]
    A = np.c_[A, copies + noise * np.random.default_rng(0).standard_normal(copies.shape)]
    monkeypatch.setattr(multistart, "lowest", None)
    force_route("working-set-pdcae")
    assert gpudca.solve(A, b, p).objective < 1.03 * expected


def test_the_papers_instances_are_not_searched(monkeypatch):
    monkeypatch.setattr(multistart, "has_rivals", None)
    A, b, _ = gpudca.make_sparse_recovery()
    assert gpudca.solve(A, b, gpudca.L1MinusL2(5e-4)).converged


def test_newton_rounds_may_take_more_memory_once_pdcae_is_slow(monkeypatch, force_route):
    monkeypatch.setattr(tuning, "GRAM_MEMORY_FLOOR", 0)
    force_route("working-set-newton")
    A, rng = np.tril(np.ones((400, 400))), np.random.default_rng(0)
    b = A[:, ::20] @ rng.standard_normal(20) + rng.standard_normal(400)
    p = gpudca.L1(1e-7 * abs(A.T @ b).max())
    assert measure(A, b, p, gpudca.solve(A, b, p, max_iter=1000).x)[1] <= 1e-3
