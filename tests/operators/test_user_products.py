"""A user's own operator, loss and penalty: real unknowns, wrong adjoints and autograd."""

import dataclasses

import numpy as np
import pylops
import pytest
import scipy.sparse
import torch
from reference import NAMES, make_penalty, measure, small_problem
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import gpudca

RNG = np.random.default_rng(0)
M = (RNG.standard_normal((30, 64)) + 1j * RNG.standard_normal((30, 64))) / 8
TRUTH = np.bincount([3, 20, 41, 50], [1, 2, 1.5, 1], 64)
B = M @ TRUTH + 0.01 * RNG.standard_normal(30)
REAL_UNKNOWNS = {
    "toreal": pylops.MatrixMult(M, dtype=complex).toreal(forw=False, adj=True),
    "real dtype": LinearOperator(M.shape, M.dot, M.conj().T.dot, dtype=float),
    "real adjoint": LinearOperator(M.shape, M.dot, lambda r: (M.conj().T @ r).real, dtype=complex),
}


def stacked(v):
    return np.concatenate([v.real, v.imag])


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("kind", REAL_UNKNOWNS)
def test_real_unknowns_are_the_stacked_real_problem(kind, name):
    p, weights = make_penalty(name, 0.02, positive=name == "mcp"), 1.0 + np.arange(30) % 3
    result = gpudca.solve(REAL_UNKNOWNS[kind], B, p, sample_weight=weights)
    found = measure(stacked(M), stacked(B), p, result.x, sample_weight=np.tile(weights, 2))
    assert result.x.dtype == np.float64
    assert found == pytest.approx((result.objective, result.stationarity))
    np.testing.assert_allclose(result.x, TRUTH, atol=0.1)


def test_their_intercept_is_complex():
    p = gpudca.L1(0.02)
    result = gpudca.solve(REAL_UNKNOWNS["toreal"], B + 3 - 2j, p, fit_intercept=True, tol=1e-9)
    expected = gpudca.solve(stacked(M - M.mean(axis=0)), stacked(B - B.mean()), p).x
    np.testing.assert_allclose(result.x, expected, atol=1e-7)
    assert result.intercept == pytest.approx((B + 3 - 2j - M @ expected).mean())


def test_a_real_fourier_transform():
    A = pylops.Restriction(33, np.arange(1, 33, 2), dtype=complex) @ pylops.signalprocessing.FFT(
        64, real=True
    )
    dense, b = np.transpose([A @ unit for unit in np.eye(64)]), A @ TRUTH
    result = gpudca.solve(A, b, gpudca.L1(0.01))
    assert measure(stacked(dense), stacked(b), gpudca.L1(0.01), result.x)[1] <= 1e-3


@pytest.mark.parametrize(
    ("forward", "adjoint", "dtype"),
    [
        (M.dot, M.T.dot, complex),
        (M.dot, lambda r: (M.T @ r).real, float),
        (lambda x: (M @ x).real, M.T.dot, float),
    ],
)
def test_a_wrong_adjoint_is_refused(forward, adjoint, dtype):
    with pytest.raises(ValueError, match="adjoint"):
        gpudca.solve(LinearOperator(M.shape, forward, adjoint, dtype=dtype), B, gpudca.L1(0.02))


A, b = small_problem()
SEEN = []


def derivative_of(function, at):
    SEEN.append(at.grad_fn)
    at.requires_grad_()
    return torch.autograd.grad(function(at).sum(), at, create_graph=True)[0]


class Layer:
    shape, dtype, weight = A.shape, torch.float64, torch.nn.Parameter(torch.tensor(A))

    def matvec(self, x):
        SEEN.append(x.grad_fn)
        return self.weight @ x

    def rmatvec(self, r):
        return derivative_of(lambda x: self.weight @ x * r, torch.zeros(25, dtype=r.dtype))


class Squares(gpudca.Loss):
    def value(self, z, b):
        return 0.5 * (z - b) ** 2

    def derivative(self, z, b):
        return derivative_of(lambda z: self.value(z, b), z)


@dataclasses.dataclass(frozen=True)
class Log(gpudca.SeparablePenalty):
    def term(self, u, lam, xp):
        return lam * torch.log1p(u / 0.5)

    def slope(self, u, lam, xp):
        return derivative_of(lambda u: self.term(u, lam, xp), u)


class ThreeMethodLog:
    threshold = 0.1

    def value(self, x):
        return 0.05 * torch.log1p(x.abs() / 0.5).sum()

    def convex_prox(self, v, step):
        return torch.nn.functional.softshrink(v, 0.1 * step)

    def concave_subgradient(self, x):
        return derivative_of(lambda x: 0.1 * x.abs().sum() - self.value(x), x)


@pytest.mark.parametrize(
    "changes",
    [{"A": Layer()}, {"loss": Squares()}, {"penalty": Log(0.05)}, {"penalty": ThreeMethodLog()}],
)
def test_autograd_inside_grows_no_graph(changes):
    SEEN.clear()
    given = {"A": torch.tensor(A), "b": torch.tensor(b), "penalty": gpudca.LogSum(0.05)}
    result = gpudca.solve(**given | changes, kernels="portable")
    assert measure(A, b, gpudca.LogSum(0.05), result.x)[1] <= 1.1e-3
    assert not result.x.requires_grad
    assert set(SEEN) == {None}


def test_b_may_have_the_shape_of_the_operators_own_output():
    rng = np.random.default_rng(0)
    matrix, image = rng.standard_normal((12, 8)), rng.standard_normal((3, 4))
    expected = gpudca.solve(matrix, image.ravel(), gpudca.L1(1), tol=1e-9).x

    class Camera:
        shape = matrix.shape

        def matvec(self, x):
            return (matrix @ x).reshape(3, 4)

        def rmatvec(self, r):
            return r @ matrix

    declared = pylops.MatrixMult(matrix)
    declared.dimsd = (3, 4)
    for A in (Camera(), declared):
        found = gpudca.solve(A, np.asfortranarray(image), gpudca.L1(1), tol=1e-9).x
        np.testing.assert_allclose(found, expected, atol=1e-7)
        with pytest.raises(ValueError, match=r"got shape \(4, 3\)"):
            gpudca.solve(A, image.T, gpudca.L1(1))
    with pytest.raises(ValueError, match=r"got shape \(3, 4\)"):
        gpudca.solve(matrix, image, gpudca.L1(1))


def lasso_violation(x, gradient, lam):
    phases = x / np.where(x != 0, abs(x), 1)
    return np.where(x != 0, abs(gradient + lam * phases), abs(gradient) - lam).max() / lam


OTHER = 0.5 * M[::-1]
OVER_THE_REALS = {
    "real part": (lambda x: (M @ x).real, lambda r: M.conj().T @ r.real, complex),
    "declared real": (lambda x: (M @ x).real, M.conj().T.dot, float),
    "conjugate": (
        lambda x: M @ x + OTHER @ x.conj(),
        lambda r: M.conj().T @ r + OTHER.T @ r.conj(),
        complex,
    ),
}


@pytest.mark.parametrize("kind", OVER_THE_REALS)
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_complex_unknowns_under_an_operator_that_is_linear_over_the_reals(kind, fit_intercept):
    forward, adjoint, dtype = OVER_THE_REALS[kind]
    target, weights = forward(np.exp(0.7j) * TRUTH) + 3 * fit_intercept, 1.0 + np.arange(30) % 3
    operator = LinearOperator(M.shape, forward, adjoint, dtype=dtype)
    model = {"fit_intercept": fit_intercept, "sample_weight": weights}
    many = gpudca.solve_many(operator, np.c_[target, target], gpudca.L1(0.02), **model)
    for result in gpudca.solve(operator, target, gpudca.L1(0.02), **model), many.results[1]:
        residual = weights * (forward(result.x) + result.intercept - target)
        assert lasso_violation(result.x, adjoint(residual), 0.02) < 1.01e-3
        assert not fit_intercept or abs(residual.sum()) < 1e-9
        assert np.isrealobj(result.intercept) or kind == "conjugate"


def test_real_samples_of_an_inverse_real_fft():
    fft = pylops.signalprocessing.FFT(128, real=True, dtype="float64")
    operator = pylops.Restriction(128, RNG.permutation(128)[:60]) @ fft.H
    target = (operator @ np.r_[1j * TRUTH, 0]).real
    x = gpudca.solve(operator, target, gpudca.L1(0.01)).x
    assert lasso_violation(x, operator.H @ ((operator @ x).real - target), 0.01) < 1.01e-3


def test_a_complex_pylops_operator_at_its_default_dtype_is_warned_of():
    operator = pylops.MatrixMult(M.real) @ pylops.Diagonal(np.exp(1j * np.arange(64)))
    with pytest.warns(UserWarning, match="x is taken as real.*complex128"):
        gpudca.solve(operator, B, gpudca.L1(0.02))


@pytest.mark.parametrize(("dtype", "error"), [("float64", 1e-7), ("float32", 1e-2)])
def test_an_adjoint_that_is_wrong_in_one_place_is_warned_of(dtype, error):
    factors = np.ones(3000, dtype)
    gpudca.solve(pylops.Diagonal(factors, dtype=dtype), factors, gpudca.L1(0.5))
    factors[0] += 3 * error
    operator = LinearOperator((3000, 3000), np.copy, lambda r: factors * r, dtype=dtype)
    with pytest.warns(UserWarning, match="differs from the adjoint"):
        gpudca.solve(operator, np.ones(3000, dtype), gpudca.L1(0.5), tol=0.1)


class OnTensors:
    def __init__(self, matrix):
        self.matrix, self.shape, self.dtype = matrix, tuple(matrix.shape), matrix.dtype

    def matvec(self, x):
        return self.matrix.mv(x)

    def rmatvec(self, r):
        return self.matrix.mH.mv(r)


@pytest.mark.parametrize("more", [{}, {"method": "pdcae"}, {"dtype": "float64"}], ids=str)
def test_a_float32_operator_on_tensors(more):
    operator, target = OnTensors(torch.tensor(A).float()), torch.tensor(b + 2).float()
    result = gpudca.solve(operator, target, p := gpudca.L1(0.05), fit_intercept=True, **more)
    assert measure(A, b + 2, p, result.x, result.intercept, fit_intercept=True)[1] < 2e-3
    assert gpudca.squared_spectral_norm(operator) == pytest.approx(np.linalg.norm(A, 2) ** 2, 1e-3)


@pytest.mark.parametrize(
    "form",
    [np.asarray, scipy.sparse.csr_array, aslinearoperator, lambda M: OnTensors(torch.tensor(M))],
)
@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("bounds", [None, (-0.5, 1.2)])
def test_limits_on_x_under_a_complex_matrix_mean_a_real_x(form, fit_intercept, bounds):
    p, operator = gpudca.L1(0.02, positive=bounds is None), form(M)
    target = torch.tensor(B) if isinstance(operator, OnTensors) else B
    result = gpudca.solve(operator, target, p, bounds=bounds, fit_intercept=fit_intercept, tol=1e-8)
    own, shift = (M - fit_intercept * M.mean(axis=0)), fit_intercept * B.mean()
    expected = gpudca.solve(stacked(own), stacked(B - shift), p, bounds=bounds, tol=1e-8).x
    np.testing.assert_allclose(result.x, expected, atol=1e-6, strict=False)
    assert result.intercept == pytest.approx(fit_intercept * (B - M @ expected).mean(), abs=1e-6)


def test_the_start_the_weights_and_the_bounds_may_have_the_shape_of_the_image():
    blur = pylops.signalprocessing.Convolve2D((6, 5), RNG.random((3, 3)), offset=(1, 1))
    image, weights = RNG.standard_normal((6, 5)), np.asfortranarray(RNG.uniform(1, 2, (6, 5)))

    def solve(operator, shape):
        v, w = image.reshape(shape), weights.reshape(shape)
        return gpudca.solve(operator, v, gpudca.L1(0.2, weights=w), x0=v, bounds=(-0.1, w / 9)).x

    np.testing.assert_allclose(solve(blur, (6, 5)), solve(blur, -1))
    with pytest.raises(ValueError, match=r"own shape \(6, 5\); got shape \(5, 6\)"):
        gpudca.solve(blur, image, gpudca.L1(0.2, weights=weights.T))


@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
def test_rows_that_a_mask_has_zeroed_do_not_count_in_the_criteria(form):
    padded = form(np.r_[M, 0 * M, 0 * M]), np.r_[B, 0 * B, 0 * B]
    found, expected = (
        gpudca.solve_path(*own, gpudca.L1(1), n_lams=5, tol=1e-8) for own in (padded, (M, B))
    )
    np.testing.assert_allclose(found.criterion("ebicc"), expected.criterion("ebicc"), rtol=1e-5)
