import numpy as np
import pytest
from reference import NAMES, make_penalty, measure, small_problem

import gpudca
from gpudca._running.driving import driver


@pytest.fixture
def left_over(monkeypatch):
    """For each batch: how many rows failed their check, and went on alone."""
    counts, finished = [], driver._finished

    def counted(job, table, fits):
        counts.append(len(fits.unfinished))
        return finished(job, table, fits)

    monkeypatch.setattr(driver, "_finished", counted)
    return counts


def solve_a_random_batch(seed, left_over, **where):
    rng = np.random.default_rng(seed)
    name, loss = NAMES[seed % len(NAMES)], ("squared", "squared", "logistic", "huber")[seed % 4]
    A, b = small_problem(100, 150, loss, seed, 0.0)
    B = np.transpose([rng.permutation(b) for _ in range(4)] + [b])
    model = {"loss": loss, "fit_intercept": rng.random() < 0.5, "ridge": rng.choice([0.05, 0.2])}
    model["sample_weight"] = rng.uniform(0.5, 2, 100) if rng.random() < 0.5 else None
    weights = np.r_[0, rng.uniform(0.5, 2, 149)] if rng.random() < 0.5 else None
    lam = 0.2 * abs(A.T @ (b - b.mean())).max()
    p = make_penalty(name, lam, weights=weights, positive=rng.random() < 0.3)
    x0 = rng.random((5, 150)) * (rng.random((5, 150)) < 0.1) if seed % 3 == 0 else None
    batch = gpudca.solve_many(A, B, p, kernels="fused", x0=x0, **model, **where)
    for result, own in zip(batch.results, B.T, strict=True):
        objective, stationarity = measure(A, own, p, result.x, result.intercept, **model)
        assert (result.converged, stationarity <= 1.01e-3) == (True, True)
        assert result.objective == pytest.approx(objective)
        assert (result.route == "lockstep") == (name != "trimmed")
    if loss == "squared":  # the driver checks any other loss a row at a time
        assert sum(left_over) <= 1


@pytest.mark.parametrize("seed", range(24))
def test_random_batches_on_the_cpu(seed, force_route, left_over):
    force_route("lockstep")
    solve_a_random_batch(seed, left_over)


@pytest.mark.parametrize("seed", range(7))
def test_random_batches_on_a_gpu(seed, backend, force_route, left_over):
    force_route("lockstep")
    solve_a_random_batch(seed, left_over, device="cuda", backend=backend)


@pytest.mark.parametrize("order", "CF")
def test_dense_answers_take_it_by_default_in_as_few_iterations_as_alone(order, left_over):
    A, b, _ = gpudca.make_sparse_recovery(400, 1400, 45)
    A, rng, p = np.asarray(A, order=order), np.random.default_rng(0), gpudca.LogSum(5e-4)
    B = np.outer(b, [1, -2, 0, 0.5, 1]) + 0.01 * rng.standard_normal((400, 5)) * [1, 1, 0, 1, 1]
    batch = gpudca.solve_many(A, B, p)
    assert ({r.route for r in batch.results}, left_over) == ({"lockstep"}, [0])
    assert batch.results[2].n_iter == 0
    for result, own in zip(batch.results, B.T, strict=True):
        objective, stationarity = measure(A, own, p, result.x)
        assert stationarity <= 1e-3
        assert objective == pytest.approx(gpudca.solve(A, own, p).objective, rel=1e-3)
        assert result.n_iter < 600


def test_targets_beyond_the_range_of_float32_go_on_alone():
    A, b, _ = gpudca.make_sparse_recovery(600, 1000, 10)
    batch = gpudca.solve_many(A, 1e-100 * np.outer(b, [1, 2, 3, 4]), gpudca.MCP(1e-101))
    assert batch.converged
    assert max(result.n_iter for result in batch.results) < 100
