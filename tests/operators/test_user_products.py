"""A user's own operator, loss and penalty: real unknowns, wrong adjoints and autograd."""

import dataclasses

import numpy as np
import pylops
import pytest
import torch
from reference import NAMES, make_penalty, measure, small_problem
from scipy.sparse.linalg import LinearOperator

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
        (lambda x: (M @ x).real, M.conj().T.dot, float),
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
