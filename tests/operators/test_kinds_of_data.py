"""Sparse, matrix-free and complex data."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from optional import optional
from reference import METHODS, NAMES, assert_solved, host, make_penalty, small_problem
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import gpudca
from emulated.devices import to_gpu
from gpudca._running.setup import centring

pylops = optional("pylops")
torch = optional("torch")

each_method = pytest.mark.parametrize("method", METHODS)
LOG = gpudca.LogSum(0.1)


def thinned(loss="squared"):
    A, b = small_problem(70, 30, loss)
    return np.where(A > 0.05, A, 0), b


SPARSE = [
    scipy.sparse.csr_array,
    pytest.param(lambda A: torch.tensor(A).to_sparse_coo(), id="torch"),
    aslinearoperator,
    pytest.param(lambda A: pylops.MatrixMult(A), id="pylops"),
]


@each_method
@pytest.mark.parametrize("convert", SPARSE)
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_sparse_and_matrix_free_match_dense(method, convert, loss):
    assert_matches_dense(method, convert, loss)


def sparse_on_gpu(A, backend):
    if backend == "torch":
        return to_gpu(A, backend).to_sparse_coo()
    import cupyx.scipy.sparse

    return cupyx.scipy.sparse.csr_matrix(scipy.sparse.csr_matrix(A))


@each_method
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_sparse_on_a_gpu_matches_dense(method, loss, backend):
    assert_matches_dense(method, lambda A: sparse_on_gpu(A, backend), loss)


@pytest.mark.parametrize("where", ["A", "b"])
@pytest.mark.parametrize("at_home", [True, False])
def test_complex_sparse_data_on_a_gpu(where, at_home, backend):
    """The real part of a complex array is strided, and cuSPARSE knows no strides."""
    A, b = complex_problem()
    A = np.where(abs(A) > 0.1, A if where == "A" else A.real, 0)
    given = sparse_on_gpu(A, backend) if at_home else scipy.sparse.csr_array(A)
    result = gpudca.solve(given, b, LOG, device="cuda", backend=backend, fit_intercept=True)
    assert_solved(result, A, b, LOG, fit_intercept=True)


def assert_matches_dense(method, convert, loss):
    A, b = thinned(loss)
    model = {"loss": loss, "fit_intercept": True, "sample_weight": np.arange(70) % 3}
    result = gpudca.solve(convert(A), b, gpudca.L1(0.1), method=method, tol=1e-6, **model)
    dense = gpudca.solve(A, b, gpudca.L1(0.1), tol=1e-9, **model)
    assert_solved(result, A, b, gpudca.L1(0.1), tol=1e-6, **model)
    np.testing.assert_allclose(host(result.x), dense.x, atol=1e-4)


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "lil", "dok", "bsr", "dia"])
@pytest.mark.parametrize("kind", ["array", "matrix"])
def test_every_scipy_format(form, kind):
    A, b = thinned()
    result = gpudca.solve(getattr(scipy.sparse, f"{form}_{kind}")(A), b, LOG, fit_intercept=True)
    assert_solved(result, A, b, LOG, fit_intercept=True)


@pytest.mark.parametrize("backend", ["numpy", "torch"])
def test_unsorted_duplicate_64_bit_indices_are_read_and_left_alone(backend):
    A, b = thinned()
    clean = scipy.sparse.csc_array(A)
    order = np.concatenate(
        [np.r_[a:z, a:z][::-1] for a, z in zip(clean.indptr, clean.indptr[1:], strict=False)]
    )
    parts = (
        clean.data[order] / 2,
        clean.indices[order].astype(np.int64),
        2 * clean.indptr.astype(np.int64),
    )
    messy = scipy.sparse.csc_array(tuple(part.copy() for part in parts), shape=A.shape)
    for dtype in ("float64", "float32"):
        assert_solved(
            gpudca.solve(messy, b, LOG, kernels="fused", backend=backend, dtype=dtype), A, b, LOG
        )
    for mine, theirs in zip(parts, (messy.data, messy.indices, messy.indptr), strict=True):
        np.testing.assert_array_equal(mine, theirs)


def test_sparse_data_are_never_densified():
    X = scipy.sparse.random_array((4000, 20000), density=1e-3, random_state=0, format="csr")
    y = X[:, :20].sum(axis=1) + 5
    model = gpudca.DCRegressor(alpha=0.003, standardize=True)
    tracemalloc.start()
    model.fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6  # dense, it would take 640 MB
    assert model.score(X, y) > 0.9


@each_method
@pytest.mark.parametrize("order", ["F", "C"])
@pytest.mark.parametrize("kernels", ["fused", "portable"])
def test_large_dense_data_are_centred_without_a_copy(method, order, kernels, monkeypatch):
    monkeypatch.setattr(centring, "_CENTRE_IN_COPY", 0)
    A, b = small_problem(800, 200)
    A = np.asarray(np.c_[A + 3, np.full(800, 0.1)], order=order)
    p = gpudca.MCP(0.2, weights=np.r_[np.ones(200), 0])
    result = gpudca.solve(A, b, p, method=method, kernels=kernels, fit_intercept=True)
    assert_solved(result, A, b, p, rounding=1e-8, fit_intercept=True)
    assert result.x[-1] == 0


def complex_problem():
    rng = np.random.default_rng(0)
    A = (rng.standard_normal((40, 30)) + 1j * rng.standard_normal((40, 30))) / 9
    return A, A[:, :3] @ np.array([2j, 1 - 1j, -3]) + 0.3 - 0.2j


@each_method
@pytest.mark.parametrize("name", NAMES)
def test_complex_least_squares(method, name):
    (A, b), p = complex_problem(), make_penalty(name, 0.05)
    result = gpudca.solve(A, b, p, method=method, fit_intercept=True)
    assert_solved(result, A, b, p, fit_intercept=True)


def test_complex_data_in_every_form(put):
    A, b = complex_problem()
    assert_solved(gpudca.solve(put(A), put(b), LOG), A, b, LOG)
    for convert in (scipy.sparse.csr_array, aslinearoperator):
        for matrix in (A, A.real):
            result = gpudca.solve(convert(matrix), b, LOG, fit_intercept=True)
            assert_solved(result, matrix, b, LOG, fit_intercept=True)


def test_combinations_that_cannot_work():
    (A, b), (C, d) = small_problem(), complex_problem()
    for data, p, keywords, words in [
        ((C, d), LOG, {"loss": "huber"}, "Complex data need loss='squared'"),
        ((C, d), LOG, {"kernels": "fused"}, "complex.*kernels='auto'"),
        ((aslinearoperator(A), b), LOG, {"backend": "torch"}, "cannot be moved"),
        ((LinearOperator(A.shape, A.__matmul__), b), LOG, {}, "rmatvec"),
        ((LinearOperator(A.shape, A.__matmul__, (2 * A.T).__matmul__), b), LOG, {}, "adjoint"),
        ((A, b), LOG, {"loss": "logistic"}, r"labels 0 and 1.*b\[0\]"),
        ((A, b), LOG, {"loss": "poisson"}, "negative.*counts"),
    ]:
        with pytest.raises((ValueError, TypeError), match=words):
            gpudca.solve(*data, p, **keywords)
