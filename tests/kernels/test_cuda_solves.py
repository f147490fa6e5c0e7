"""Whole solves on a GPU: the fused kernels take the portable steps, and keep the contract."""

import numpy as np
import pytest
import scipy.sparse
from reference import LOSSES, METHODS, NAMES, assert_solved, host, make_penalty, small_problem

import gpudca
from gpudca._kernels.cuda.launcher import Launcher
from gpudca._running.setup import placement

pytestmark = pytest.mark.filterwarnings("ignore:The solve did not converge")
MCP = gpudca.MCP(0.1)


def assert_same_iterates(backend, A, b, p, atol=1e-10, count=12, **keywords):
    keywords |= {"tol": 0, "max_iter": count}
    fused = gpudca.solve(A, b, p, device="cuda", backend=backend, kernels="fused", **keywords)
    portable = gpudca.solve(A, b, p, kernels="portable", **keywords)
    assert (fused.kernels, fused.device) == ("fused", "cuda:0")
    np.testing.assert_allclose(fused.x, portable.x, atol=atol)
    return fused, portable


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("method", ["pdcae", "gist"])
def test_every_penalty(name, method, backend):
    (A, b), rng = small_problem(38, 301), np.random.default_rng(0)
    assert_same_iterates(backend, np.asfortranarray(A), b, make_penalty(name, 0.05), method=method)
    weights = rng.uniform(0, 2, 301) * (np.arange(301) != 1)
    p = make_penalty(name, 0.05, weights=weights, positive=True)
    assert_same_iterates(backend, A, b, p, method=method, fit_intercept=True)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("method", ["pdcae", "gist"])
@pytest.mark.parametrize("layout", [np.asfortranarray, np.array, scipy.sparse.csr_array])
def test_every_loss_with_weights_ridge_and_intercept(loss, method, layout, backend):
    A, b = small_problem(300, 21, loss)
    model = {"loss": loss, "fit_intercept": True, "ridge": 0.1, "sample_weight": np.arange(300) % 3}
    assert_same_iterates(backend, layout(A + 0.2), b, MCP, 1e-8, method=method, **model)


@pytest.mark.parametrize("rows", [2, 1024, 1026, 4096, 8192, 8194])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_columns_of_every_height(rows, dtype, backend):
    """Each number of packs to a thread, then more rows than a block can hold."""
    A, b = small_problem(rows * (2 if dtype == "float32" else 1), 11)
    A, atol = np.asfortranarray(A, dtype), 1e-10 if dtype == "float64" else 1e-4
    assert_same_iterates(backend, A, b, MCP, atol, 4, method="pdcae", lipschitz=9)


@pytest.mark.parametrize(
    "method",
    [
        "pdca",
        gpudca.PDCAe(restart_every=5, adaptive_restart=False),
        gpudca.PDCAe(beta=0.4),
        gpudca.PDCAe(beta=[0.1, 0.6]),
        gpudca.PDCAe(beta=lambda k: k / (k + 3)),
    ],
    ids=["pdca", "restarts", "constant", "sequence", "function"],
)
def test_settings_and_a_lipschitz_constant_that_must_rise(method, backend):
    assert_same_iterates(backend, *small_problem(), MCP, count=40, method=method, lipschitz=1e-3)


@pytest.mark.parametrize("stop", ["stationarity", "step"])
def test_a_batch_stops_at_the_iteration_that_meets_the_rule(stop, backend):
    (A, b), keywords = small_problem(), {"method": "pdcae", "stop": stop}
    on_device = gpudca.solve(
        np.asfortranarray(A), b, MCP, device="cuda", backend=backend, **keywords
    )
    assert on_device.n_iter == gpudca.solve(A, b, MCP, **keywords).n_iter


@pytest.fixture
def medium(force_route):
    """For the default method to run pDCAe on the 16-bit copy."""
    force_route("working-set-newton")
    return gpudca.make_sparse_recovery(300, 900, 40)[:2]


@pytest.mark.parametrize("method", ["auto", "pdcae"])
def test_callbacks_history_and_limits_keep_their_meaning(method, medium, backend):
    def solve(**keywords):
        p = gpudca.LogSum(1e-3)
        return gpudca.solve(*medium, p, method=method, device="cuda", backend=backend, **keywords)

    states = []
    watched = solve(max_iter=37, history=True, callback=states.append)
    assert [state.n_iter for state in states] == list(range(1, 38))
    assert len(watched.history.objective) == 38
    for count in (20, 37):  # a state that is kept still holds its own x
        unwatched = solve(max_iter=count)
        assert (unwatched.status, unwatched.n_iter) == ("max_iter", count)
        np.testing.assert_allclose(unwatched.x, states[count - 1].x, atol=1e-12)
    assert solve(callback=lambda state: state.n_iter == 30).n_iter == 30
    assert solve(max_time=0).status == "max_time"


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("order", "FC")
@pytest.mark.parametrize("longest_on_host", [0, 10**6], ids=["device vectors", "host vectors"])
def test_the_default_method(loss, order, longest_on_host, medium, backend, monkeypatch):
    monkeypatch.setattr(placement, "_SHORT_VECTORS", longest_on_host)
    A, b = np.asarray(medium[0] + 0.01, order=order), medium[1]
    b, p = (b, gpudca.L1MinusL2(2e-3)) if loss == "squared" else (b > 0, gpudca.LogSum(0.03, 5))
    model = {"loss": loss, "fit_intercept": True}
    assert_solved(gpudca.solve(A, b, p, device="cuda", backend=backend, **model), A, b, p, **model)


@pytest.mark.parametrize("source", ["numpy", "device", "torch"])
def test_the_headline_call(source, backend, put_on_gpu):
    import torch

    (A, b, _), p = gpudca.make_sparse_recovery(), gpudca.LogSum(5e-4)
    given = {"numpy": np.asarray, "device": put_on_gpu, "torch": torch.from_numpy}[source](A)
    result = gpudca.solve(given, b, p, device="cuda", backend=backend)
    assert (type(result.x), result.backend, result.kernels) == (type(given), backend, "fused")
    assert_solved(result, A, b, p)
    assert result.objective == pytest.approx(gpudca.solve(A, b, p).objective, rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_a_users_loss_gets_arrays_on_the_device(method, put_on_gpu):
    A, b = small_problem()
    factors = put_on_gpu(np.full(40, 2.0))

    class Doubled(gpudca.Loss):
        def value(self, z, b):
            return factors * (z - b) ** 2 / 2

        def derivative(self, z, b):
            return factors * (z - b)

    result = gpudca.solve(put_on_gpu(A), b, MCP, loss=Doubled(), method=method, kernels="fused")
    assert_solved(result, A, b, MCP, sample_weight=host(factors))


def test_the_callers_stream_is_used(backend, put_on_gpu):
    (A, b), cuda = small_problem(), __import__(backend).cuda
    stream, seen = cuda.Stream(), []
    current = cuda.get_current_stream if backend == "cupy" else cuda.current_stream
    with stream if backend == "cupy" else cuda.stream(stream):
        result = gpudca.solve(put_on_gpu(A), b, MCP, callback=lambda _: seen.append(current()))
        assert_solved(result, A, b, MCP)
    assert seen
    assert all(one == stream for one in seen)


@pytest.mark.parametrize("fault", ["disagree with NumPy", "no ptxas"])
def test_faulty_kernels_warn_or_raise_on_first_use(fault, backend, monkeypatch, request):
    launch = Launcher.__call__

    def faulty(launcher, source, *others, **more):
        if fault == "no ptxas":
            raise OSError(fault)
        launch(launcher, source.replace("v - threshold", "v"), *others, **more)

    monkeypatch.setattr(Launcher, "__call__", faulty)
    placement._fault.cache_clear()
    request.addfinalizer(placement._fault.cache_clear)
    with pytest.warns(RuntimeWarning, match=f"{fault}.*portable"):
        assert (
            gpudca.solve(*small_problem(), MCP, device="cuda", backend=backend).kernels
            == "portable"
        )
    with pytest.raises(gpudca.DeviceError, match=fault):
        gpudca.solve(*small_problem(), MCP, device="cuda", backend=backend, kernels="fused")
