"""Every route on shared problems, and what `Result.route` says."""

import pathlib
import re

import numpy as np
import pytest
from reference import assert_solved, small_problem

import gpudca
from gpudca._running.driving import screening
from gpudca._running.driving.routes import ROUTES

NAMES = [route.name for route in ROUTES]
#: Each has one minimiser, as MCP's concavity is less than the ridge.
PENALTIES = {"l1": (gpudca.L1(1.0), 0.0), "mcp": (gpudca.MCP(1.0, gamma=4), 0.5)}


@pytest.fixture(autouse=True)
def few_spare_columns(monkeypatch):
    """Screening would take all columns of so small a matrix, and hand the problem on."""
    monkeypatch.setattr(screening, "_SPARE", 20)


def solve_by(route, A, b, penalty, **keywords):
    if route == "lockstep":
        return gpudca.solve_many(
            A, np.c_[b, b], penalty, **{"kernels": "fused"} | keywords
        ).results[1]
    return gpudca.solve(A, b, penalty, **keywords)


@pytest.mark.parametrize("route", NAMES)
@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("name", PENALTIES)
def test_every_route_finds_the_same_minimiser(route, loss, name, force_route):
    (A, b), (penalty, ridge) = small_problem(80, 400, loss), PENALTIES[name]
    A = 4 * A / np.linalg.norm(A, axis=0)
    largest = abs(A.T @ (b - b.mean())).max()
    penalty = type(penalty)(**penalty._parameters() | {"lam": 0.4 * largest})
    model = {"loss": loss, "ridge": ridge, "fit_intercept": True}
    expected = gpudca.solve(A, b, penalty, method="gist", tol=1e-7, **model)
    force_route(route)
    result = solve_by(route, A, b, penalty, tol=1e-7, **model)
    assert (result.route, np.count_nonzero(result.x) > 1) == (route, True)
    assert_solved(result, A, b, penalty, tol=1e-7, **model)
    np.testing.assert_allclose(result.x, expected.x, atol=1e-5)


@pytest.mark.parametrize("route", NAMES)
def test_on_a_gpu_the_route_says_if_the_host_did_the_iterations(route, backend, force_route):
    A, b, _ = gpudca.make_sparse_recovery(40, 200, 4)
    force_route(route)
    # The fused kernels' iterations are so cheap that no Newton round pays here.
    kernels = "portable" if route == "working-set-newton" else "fused"
    result = solve_by(route, A, b, gpudca.L1(0.1), device="cuda", backend=backend, kernels=kernels)
    on_host = route in ("screening", "newton", "working-set-newton")
    assert result.route == route + " (on the host)" * on_host
    assert_solved(result, A, b, gpudca.L1(0.1))


def test_the_routes_that_problems_take_by_themselves():
    A, b, _ = gpudca.make_sparse_recovery()
    small, penalty = (A[:50, :100], b[:50]), gpudca.LogSum(5e-4)
    assert gpudca.solve(*small, penalty).route == "newton"
    assert gpudca.solve(*small, penalty, method="gist").route == "all-columns"
    assert gpudca.solve(A, b, penalty).route == "working-set-pdcae"
    assert gpudca.solve(np.tile(A, 3), b, gpudca.L1(1.0)).route == "working-set-newton"
    assert (
        gpudca.solve((A > 0).repeat(3, axis=0), b.repeat(3), gpudca.L1(99.0)).route == "screening"
    )
    path = gpudca.solve_path(*small, penalty, n_lams=3)
    assert [result.route for result in path.results] == ["newton"] * 3


def test_the_manual_has_the_same_table():
    text = (pathlib.Path(__file__).parents[2] / "docs/development.md").read_text("utf-8")
    table = text.partition("## Routes")[2].partition("\n## ")[0]
    assert re.findall(r"^\| `([a-z-]+)` \|", table, re.MULTILINE) == NAMES
