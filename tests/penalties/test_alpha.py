"""ℓ1−αℓ2."""

import numpy as np
import pytest
from optional import optional
from reference import METHODS, assert_solved, small_problem, value

import gpudca

torch = optional("torch")


@pytest.mark.parametrize("alpha", [0, 0.3, 0.9])
@pytest.mark.parametrize("weights", [None, [0.5, 1.5]])
def test_no_point_of_a_grid_beats_the_prox(alpha, weights):
    p, rng = gpudca.L1MinusL2(1.0, alpha, weights=weights), np.random.default_rng(0)
    grid = np.stack(np.meshgrid(*[np.linspace(-3, 3, 301)] * 2), -1).reshape(-1, 2)
    for v in rng.uniform(-2, 2, (40, 2)):
        points = np.r_[[p.prox(v, 0.9)], grid]
        objectives = 0.5 * ((points - v) ** 2).sum(1) + 0.9 * value(p, points)
        assert objectives[0] <= objectives.min() + 1e-12


@pytest.mark.parametrize("kernels", ["portable", "fused"])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_solves_it(method, kernels):
    A, b = small_problem(30, 50)
    p = gpudca.L1MinusL2(0.05, alpha=0.6)
    assert_solved(gpudca.solve(np.asfortranarray(A), b, p, method=method, kernels=kernels), A, b, p)


@pytest.mark.gpu
@pytest.mark.parametrize("method", ["auto", "pdcae", "gist"])
def test_the_cuda_kernels_solve_it(method, backend, force_route):
    force_route("working-set-pdcae")
    (A, b), p = small_problem(30, 50), gpudca.L1MinusL2(0.05, alpha=0.6)
    found = gpudca.solve(A, b, p, method=method, kernels="fused", device="cuda", backend=backend)
    assert_solved(found, A, b, p)


def test_zero_is_left_as_soon_as_it_is_no_local_minimum():
    A, b = small_problem()
    first = abs(A.T @ b).max()
    lams = first * np.array([2.1, 1.9, 1.1])
    path = gpudca.solve_path(A, b, gpudca.L1MinusL2(1, 0.5), lams=lams)
    alone = [gpudca.solve(A, b, gpudca.L1MinusL2(lam, 0.5)) for lam in lams]
    for results in path.results, alone:
        assert [(r.converged, np.count_nonzero(r.x)) for r in results] == [(1, 0), (1, 1), (1, 1)]


def test_its_gradient_in_the_strength():
    A, b = map(torch.tensor, small_problem())
    lam = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    p = gpudca.L1MinusL2(1, 0.5)
    assert torch.autograd.gradcheck(lambda s: gpudca.autograd.solve(A, b, p, lam=s, tol=1e-12), lam)


@pytest.mark.parametrize("alpha", [-0.1, 1.5, np.nan])
def test_an_alpha_outside_its_range_is_refused(alpha):
    with pytest.raises(ValueError, match="alpha must"):
        gpudca.L1MinusL2(1, alpha)
