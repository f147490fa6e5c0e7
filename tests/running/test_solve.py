"""The contract of `solve`, on every method and library."""

import dataclasses
import pickle
import subprocess
import sys
import time

import numpy as np
import pytest
from optional import optional
from reference import METHODS, NAMES, assert_solved, host, make_penalty, measure, small_problem
from scipy.optimize import lsq_linear

import gpudca
from gpudca._arrays import gpus

strict, torch = optional("array_api_strict"), optional("torch")

each_method = pytest.mark.parametrize("method", METHODS)
A, b = small_problem()
MCP = gpudca.MCP(0.1)


@each_method
@pytest.mark.parametrize("name", NAMES)
def test_every_method_solves_every_penalty(method, name, put):
    weights = np.r_[0, np.linspace(0.5, 2, 24)] if NAMES.index(name) % 2 else None
    p = make_penalty(name, 0.1, weights=weights, positive=name in ("log", "scad"))
    data = put(A)
    result = gpudca.solve(data, put(b), p, method=method)
    assert_solved(result, A, b, p)
    assert (type(result.x), result.x.device, result.method) == (type(data), data.device, method)


@each_method
def test_single_precision(method, put):
    single = A.astype(np.float32), b.astype(np.float32)
    result = gpudca.solve(*map(put, single), MCP, method=method)
    assert host(result.x).dtype == np.float32
    assert_solved(result, *single, MCP, rounding=1e-4)
    lowered = gpudca.solve(put(A), put(b), MCP, method=method, dtype="float32")
    assert host(lowered.x).dtype == np.float32
    assert_solved(lowered, A, b, MCP)  # measured on the caller's float64 data


@each_method
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_device_without_float64(method, loss):
    data, device = small_problem(80, 10, loss), strict.Device("no_float64")
    X, y = (strict.asarray(v.astype(np.float32), device=device) for v in data)
    p = gpudca.LogSum(0.1, weights=np.linspace(1, 2, 10))
    result = gpudca.solve(X, y, p, method=method, loss=loss, fit_intercept=True)
    assert result.x.device == device
    assert_solved(result, *data, p, rounding=1e-4, loss=loss, fit_intercept=True)


def test_backend_is_where_the_work_is_done_and_x_comes_home():
    result = gpudca.solve(A, b, MCP, backend="torch")
    assert (result.backend, type(result.x)) == ("torch", np.ndarray)
    result = gpudca.solve(torch.tensor(A), b, MCP, backend="numpy", device="cpu")
    assert (result.backend, type(result.x)) == ("numpy", torch.Tensor)


@pytest.mark.skipif(any(gpus.find(name).names for name in gpus.INSTALL), reason="a GPU is present")
def test_no_gpu_is_an_error_that_says_what_is_missing():
    for keywords in ({"device": "cuda"}, {"device": "cuda:1"}, {"backend": "cupy"}):
        with pytest.raises(gpudca.DeviceError, match=r"(?i)cupy.*(driver|install).*doctor"):
            gpudca.solve(A, b, MCP, **keywords)
    with pytest.raises(gpudca.DeviceError, match="cannot run"):
        gpudca.solve(A, b, MCP, device="cuda", backend="numpy")
    assert gpudca.solve(A, b, MCP, device="auto").device == "cpu"


@each_method
def test_limits_give_their_status_and_a_warning(method):
    def slow(state):
        time.sleep(0.03)

    for keywords, status, words in [
        ({"max_iter": 2}, "max_iter", "max_iter=2.*Raise"),
        ({"max_iter": 0}, "max_iter", "max_iter=0"),
        ({"max_time": 0.02, "callback": slow}, "max_time", "max_time"),
        ({"callback": lambda state: state.n_iter == 2}, "stopped", "callback"),
    ]:
        with pytest.warns(gpudca.ConvergenceWarning, match=words) as caught:
            result = gpudca.solve(A, b, gpudca.MCP(1e-3), method=method, **keywords)
        assert (result.status, result.converged, caught[0].filename) == (status, False, __file__)
        assert result.n_iter <= 2
        expected = measure(A, b, gpudca.MCP(1e-3), result.x)
        assert (result.objective, result.stationarity) == pytest.approx(expected)


@each_method
def test_history_and_callback_see_the_true_iterates(method):
    seen = []

    def spoil(state):
        seen.append((state.objective, state.stationarity, *measure(A, b, MCP, state.x)))
        state.x[:] = np.nan

    result = gpudca.solve(A, b, MCP, method=method, history=True, callback=spoil)
    seen, history = np.array(seen), result.history
    np.testing.assert_allclose(seen[:, :2], seen[:, 2:], atol=1e-10)
    np.testing.assert_allclose(history.objective, np.r_[b @ b / 2, seen[:, 0]])
    assert len(history.stationarity) == len(history.seconds) == result.n_iter + 1
    np.testing.assert_array_equal(result.x, gpudca.solve(A, b, MCP, method=method).x)


@each_method
def test_x0_is_honoured(method):
    """Twin columns give two minima; the solve must stay in the one that it is given."""
    twins, y = np.c_[A[:, 0], A[:, 0]], 5 * A[:, 0]
    for x0 in ([4.0, 0.0], [0.0, 4.0]):
        result = gpudca.solve(twins, y, gpudca.CappedL1(3.0), method=method, x0=np.add(x0, 0))
        np.testing.assert_allclose(result.x, np.multiply(x0, 1.25), atol=0.01)
    assert gpudca.solve(twins, y, gpudca.CappedL1(3.0), method=method, x0=result.x).n_iter == 0


def test_progress_goes_to_standard_error(capsys):
    gpudca.solve(A, b, MCP)
    assert capsys.readouterr() == ("", "")
    gpudca.solve(A, b, MCP, method="pdcae", progress=True)
    assert "iterations" in capsys.readouterr().err


def test_result_is_frozen_short_and_picklable():
    result = gpudca.solve(A, b, MCP, history=True)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.objective = 0
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    assert b"gpudca._" not in pickle.dumps(result)
    assert len(repr(result)) < 160


class Box:
    """A user's penalty: the constraint |x| ≤ 1, with no subclassing and no whole prox."""

    def value(self, x):
        return 0.0 if float(abs(x).max()) <= 1 else np.inf

    def convex_prox(self, v, step):
        return v.clip(-1, 1)

    def concave_subgradient(self, x):
        return 0 * x


@pytest.mark.parametrize("method", ["auto", "pdcae", "pdca"])
@pytest.mark.parametrize("convert", [np.array, lambda v: torch.tensor(v)])
def test_a_users_own_penalty(method, convert):
    result = gpudca.solve(convert(A), b, Box(), method=method, tol=1e-7)
    np.testing.assert_allclose(result.x, lsq_linear(A, b, (-1, 1), "bvls").x, atol=1e-6)
    assert result.kernels == "portable"


def test_a_subclass_of_a_built_in_keeps_its_own_formulas():
    class Doubled(gpudca.L1):
        def value(self, x):
            return 2 * super().value(x)

        def convex_prox(self, v, step):
            return super().convex_prox(v, 2 * step)

    expected = gpudca.solve(A, b, gpudca.L1(0.2), tol=1e-9).x
    np.testing.assert_allclose(gpudca.solve(A, b, Doubled(0.1), tol=1e-9).x, expected, atol=1e-7)


def test_what_a_users_penalty_cannot_do_is_refused():
    with pytest.raises(TypeError, match=r"gist.*prox.*pdcae"):
        gpudca.solve(A, b, Box(), method="gist")
    with pytest.raises(ValueError, match=r"fused.*Box"):
        gpudca.solve(A, b, Box(), kernels="fused")
    broken = type("Broken", (Box,), {"concave_subgradient": lambda self, x: x[:3]})
    with pytest.raises(TypeError, match="concave_subgradient must return"):
        gpudca.solve(A, b, broken())


def test_imports_are_light_and_small_problems_need_no_compiler():
    code = """
import sys, gpudca
heavy = {"torch", "cupy", "numba", "sklearn", "pandas", "matplotlib", "tqdm"}
assert not heavy & set(sys.modules)
A, b, _ = gpudca.make_sparse_recovery(50, 120, 5)
assert gpudca.solve(A, b, gpudca.MCP(0.05)).kernels == "portable"
assert not heavy & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
