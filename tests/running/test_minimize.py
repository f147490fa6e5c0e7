"""Any smooth function, against `solve` on the same problem and against scikit-learn."""

import numpy as np
import pytest
from optional import optional
from reference import METHODS, NAMES, host, loss_and_slope, make_penalty, measure, small_problem
from sklearn.covariance import graphical_lasso

import gpudca

torch = optional("torch")
A, B = small_problem(loss="logistic")
ZERO, L1 = np.zeros(25), gpudca.L1(0.1)


def logistic(x, constant=0.0):
    terms, slopes = loss_and_slope("logistic", A.astype(x.dtype) @ x.ravel(), B.astype(x.dtype))
    return terms.sum(dtype=x.dtype) + x.dtype.type(constant), (A.T @ slopes).reshape(x.shape)


def stationarity(p, x, **model):
    return measure(A, B, p, np.ravel(host(x)), loss="logistic", **model)[1]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", NAMES)
def test_every_method_and_penalty(name, method):
    p = make_penalty(name, 0.1)
    found = gpudca.minimize(logistic, ZERO, p, jac=True, method=method, ridge=0.05)
    expected = measure(A, B, p, found.x, loss="logistic", ridge=0.05)
    assert (found.converged, found.intercept, found.route) == (True, 0, "all-columns")
    assert (found.objective, found.stationarity) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64"])
@pytest.mark.parametrize("method", ["auto", "pdcae"])
def test_every_library(method, dtype, put):
    target = (np.arange(-3, 3) * (1 + 1j * ("complex" in dtype))).reshape(2, 3)
    target = (target if "complex" in dtype else target.real).astype(dtype)
    on_device, x0 = put(target), put(0 * target)

    def fun(x):
        return float((abs(host(x) - target) ** 2).sum()), 2 * (x - on_device)

    found = gpudca.minimize(fun, x0, gpudca.L1(1), jac=True, method=method, tol=1e-5)
    assert (type(found.x), found.x.dtype, found.converged) == (type(x0), x0.dtype, True)
    shrunk = target * np.maximum(1 - 0.5 / np.maximum(abs(target), 0.1), 0)
    np.testing.assert_allclose(host(found.x), shrunk, atol=1e-4)


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_autograd_gives_the_gradient(dtype):
    matrix, b = (torch.tensor(v).to(getattr(torch, dtype)) for v in small_problem())
    b = b * (1 + 1j) if b.is_complex() else b
    x0 = torch.zeros(25, dtype=b.dtype, requires_grad=True)
    with torch.no_grad():
        found = gpudca.minimize(lambda x: (matrix @ x - b).abs().square().sum() / 2, x0, L1)
    assert (found.x.requires_grad, x0.grad, x0.any()) == (False, None, False)
    assert measure(matrix, b, L1, found.x)[1] < 1.1e-3


def test_it_counts_the_calls_and_keeps_the_shape_everywhere():
    calls, seen = [], []
    weights = np.arange(25.0).reshape(5, 5) / 10 + 0.5

    def fun(x):
        calls.append(x.shape)
        value = logistic(x)[0]
        x[:] = np.nan  # it is a copy
        return value

    p, more = gpudca.L1(0.1, weights=weights), {"history": True, "callback": seen.append}
    found = gpudca.minimize(fun, ZERO.reshape(5, 5), p, jac=lambda x: logistic(x)[1], **more)
    assert {*calls, found.x.shape, seen[0].x.shape} == {(5, 5)}
    assert found.n_products == len(calls) < 2 * found.n_iter
    assert len(found.history.objective) == len(seen) + 1 == found.n_iter + 1
    assert stationarity(p, found.x) <= 1e-3


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("constant", [1e4, -1e7])
def test_a_large_constant_does_no_harm_in_float32(constant, method):
    x0 = ZERO.astype("float32")
    found = gpudca.minimize(lambda x: logistic(x, constant), x0, L1, jac=True, method=method)
    assert (found.converged, found.x.dtype) == (True, "float32")
    assert stationarity(L1, found.x) < 1.1e-3


@pytest.mark.parametrize("method", ["auto", "pdcae"])
def test_the_graphical_lasso(method):
    S = np.corrcoef(small_problem(60, 12, correlation=0.8)[0].T)

    def fun(X):
        if (eigenvalues := np.linalg.eigvalsh(X))[0] <= 0:
            return np.inf
        inverse = np.linalg.inv(X)
        return np.vdot(S, X) - np.log(eigenvalues).sum(), S - (inverse + inverse.T) / 2

    p = gpudca.L1(0.1, weights=1 - np.eye(12))
    found = gpudca.minimize(fun, 50 * np.eye(12), p, jac=True, method=method, tol=1e-7)
    expected = graphical_lasso(S, 0.1, tol=1e-9, enet_tol=1e-12)[1]
    np.testing.assert_allclose(found.x, expected, atol=1e-5)


@pytest.mark.parametrize("method", ["auto", "pdcae"])
def test_nan_is_outside_the_domain(method):
    def fun(x):
        return (100 * x - np.log(x)).sum(), 100 - 1 / x

    found = gpudca.minimize(fun, [5.0, 1e-4], gpudca.L1(1), jac=True, method=method, tol=1e-6)
    np.testing.assert_allclose(found.x, 1 / 101, rtol=1e-6)


def test_a_nonconvex_function():
    from scipy.optimize import rosen, rosen_der

    found = gpudca.minimize(rosen, [-1.2, 1], gpudca.L1(0), jac=rosen_der, tol=1e-7)
    np.testing.assert_allclose(found.x, 1, atol=1e-5)


def test_bounds_and_an_elastic_net_are_those_of_solve():
    model = {"l1_ratio": 0.5, "tol": 1e-8}
    expected = gpudca.solve(A, B, L1, loss="logistic", bounds=(-0.5, 1), **model).x
    bounds = (np.full((5, 5), -0.5), 1)
    found = gpudca.minimize(logistic, np.full((5, 5), 3), L1, jac=True, bounds=bounds, **model)
    np.testing.assert_allclose(found.x.ravel(), expected, atol=1e-6)


WRONG = {
    "sign": lambda x, g: -g,
    "factor": lambda x, g: 2 * g,
    "a term too many": lambda x, g: g + 0.1 * x,
    "an entry left out": lambda x, g: g * (np.arange(25) != abs(logistic(ZERO)[1]).argmax()),
}


@pytest.mark.parametrize("method", ["auto", "pdcae"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("fault", WRONG)
def test_a_wrong_gradient_is_an_error(fault, dtype, method):
    def fun(x):
        value, gradient = logistic(x)
        return value, WRONG[fault](x, gradient)

    with pytest.raises(ValueError, match="gradient does not belong"):
        gpudca.minimize(fun, ZERO.astype(dtype), L1, jac=True, method=method, max_iter=300)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"jac": None}, "needs a gradient"),
        ({"fun": lambda x: 1.0}, r"must return \(value, gradient\)"),
        ({"fun": lambda x: (x, x)}, "one number"),
        ({"fun": lambda x: (1.0, x[:, None])}, "shape of x0"),
        ({"fun": lambda x: (np.inf, x)}, "inside the domain"),
        ({"fun": lambda x: (1.0, x + np.nan)}, "inside the domain"),
        ({"x0": [np.nan]}, "x0 must be finite"),
        ({"x0": []}, "at least one entry"),
        ({"penalty": gpudca.L1(1, weights=np.ones((5, 5)))}, "shape of x0"),
        ({"fit_intercept": True}, "takes no fit_intercept"),
        ({"kernels": "fused"}, "no fused kernels"),
        ({"lipschitz": 0}, "lipschitz must"),
        ({"fun": lambda x: x.detach().sum(), "jac": None, "backend": "torch"}, "no path"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gpudca.minimize(**{"fun": logistic, "x0": ZERO, "penalty": L1, "jac": True} | changes)


def test_a_limit_gives_its_status():
    with pytest.warns(gpudca.ConvergenceWarning, match="max_iter=3"):
        found = gpudca.minimize(logistic, ZERO, L1, jac=True, max_iter=3)
    assert (found.status, found.n_iter) == ("max_iter", 3)


@pytest.mark.parametrize("lam", [0, 0.1])
@pytest.mark.parametrize("start", [20.0, 50.0])
def test_a_steep_start_neither_loosens_the_check_nor_slows_the_steps(start, lam):
    def fun(x):
        return np.cosh(x - 1).sum(), np.sinh(x - 1)

    found = gpudca.minimize(fun, np.full(3, start), gpudca.L1(lam), jac=True, max_iter=300)
    np.testing.assert_allclose(found.x, 1 - np.arcsinh(lam), atol=1e-3)


def test_a_start_at_the_answer_has_converged():
    def fun(x):
        return ((A @ x - B) ** 2).sum() / 2, A.T @ (A @ x - B)

    found = gpudca.minimize(fun, np.linalg.lstsq(A, B)[0], gpudca.L1(0), jac=True)
    assert (found.converged, found.n_iter) == (True, 0)


@pytest.mark.parametrize("slope", [0, 1])
def test_a_term_that_is_constant_on_the_constraints_changes_nothing(slope):
    class Simplex(gpudca.Penalty):
        def value(self, x):
            return 0.0 if x.min() >= 0 and abs(x.sum() - 1) < 1e-6 else np.inf

        def prox(self, v, step):
            shifts = (np.cumsum(np.sort(v)[::-1]) - 1) / np.arange(1, len(v) + 1)
            return np.maximum(v - shifts.max(), 0)

    variances = 1e-4 * np.arange(1, 6)

    def fun(x):
        return variances @ x**2 + slope * x.sum(), 2 * variances * x + slope

    found = gpudca.minimize(fun, np.full(5, 0.2), Simplex(), jac=True)
    np.testing.assert_allclose(found.x, 1 / variances / (1 / variances).sum(), atol=1e-4)


def test_a_wrong_sign_is_refused_before_any_step():
    calls = []
    with pytest.raises(ValueError, match="gradient does not belong"):
        gpudca.minimize(lambda x: calls.append(x) or (x @ x, -2 * x), np.ones(3), L1, jac=True)
    assert len(calls) < 10
