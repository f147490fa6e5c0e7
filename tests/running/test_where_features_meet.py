"""Faults that showed only where two features were used together."""

import types

import numpy as np
import pytest
from optional import optional
from reference import small_problem

import gpudca

torch = optional("torch")
A, B = small_problem()
L1 = gpudca.L1(0.1)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
@pytest.mark.parametrize("name", ["lam", "ridge", "offset", "sample_weight", "bounds"])
def test_forward_mode_refuses_what_has_no_derivative(name):
    def layer(t):
        rows = t * torch.ones(len(B), dtype=t.dtype)
        more = {"lam": {}, "ridge": {name: t}, "bounds": {name: (-t, t)}}.get(name, {name: rows})
        penalty = gpudca.L1(t) if name == "lam" else L1
        return gpudca.autograd.solve(torch.tensor(A), torch.tensor(B), penalty, **more)

    t = torch.tensor(0.5, dtype=torch.float64)
    with pytest.raises(ValueError, match=f"no gradient in {name}"):
        torch.func.jvp(layer, (t,), (t,))


@pytest.mark.parametrize("bounds", [(None, None), (-np.inf, np.inf)])
def test_bounds_that_limit_nothing_leave_x_complex(bounds):
    expected = gpudca.solve(A, 1j * B, L1).x
    np.testing.assert_array_equal(gpudca.solve(A, 1j * B, L1, bounds=bounds).x, expected)


@pytest.mark.parametrize("fill", [1e20, np.nan])
def test_cox_ignores_the_times_of_a_weightless_row(fill):
    b, weights = np.c_[np.exp(-B), np.ones(40)], np.r_[0, np.ones(39)]
    b[0] = fill
    found = gpudca.solve(A, b, L1, loss="cox", sample_weight=weights, tol=1e-8)
    expected = gpudca.solve(A[1:], b[1:], L1, loss="cox", tol=1e-8)
    np.testing.assert_allclose(found.x, expected.x, atol=1e-6)


@pytest.mark.parametrize("error", [0, 0.1])
def test_exact_recovery_in_float32_from_a_good_start(error):
    A, b, truth = gpudca.make_sparse_recovery(60, 120, 5, noise=0)
    found = gpudca.recover(A.astype("float32"), b.astype("float32"), L1, x0=truth + error)
    assert found.converged
    np.testing.assert_allclose(found.x, truth, atol=1e-2)


def test_a_float32_torch_operator_need_not_declare_its_dtype():
    M, b = torch.tensor(A).float(), torch.tensor(B).float()
    operator = types.SimpleNamespace(shape=M.shape, matvec=M.mv, rmatvec=M.T.mv)
    np.testing.assert_allclose(gpudca.solve(operator, b, L1).x, gpudca.solve(A, B, L1).x, atol=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_a_path_of_one_strength_is_as_low_as_a_solve(seed):
    (A, b), p = small_problem(30, 80, seed=seed, correlation=0.97), gpudca.MCP(0.05)
    (found,) = gpudca.solve_path(A, b, p, lams=[p.lam]).results
    assert found.objective <= 1.001 * gpudca.solve(A, b, p).objective


def test_the_warning_of_a_batch_counts_all_iterations():
    with pytest.warns(gpudca.ConvergenceWarning, match="max_iter=1 after 1 iter"):
        gpudca.solve_many(A, np.c_[B, 2 * B], gpudca.L1(1e-4), max_iter=1)
