import pickle

import numpy as np
import pytest
import scipy.sparse
from reference import LOSSES, NAMES, assert_solved, host, make_penalty, small_problem
from scipy.sparse.linalg import aslinearoperator
from sklearn.linear_model import Lasso, MultiTaskLasso

import gpudca
from gpudca._kernels.cuda.lockstep import DeviceRows
from gpudca._running.driving import driver


def targets(m, n, count=5, loss="squared"):
    A, rng = small_problem(m, n)[0], np.random.default_rng(1)
    Z = 2 * A @ (rng.standard_normal((n, count)) * (rng.random((n, count)) < 6 / n))
    noisy = Z + 0.05 * rng.standard_normal(Z.shape) + np.arange(count) / count
    return A, {"logistic": 1.0 * (noisy > np.median(noisy, 0)), "poisson": np.exp(Z).round()}.get(
        loss, noisy
    )


@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("shape", [(40, 90), (300, 280)])
def test_each_target_is_scikit_learns_lasso(shape, fit_intercept, put):
    A, B = targets(*shape)
    batch = gpudca.solve_many(put(A), put(B), gpudca.L1(0.1), fit_intercept=fit_intercept, tol=1e-7)
    theirs = Lasso(0.1 / len(B), fit_intercept=fit_intercept, tol=1e-12, max_iter=10**5).fit(A, B)
    assert (batch.converged, type(batch.xs)) == (True, type(put(A)))
    np.testing.assert_allclose(host(batch.xs), theirs.coef_, atol=1e-5)
    np.testing.assert_allclose([r.intercept for r in batch.results], theirs.intercept_, atol=1e-5)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    ("loss", "shape"), [*((loss, (40, 90)) for loss in LOSSES), ("squared", (300, 280))]
)
def test_every_target_is_stationary(loss, name, shape):
    (A, B), seed = targets(*shape, 16, loss), NAMES.index(name) + LOSSES.index(loss)
    p = make_penalty(name, 0.2, weights=np.r_[0, np.ones(shape[1] - 1)] if seed % 2 else None)
    model = {"loss": loss, "fit_intercept": seed % 3 > 0, "ridge": 0.05}
    model["sample_weight"] = 1.0 + np.arange(len(B)) % 2
    batch = gpudca.solve_many(scipy.sparse.csr_array(A) if seed % 4 == 0 else A, B, p, **model)
    for result, b in zip(batch.results, B.T, strict=True):
        assert_solved(result, A, b, p, **model)


@pytest.mark.parametrize("name", ["l1", "mcp", "l1-l2"])
def test_on_a_gpu_targets_advance_together_and_finished_ones_leave(name, put_on_gpu, monkeypatch):
    (A, B), sizes, advance = targets(300, 400, 40), [], DeviceRows.advance
    A, B = put_on_gpu(A), put_on_gpu(B[:, :20] * np.geomspace(0.4, 1, 20))

    def counted(rows, most):
        sizes.append(len(rows.x))
        return advance(rows, most)

    monkeypatch.setattr(DeviceRows, "advance", counted)
    monkeypatch.setattr(driver, "Run", lambda *given: pytest.fail("one went on alone"))
    batch = gpudca.solve_many(A, B, make_penalty(name, 0.4))
    assert batch.converged
    assert min(sizes) < max(sizes) == 20
    assert len(sizes) < 20


@pytest.mark.parametrize(
    "keywords",
    [{"method": "gist"}, {"history": True}, {"dtype": "float32"}, {"x0": np.ones((5, 20))}],
)
@pytest.mark.parametrize("form", [np.array, aslinearoperator, lambda A: A * (1 + 0j)])
def test_other_ways_give_what_solve_gives(form, keywords):
    (A, B), offset = targets(60, 20), np.linspace(0, 1, 60)
    batch = gpudca.solve_many(
        form(A), B, gpudca.L1(0.1), offset=offset, fit_intercept=True, **keywords
    )
    for result, b in zip(pickle.loads(pickle.dumps(batch)).results, B.T, strict=True):
        alone = gpudca.solve(A, b - offset, gpudca.L1(0.1), fit_intercept=True)
        np.testing.assert_allclose(result.x, alone.x, atol=1e-3)
        assert result.intercept == pytest.approx(alone.intercept, abs=1e-3)


def test_each_target_has_its_own_status():
    A, B = targets(300, 400, 3)
    with pytest.warns(gpudca.ConvergenceWarning, match="2 of 3 targets"):
        batch = gpudca.solve_many(A, B * [1, 0, 1], gpudca.L1(1e-3), max_iter=3)
    assert [r.status for r in batch.results] == ["max_iter", "converged", "max_iter"]
    assert not batch.converged


@pytest.mark.parametrize("method", ["auto", "pdcae", "gist"])
@pytest.mark.parametrize("shape", [(60, 20), (80, 300)])
def test_joint_is_the_multi_task_lasso(shape, method, put):
    A, B = targets(*shape, 3)
    keywords = {"joint": True, "fit_intercept": True, "tol": 1e-6, "method": method}
    batch = gpudca.solve_many(put(A), put(B), gpudca.L1(0.8), **keywords)
    theirs = MultiTaskLasso(0.8 / len(B), tol=1e-12, max_iter=10**5).fit(A, B)
    np.testing.assert_allclose(host(batch.xs), theirs.coef_, atol=1e-4)
    np.testing.assert_allclose([r.intercept for r in batch.results], theirs.intercept_, atol=1e-4)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"B": np.ones(40)}, r"B must be of shape \(40, k\)"),
        ({"B": np.c_[np.ones(40), np.full(40, np.nan)]}, r"B\[0, 1\] is nan"),
        ({"x0": np.ones(9)}, r"x0 must be of shape \(5, 9\)"),
        ({"offset": np.ones((40, 2))}, "offset must be of shape"),
        ({"joint": True, "bounds": (-1, 1)}, "bounds cannot go with"),
        ({"loss": "multinomial"}, "shares that sum to one"),
    ],
)
def test_refusals(changes, words):
    A, B = targets(40, 9)
    with pytest.raises(ValueError, match=words):
        gpudca.solve_many(**{"A": A, "B": B, "penalty": gpudca.L1(1)} | changes)
