"""A user's own method, and what makes a comparison fair."""

import numpy as np
import pytest
from reference import METHODS, assert_solved, host, make_penalty, measure, small_problem
from scipy.sparse.linalg import LinearOperator

import gpudca

A, B = small_problem()
MCP = gpudca.MCP(0.05)


class ProximalDCA(gpudca.Method):
    def iterates(self, problem, x):
        step = 1 / problem.lipschitz
        while True:
            x -= step * (problem.gradient(x) - problem.concave_subgradient(x))  # in place
            x = problem.convex_prox(x, step)
            yield x


class Replay(gpudca.Method):
    def __init__(self, *points):
        self.points = points

    def iterates(self, problem, x):
        yield from self.points


def counted():
    calls = []
    forward, adjoint = (lambda v, M=M: calls.append(1) or M @ v for M in (A, A.T))
    return LinearOperator(A.shape, forward, adjoint, dtype=float), calls


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_it_runs_on_every_library(loss, put):
    A, b = small_problem(loss=loss)
    model = {"loss": loss, "fit_intercept": True, "ridge": 0.1}
    found = gpudca.solve(put(A), put(b), MCP, method=ProximalDCA(), **model)
    assert_solved(found, A, b, MCP, **model)
    assert found.method == "ProximalDCA"


@pytest.mark.parametrize("stop", ["stationarity", "step"])
def test_it_has_the_iterates_of_pdca(stop):
    given = {"lipschitz": 4.0, "history": True, "stop": stop}
    own, built_in = (gpudca.solve(A, B, MCP, method=m, **given) for m in (ProximalDCA(), "pdca"))
    np.testing.assert_allclose(own.history.objective, built_in.history.objective)


def test_it_runs_on_a_path_and_in_minimize():
    p = gpudca.L1(0.1)
    own, default = (gpudca.solve_path(A, B, p, n_lams=4, method=m) for m in (ProximalDCA(), "auto"))
    np.testing.assert_allclose(own.xs, default.xs, atol=1e-2)

    def fun(x):
        residual = A @ x.ravel() - B
        return residual @ residual / 2, (A.T @ residual).reshape(5, 5)

    found = gpudca.minimize(fun, np.zeros((5, 5)), p, jac=True, method=ProximalDCA())
    assert measure(A, B, p, found.x.ravel())[1] <= 1e-3


def test_the_problem_gives_the_right_numbers():
    seen, v = {}, np.linspace(-1, 1, 25)

    class Look(gpudca.Method):
        def iterates(self, problem, x):
            seen.update(f=problem.smooth(v), F=problem.objective(v), L=problem.lipschitz)
            np.testing.assert_array_equal(problem.prox(v, 2), MCP.prox(v, 2))
            return iter(())

    with pytest.warns(gpudca.ConvergenceWarning, match="stalled"):
        gpudca.solve(A, B, MCP, method=Look())
    assert seen["f"] == pytest.approx(((A @ v - B) ** 2).sum() / 2)
    assert seen["F"] == pytest.approx(measure(A, B, MCP, v)[0])
    assert 1 <= seen["L"] / np.linalg.norm(A, 2) ** 2 < 1.02


def test_a_point_is_checked_wherever_it_comes_from():
    answer = gpudca.solve(A, B, MCP).x
    assert gpudca.solve(A, B, MCP, method=Replay(answer)).converged
    for p, x in (gpudca.MCP(0.05, positive=True), answer), (MCP, np.nan * answer):
        with pytest.warns(gpudca.ConvergenceWarning):
            assert not gpudca.solve(A, B, p, method=Replay(x)).converged


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (Replay(np.zeros(3)), "must yield"),
        (Replay, "an instance"),
        (gpudca.Method(), "must define"),
    ],
)
def test_refusals(method, message):
    with pytest.raises(TypeError, match=message):
        gpudca.solve(A, B, MCP, method=method)


@pytest.mark.parametrize("method", [*METHODS, ProximalDCA()])
def test_every_product_with_an_operator_is_counted(method):
    for call in gpudca.solve, lambda *given, **more: gpudca.recover(*given, noise=1, **more):
        operator, calls = counted()
        assert call(operator, B, gpudca.L1(0.05), method=method).n_products == len(calls)
    operator, calls = counted()
    path = gpudca.solve_path(operator, B, gpudca.L1(1), n_lams=3, method=method)
    assert 0 <= len(calls) - sum(result.n_products for result in path.results) <= 1


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("kernels", ["portable", "fused"])
@pytest.mark.parametrize("method", ["pdca", ProximalDCA()])
def test_an_iteration_takes_two_products_and_the_checks_few(method, kernels, order):
    given = {"method": method, "kernels": kernels, "lipschitz": 4.0, "tol": 1e-8}
    found = gpudca.solve(np.array(A, order=order), B, MCP, **given)
    assert 0 <= found.n_products - 2 * found.n_iter <= 10 < found.n_iter


def test_the_default_method_reads_parts_of_an_array_and_has_no_count():
    assert gpudca.solve(A, B, MCP).n_products is None


@pytest.mark.parametrize("name", ["l1", "l1-l2", "scad"])
def test_stationarity_is_that_of_the_reference(name, put):
    p, x = make_penalty(name, 0.1), np.maximum(np.linspace(-1, 1, 25), 0)
    given = put(x)
    found = gpudca.stationarity(put(A), put(B), p, given, ridge=0.2)
    assert found == pytest.approx(measure(A, B, p, x, ridge=0.2)[1])
    np.testing.assert_array_equal(host(given), x)


def test_stationarity_is_that_of_a_result_and_infinite_outside_the_constraints():
    model = {"fit_intercept": True, "loss": "huber", "method": "pdcae"}
    found = gpudca.solve(A, B, MCP, **model)
    assert gpudca.stationarity(A, B, MCP, found.x, **model) == pytest.approx(found.stationarity)
    assert gpudca.stationarity(A, B, MCP, found.x, bounds=(-1, 1)) == np.inf
