import numpy as np
import pytest
import scipy.sparse
from reference import NAMES, assert_solved, make_penalty, small_problem
from scipy.sparse.linalg import aslinearoperator

import gpudca
from gpudca._kernels.cpu import operators
from gpudca._solvers.auto import multistart
from gpudca._solvers.auto.second_order import GramCache

both_kernels = pytest.mark.parametrize("kernels", ["fused", "portable"])


@pytest.fixture(scope="module")
def paper():
    return gpudca.make_sparse_recovery()[:2]


@pytest.mark.parametrize("order", ["F", "C"])
@pytest.mark.parametrize("p", [gpudca.LogSum(5e-4), gpudca.L1MinusL2(5e-4)])
def test_paper_instance_in_few_passes_and_no_worse_than_pdcae(p, order, paper, monkeypatch):
    A, b = np.asarray(paper[0], order=order), paper[1]
    exact = []
    original = operators.CompiledDense.least_squares
    monkeypatch.setattr(
        operators.CompiledDense,
        "least_squares",
        lambda self, *rest: (exact.append(self.entries == A.size), original(self, *rest))[1],
    )
    result = gpudca.solve(A, b, p)
    assert_solved(result, A, b, p)
    assert sum(exact) <= 8
    assert result.n_iter <= 500
    assert result.objective <= gpudca.solve(A, b, p, method="pdcae", stop="step").objective


def test_no_large_gram_matrix_where_pdcae_converges_quickly(monkeypatch):
    A, b, _ = gpudca.make_sparse_recovery(1440, 5120, 160)
    sizes, original = [], GramCache.cover
    monkeypatch.setattr(
        GramCache,
        "cover",
        lambda self, chosen: (sizes.append(len(chosen)), original(self, chosen))[1],
    )
    result = gpudca.solve(A, b, gpudca.LogSum(5e-4))
    assert_solved(result, A, b, gpudca.LogSum(5e-4))
    assert max(sizes) < np.count_nonzero(result.x) / 2


@both_kernels
@pytest.mark.parametrize("name", NAMES)
def test_every_penalty_through_low_precision_working_sets(name, kernels):
    A, b, _ = gpudca.make_sparse_recovery(500, 1200, 50, seed=1)
    A, weights = np.ascontiguousarray(A + 0.01), np.random.default_rng(0).uniform(0.5, 2, 1200)
    p = make_penalty(name, 4e-3, weights=weights if NAMES.index(name) % 2 else None)
    result = gpudca.solve(A, b, p, kernels=kernels, fit_intercept=True, tol=1e-8)
    assert_solved(result, A, b, p, tol=1e-8, fit_intercept=True)


def test_float32_data_do_not_stall(paper):
    A, b = (v.astype(np.float32) for v in paper)
    result = gpudca.solve(A, b, gpudca.LogSum(5e-4))
    assert_solved(result, A, b, gpudca.LogSum(5e-4), rounding=5e-4)
    assert result.n_iter < 1000


@both_kernels
@pytest.mark.parametrize("shape", [(2000, 60), (100, 400)])
@pytest.mark.parametrize("name", NAMES)
def test_correlated_columns_of_unequal_scale_to_a_tight_tolerance(name, shape, kernels):
    A, b = small_problem(*shape, correlation=0.999)
    A = A * 10 ** np.random.default_rng(0).uniform(-2, 2, shape[1])
    p = make_penalty(name, 0.02)
    result = gpudca.solve(A, b, p, tol=1e-8, kernels=kernels)
    assert_solved(result, A, b, p, tol=1e-8)
    assert result.n_iter <= 300


def test_tall_correlated_data_get_newton_steps_on_most_of_their_columns():
    A, _ = small_problem(50_000, 200, correlation=0.99)
    b = A @ np.random.default_rng(0).standard_normal(200)
    result = gpudca.solve(A, b, gpudca.L1(1e-4), tol=1e-8)
    assert_solved(result, A, b, gpudca.L1(1e-4), tol=1e-8)
    assert result.n_iter <= 100


def test_a_collinear_pair_is_found_though_its_gradient_is_small():
    """b is the small difference of two columns, beside a common part that enters first."""
    A, _ = small_problem(200, 12, correlation=0.9999)
    b = 300 * (A[:, 3] - A[:, 4]) + 5 * A[:, 3]
    result = gpudca.solve(A, b, gpudca.MCP(0.5))
    assert result.objective == pytest.approx(2 * 3 * 0.5**2 / 2)
    assert np.flatnonzero(result.x).tolist() == [3, 4]


def test_an_outlier_that_ruins_the_16_bit_copy():
    A, b, _ = gpudca.make_sparse_recovery(500, 1200, 50)
    A[0], weights = 1e7, np.r_[0.0, np.ones(499)]
    result = gpudca.solve(A, b, gpudca.LogSum(2e-3), sample_weight=weights, kernels="fused")
    assert_solved(result, A, b, gpudca.LogSum(2e-3), sample_weight=weights)


@pytest.mark.parametrize("lam", [10.0, 1e6])
def test_zero_is_left_where_it_is_stationary_but_no_minimum(lam, put):
    A, b = small_problem()
    x = gpudca.solve(put(A), put(b), gpudca.L1MinusL2(lam))
    best = max((A.T @ b) ** 2 / (A**2).sum(0))
    assert x.objective == pytest.approx((b @ b - best) / 2)
    trimmed = gpudca.solve(put(A), put(b), gpudca.TrimmedL1(lam, 3))
    assert trimmed.objective < x.objective
    assert "nonzeros=3/" in repr(trimmed)


def test_the_papers_rule_runs_the_papers_loop():
    assert gpudca.solve(*small_problem(), gpudca.MCP(0.1), stop="step").method == "pdcae"


def ricker(size):
    lag = np.subtract.outer(np.arange(size), np.arange(size)) * np.pi * 0.05
    A = (1 - 2 * lag**2) * np.exp(-(lag**2))
    return A / np.linalg.norm(A[:, size // 2])


def traces(A, count):
    rng, shape = np.random.default_rng(0), (A.shape[1], count)
    spikes = (rng.random(shape) < 0.03) * rng.choice([-1, 1], shape) * rng.uniform(0.3, 1, shape)
    return A @ spikes + 0.01 * rng.standard_normal((len(A), count))


@pytest.mark.parametrize(
    "penalty", [gpudca.MCP(0.03), gpudca.SCAD(0.03), gpudca.LogSum(0.003, 0.1)]
)
@pytest.mark.parametrize("kind", ["square", "tall", "wide", "sparse", "operator", "complex"])
def test_among_coherent_columns_it_ends_no_higher_than_from_l1(kind, penalty):
    A = ricker(150)
    A = {"tall": np.r_[A, A, A] / 3**0.5, "wide": A[::2] * 2**0.5, "complex": 1j * A}.get(kind, A)
    B = traces(A, 4)
    A = {"sparse": scipy.sparse.csc_array, "operator": aslinearoperator}.get(kind, np.array)(A)
    batch = gpudca.solve_many(A, B, penalty, kernels="fused" if kind == "square" else "auto")
    for b, in_batch in zip(B.T, batch.results, strict=True):
        warm = gpudca.solve(A, b, penalty, x0=gpudca.solve(A, b, gpudca.L1(0.03)).x)
        assert gpudca.solve(A, b, penalty).objective <= 1.001 * warm.objective
        assert in_batch.objective <= 1.001 * warm.objective


def test_columns_that_are_not_alike_get_one_start(monkeypatch):
    monkeypatch.delattr(multistart, "lowest")
    assert gpudca.solve(*gpudca.make_sparse_recovery(100, 400, 10)[:2], gpudca.MCP(0.01)).converged
