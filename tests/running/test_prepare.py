import concurrent.futures
import contextlib
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from reference import assert_solved, measure, small_problem
from scipy.sparse.linalg import aslinearoperator

import gpudca
from emulated.devices import gpu
from gpudca._operators import convert, stored
from gpudca._operators.dense import Dense

KINDS = {
    "row-major": np.ascontiguousarray,
    "column-major": np.asfortranarray,
    "strided": lambda A: np.repeat(A, 2, axis=1)[:, ::2],
    "sparse": scipy.sparse.csr_array,
    "table": pd.DataFrame,
    "operator": aslinearoperator,
}


def lasso(A, b, share=0.2):
    return gpudca.L1(share * abs(A.T @ (b - b.mean())).max())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [(90, 12), (30, 80)])
def test_it_stands_for_the_matrix_in_calls_of_every_kind_in_turn(kind, shape):
    (A, b), rng = small_problem(*shape, "squared"), np.random.default_rng(0)
    given, weights = KINDS[kind](A), rng.uniform(0.5, 2, len(b))
    prepared, p = gpudca.prepare(given), lasso(A, b)
    models = [{}, {"fit_intercept": True}, {"sample_weight": weights}, {"method": "pdcae"}]
    for model in 2 * [*models, {"loss": "huber"}, {"dtype": "float32", "tol": 1e-4}]:
        weights[:] = weights[::-1].copy()  # the same array now holds other weights
        found, expected = (gpudca.solve(X, b, p, **model) for X in (prepared, given))
        assert found.converged
        np.testing.assert_allclose(found.x, expected.x, atol=2e-3)
        assert found.intercept == pytest.approx(expected.intercept, abs=1e-3)
    B, noise = np.c_[b, b[::-1]], 0.9 * np.linalg.norm(b)
    for call in (
        lambda X: gpudca.solve_path(X, b, p, n_lams=4, min_ratio=0.2).xs,
        lambda X: gpudca.solve_many(X, B, p).xs,
        lambda X: gpudca.solve_many(X, B, p, joint=True).xs,
        lambda X: gpudca.recover(X, b, p, noise=noise).x,
    ):
        np.testing.assert_allclose(call(prepared), call(given), atol=2e-3)


def test_the_gram_matrix_and_the_eigenvalue_are_found_once(monkeypatch):
    (A, b), grams, gram = small_problem(90, 12, "squared"), [], Dense.gram
    monkeypatch.setattr(Dense, "gram", lambda *given: grams.append(1) or gram(*given))
    prepared, p = gpudca.prepare(A), lasso(A, b)
    for k in range(3):
        assert_solved(gpudca.solve(prepared, np.roll(b, k), p), A, np.roll(b, k), p)
    assert len(grams) == 1
    first, second = (gpudca.solve(prepared, b, p, method="pdcae") for _ in "12")
    assert second.n_products < first.n_products - 5


def negate_a_column(A):
    A[:, 0] *= -1


def swap_rows(A):
    A[[0, 1]] = A[[1, 0]]


def change_one_entry(A):
    A[-1, 0] += 3


@pytest.mark.parametrize("overwrite", [negate_a_column, swap_rows, change_one_entry])
@pytest.mark.parametrize("form", ["as it is", "centred", "float32", "in blocks", "on a GPU"])
def test_an_answer_is_for_the_matrix_as_it_is_now(overwrite, form, monkeypatch):
    A, b = small_problem(90, 12, "squared")
    A, model, settings = A.copy(), {"fit_intercept": form == "centred"}, {}
    if form == "in blocks":
        A = np.rint(20 * A).astype(np.int16)
        for module in convert, stored:
            monkeypatch.setattr(module, "SMALL", 100)
    settings["dtype"] = "float32" if form == "float32" else None
    with gpu("cupy") if form == "on a GPU" else contextlib.nullcontext():
        prepared = gpudca.prepare(A, device="cuda" if form == "on a GPU" else None, **settings)
        p = lasso(A, b, 0.01)
        before = gpudca.solve(prepared, b, p, **model)
        overwrite(A)
        after = gpudca.solve(prepared, b, p, **model)
    assert measure(1.0 * A, b, p, before.x, before.intercept, **model)[1] > 2e-3
    assert after.converged
    assert measure(1.0 * A, b, p, after.x, after.intercept, **model)[1] <= 1.1e-3


def test_a_bad_matrix_is_refused_at_once_and_later_too():
    A, b = small_problem(20, 5, "squared")
    prepared = gpudca.prepare(A := A.copy())
    A[3, 2] = np.nan
    for call in (lambda: gpudca.prepare(A), lambda: gpudca.solve(prepared, b, gpudca.L1(1))):
        with pytest.raises(ValueError, match=r"A\[3, 2\] is nan"):
            call()


def test_threads_share_it_and_a_pickle_has_its_settings():
    A, b, _ = gpudca.make_sparse_recovery(500, 2200, 60)
    prepared, p = gpudca.prepare(A, dtype="float32"), gpudca.LogSum(2e-3)

    def solve(k):
        return gpudca.solve(prepared, (1 + k) * b, p, fit_intercept=k % 2 == 1)

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        for k, result in enumerate(pool.map(solve, range(8))):
            model = {"fit_intercept": k % 2 == 1}
            assert (result.converged, result.x.dtype) == (True, np.float32)
            assert measure(A, (1 + k) * b, p, result.x, result.intercept, **model)[1] < 1.1e-3
    copy = pickle.loads(pickle.dumps(prepared))
    assert (copy.shape, gpudca.solve(copy, b, p).x.dtype) == (A.shape, np.float32)


def test_the_matrix_goes_to_the_gpu_once(ledger, backend):
    A, b, _ = gpudca.make_sparse_recovery(300, 4000, 10)
    prepared = gpudca.prepare(A, device="cuda", backend=backend)
    ledger.reset()
    result = gpudca.solve(prepared, b, lasso(A, b))
    assert (result.converged, result.device[:4]) == (True, "cuda")
    assert sum(ledger.uploads.values()) < 0.3 * A.nbytes


def test_a_huge_row_of_tiny_weight_does_not_hide_a_change_in_the_others():
    (A, b), p = small_problem(90, 12, "squared"), gpudca.L1(0.1)
    A, model = A.copy(), {"sample_weight": np.r_[1e-36, np.ones(89)], "fit_intercept": True}
    A[0] = 1e18
    gpudca.solve(prepared := gpudca.prepare(A), b, p, **model)
    A[1:] = A[:0:-1].copy()
    found, expected = (gpudca.solve(X, b, p, **model).x for X in (prepared, A))
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_an_estimator_refuses_it_in_plain_words():
    with pytest.raises(TypeError, match="pass X itself"):
        gpudca.DCRegressor().fit(gpudca.prepare(np.eye(3)), np.ones(3))
