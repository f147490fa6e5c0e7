"""Inputs that break libraries of this kind."""

import concurrent.futures
import multiprocessing
import os
import shutil
import subprocess
import sys
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import threadpoolctl
import torch
from reference import (
    LOSSES,
    METHODS,
    NAMES,
    assert_solved,
    host,
    make_penalty,
    measure,
    small_problem,
)

import gpudca
from gpudca._arrays import memory

each_method = pytest.mark.parametrize("method", METHODS)
both_kernels = pytest.mark.parametrize("kernels", ["fused", "portable"])
A, b = small_problem(40, 12)
MCP, L1 = gpudca.MCP(0.1), gpudca.L1(0.1)


@each_method
def test_close_singular_values_and_a_lipschitz_constant_far_too_small(method):
    u, _, vt = np.linalg.svd(A, full_matrices=False)
    close = u * np.r_[1, 0.99, np.linspace(0.9, 0.5, 10)] @ vt
    for lipschitz in ("power", "lanczos", 1e-9):
        assert_solved(
            gpudca.solve(close, b, MCP, method=method, lipschitz=lipschitz), close, b, MCP
        )


@each_method
@both_kernels
@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_other_units(method, kernels, unit, dtype):
    keywords = {"method": method, "kernels": kernels, "dtype": dtype}
    expected = gpudca.solve(A, b, gpudca.LogSum(0.1), **keywords).x
    both = gpudca.solve(A * unit, b * unit, gpudca.LogSum(0.1 * unit**2), **keywords)
    target = gpudca.solve(A, b * unit, gpudca.LogSum(0.1 * unit**2, 0.5 * unit), **keywords)
    matrix = gpudca.solve(A * unit, b, gpudca.LogSum(0.1, 0.5 / unit), **keywords)
    np.testing.assert_allclose(
        [both.x, target.x / unit, matrix.x * unit], [expected] * 3, atol=1e-3
    )


@pytest.mark.parametrize("method", ["pdcae", "pdca"])
@pytest.mark.parametrize("stop", ["stationarity", "step"])
def test_a_tiny_step_is_not_convergence(method, stop):
    with pytest.warns(gpudca.ConvergenceWarning, match="lipschitz"):
        result = gpudca.solve(A, b, MCP, method=method, stop=stop, lipschitz=2e8)
    assert result.status == "stalled"
    assert result.n_iter <= 2000


@each_method
def test_a_tolerance_below_rounding_stalls_promptly(method, put):
    with pytest.warns(gpudca.ConvergenceWarning, match="stalled.*float64"):
        result = gpudca.solve(put(A.astype(np.float32)), b, MCP, method=method, tol=1e-12)
    assert result.stationarity < 1e-3
    assert result.n_iter <= 2000


@each_method
@both_kernels
def test_degenerate_columns(method, kernels):
    keywords = {"method": method, "kernels": kernels}
    X = np.c_[A, np.zeros(40), np.full(40, 0.1), A[:, :2]]
    for p in (
        MCP,
        gpudca.TrimmedL1(0.1, 15),
        gpudca.L1(0.1, weights=np.r_[np.ones(12), 0, 0, 1, 1]),
    ):
        result = gpudca.solve(X, b, p, fit_intercept=True, x0=np.ones(16), **keywords)
        assert_solved(result, X, b, p, fit_intercept=True)
        assert result.x[12:14].tolist() == [0, 0]
    for name in NAMES:
        result = gpudca.solve(0 * A, b, make_penalty(name, 0.1), **keywords)
        assert (result.converged, result.x.any()) == (True, False)


@each_method
@pytest.mark.parametrize("stop", ["stationarity", "step"])
def test_obvious_answers(method, stop, put):
    def solve(X, y, p, **keywords):
        result = gpudca.solve(put(X), put(y), p, method=method, stop=stop, **keywords)
        assert result.converged
        return np.r_[host(result.x), result.intercept]

    assert not solve(A, 0 * b, gpudca.L1MinusL2(0.1)).any()
    assert not solve(A, 0 * b, gpudca.L1(0)).any()
    assert not solve(A, b, gpudca.SCAD(1e3)).any()
    constant = solve(A, 0 * b + 0.3, gpudca.L1(0), fit_intercept=True)
    assert constant.tolist() == pytest.approx([0] * 12 + [0.3], abs=1e-15)
    np.testing.assert_allclose(solve(A, b, gpudca.MCP(0))[:-1], np.linalg.lstsq(A, b)[0], atol=1e-3)
    one_row = solve(np.array([[1.0, 2.0]]), np.array([4.0]), gpudca.L1(1))
    np.testing.assert_allclose(one_row, [0, 1.75, 0], atol=2e-3)
    np.testing.assert_allclose(
        solve(np.ones((4, 1)), np.ones(4), gpudca.L1(1)), [0.75, 0], atol=1e-3
    )


@each_method
@pytest.mark.parametrize("name", ["l1", "log", "mcp", "scad", "transformed", "capped"])
def test_zero_penalty_weights_fit_without_penalty(method, name):
    p = make_penalty(name, 50.0, weights=np.r_[0, 0, 0, np.ones(9)])
    x = gpudca.solve(A, b, p, method=method, tol=1e-9).x
    np.testing.assert_allclose(x, np.r_[np.linalg.lstsq(A[:, :3], b)[0], np.zeros(9)], atol=1e-6)


@each_method
@pytest.mark.parametrize("loss", LOSSES)
def test_integer_sample_weights_are_repeated_rows(method, loss):
    (X, y), counts = small_problem(90, 6, loss), np.arange(90) % 4
    keywords = {"method": method, "loss": loss, "fit_intercept": True, "tol": 1e-8}
    weighted = gpudca.solve(X, y, gpudca.LogSum(0.1), sample_weight=counts, **keywords)
    repeated = gpudca.solve(X.repeat(counts, 0), y.repeat(counts), gpudca.LogSum(0.1), **keywords)
    np.testing.assert_allclose(weighted.x, repeated.x, atol=1e-6)
    assert weighted.objective == pytest.approx(repeated.objective)


@each_method
def test_rare_positive_labels(method):
    X = np.random.default_rng(0).standard_normal((3000, 5)) + 2
    y = np.arange(3000) < 6
    keywords = {"method": method, "loss": "logistic", "fit_intercept": True}
    null = gpudca.solve(X, y, gpudca.MCP(50), **keywords)
    assert (null.n_iter, null.intercept) == (0, pytest.approx(np.log(6 / 2994)))
    result = gpudca.solve(X, y, gpudca.L1(1), **keywords)
    assert_solved(result, X, y, gpudca.L1(1), loss="logistic", fit_intercept=True)
    assert result.n_iter <= {"auto": 10, "gist": 30, "pdcae": 250, "pdca": 2000}[method]


@each_method
def test_separable_labels(method):
    y = A[:, 0] > 0
    with pytest.warns(gpudca.ConvergenceWarning, match="separation"):
        result = gpudca.solve(
            6 * A, y, gpudca.MCP(2), loss="logistic", method=method, max_iter=3000
        )
    assert np.isfinite([*result.x, result.objective]).all()
    gpudca.solve(6 * A, y, gpudca.L1(2), loss="logistic", method=method)  # no warning


@each_method
def test_poisson_extremes(method):
    X, y = small_problem(60, 4, "poisson")
    keywords = {"loss": "poisson", "method": method, "fit_intercept": True}
    for data, p in [((1e4 * X, y), gpudca.L1(1e3)), ((X, 1e6 * y), gpudca.L1(1e5))]:
        assert_solved(
            gpudca.solve(*data, p, **keywords), *data, p, loss="poisson", fit_intercept=True
        )
    none = gpudca.solve(X, 0 * y, L1, **keywords)
    assert none.converged
    assert -800 < none.intercept < -20
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gpudca.ConvergenceWarning)
        far = gpudca.solve(X, y, L1, x0=np.full(4, 1e4), loss="poisson", method=method, max_iter=50)
    assert np.isfinite([*far.x, far.objective]).all()


WHOLE = np.round(20 * A), np.round(20 * b)
FORMS = {
    "lists": lambda v: v.tolist(),
    "int8": lambda v: v.astype(np.int8),
    "float16": lambda v: v.astype(np.float16),
    "long double": lambda v: v.astype(np.longdouble),
    "object": lambda v: v.astype(object),
    "big-endian": lambda v: v.astype(">f8"),
    "matrix": lambda v: v.reshape(40, -1).view(np.matrix),
    "frame": pd.DataFrame,
    "nullable frame": lambda v: pd.DataFrame(v).astype("Int64"),
    "column": lambda v: v.reshape(40, -1),
    "unmasked": np.ma.array,
    "strided": lambda v: v.repeat(2, 0)[::2],
    "reversed": lambda v: np.flip(np.flip(v).copy()),
    "unaligned": lambda v: np.frombuffer(b"0" + v.tobytes(), offset=1).reshape(v.shape),
    "int tensor": lambda v: torch.tensor(v).int(),
    "bfloat16 tensor": lambda v: torch.tensor(v).bfloat16(),
    "strided tensor": lambda v: torch.tensor(v.repeat(2, 0))[::2],
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "keywords",
    [{}, {"kernels": "fused", "method": "pdcae"}, {"backend": "torch", "method": "gist"}],
)
def test_unusual_arrays_are_the_same_as_clean_floats(form, keywords):
    expected = gpudca.solve(*WHOLE, gpudca.MCP(5), tol=1e-9, **keywords).x
    found = gpudca.solve(*map(FORMS[form], WHOLE), gpudca.MCP(5), tol=1e-9, **keywords).x
    np.testing.assert_allclose(host(found), expected, atol=1e-8)


def test_booleans_and_mixed_precisions():
    np.testing.assert_array_equal(
        gpudca.solve(A > 0, b > 0, MCP).x, gpudca.solve(1.0 * (A > 0), 1.0 * (b > 0), MCP).x
    )
    assert gpudca.solve(A.astype(">f4"), b, MCP).x.dtype == np.float32
    assert gpudca.solve(A, b.astype(np.float32), MCP).x.dtype == np.float64


@each_method
@both_kernels
@pytest.mark.parametrize("backend", ["numpy", "torch"])
def test_the_callers_arrays_are_never_written(method, kernels, backend, tmp_path):
    """Writing to a read-only map would end the process."""
    given = {"A": A, "b": b, "x0": np.ones(12), "sample_weight": np.linspace(1, 2, 40)}
    for name, array in given.items():
        np.save(tmp_path / name, array)
    mapped = {name: np.load(tmp_path / f"{name}.npy", mmap_mode="r") for name in given}
    keywords = {"method": method, "kernels": kernels, "backend": backend, "fit_intercept": True}
    x = gpudca.solve(penalty=MCP, **mapped, **keywords).x
    np.testing.assert_allclose(x, gpudca.solve(penalty=MCP, **given, **keywords).x, atol=1e-12)
    assert all(np.array_equal(mapped[name], given[name]) for name in given)
    assert not np.shares_memory(gpudca.solve(A, b, MCP, x0=x, **keywords).x, x)


@each_method
def test_autograd_is_left_alone_and_everything_follows_a(method, put):
    X, y = torch.tensor(A, requires_grad=True), torch.tensor(b, requires_grad=True)
    result = gpudca.solve(X, put(b), MCP, method=method, x0=torch.nn.Parameter(torch.ones(12)))
    assert (X.requires_grad, X.grad, result.x.requires_grad, result.x.grad_fn) == (
        True,
        None,
        False,
        None,
    )
    assert type(gpudca.solve(put(A), y, MCP, method=method).x) is type(put(A))
    assert y.requires_grad
    assert torch.is_grad_enabled()


def spoiled(array, place, bad):
    array = array.copy()
    array[place] = bad
    return array


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"A": spoiled(A, (3, 4), np.nan)}, r"A\[3, 4\] is nan; remove"),
        ({"A": spoiled(A, (3, 4), np.inf), "fit_intercept": True}, r"A\[3, 4\] is inf"),
        (
            {
                "A": spoiled(A, (0, 4), np.nan),
                "kernels": "fused",
                "fit_intercept": True,
                "sample_weight": np.arange(40),
            },
            r"A\[0, 4\]",
        ),
        ({"A": torch.tensor(spoiled(A, (3, 4), np.nan))}, r"A\[3, 4\] is nan"),
        ({"A": spoiled(A, (3, 4), 1e200)}, "Column 4.*rescale"),
        ({"A": np.ma.masked_less(A, 0)}, "A has .* masked"),
        ({"A": pd.DataFrame(A).astype("Float64").mask(A < 0)}, "A must.*missing|A must be finite"),
        ({"A": A[0]}, r"A must be a matrix, got shape \(12,\)"),
        ({"A": A[:, :0]}, "A is empty"),
        ({"A": [[1, 2], [3]]}, "A must be a rectangular"),
        ({"A": A.astype(str)}, "A must hold numbers"),
        ({"A": None}, "A must hold numbers"),
        ({"b": spoiled(b, 7, -np.inf)}, r"b\[7\] is -inf"),
        ({"b": b[1:]}, r"b must be of shape \(40,\).*\(39,\)"),
        ({"b": np.c_[b, b]}, r"b must.*\(40, 2\)"),
        ({"b": 1e200 * b}, "rescale"),
        ({"x0": b}, r"x0 must be of shape \(12,\)"),
        ({"x0": np.full(12, np.nan)}, r"x0\[0\] is nan"),
        ({"x0": np.full(12, 1e300)}, "x0"),
        ({"sample_weight": -np.ones(40)}, r"sample_weight\[0\] is -1"),
        ({"sample_weight": np.zeros(40)}, "sample_weight is zero"),
        ({"penalty": gpudca.L1(1, weights=[1, 2])}, "2 weights.*12"),
        ({"penalty": "mcp"}, "penalty must be an object such as"),
        ({"penalty": gpudca.MCP}, "not the class"),
        ({"method": "pdcea"}, "Did you mean 'pdca"),
        ({"loss": "square"}, "Did you mean 'squared'"),
        ({"device": "gpu"}, "device must be one of"),
        ({"backend": "jax"}, "backend must be one of"),
        ({"dtype": "int32"}, "dtype must be one of"),
        ({"kernels": "fast"}, "kernels must be one of"),
        ({"stop": "gap"}, "stop must be one of"),
        ({"tol": -1}, "tol must"),
        ({"max_iter": 1.5}, "max_iter must be an integer"),
        ({"max_time": np.nan}, "max_time must"),
        ({"ridge": -1}, "ridge must"),
        ({"lipschitz": 0}, "lipschitz must"),
        ({"callback": 3}, "callback must"),
        ({"fit_intercept": "no"}, "fit_intercept must"),
    ],
)
def test_bad_input_is_refused_before_any_iteration(changes, words):
    arguments = {"A": A, "b": b, "penalty": MCP, "callback": lambda state: pytest.fail("it ran")}
    with pytest.raises((ValueError, TypeError), match=words):
        gpudca.solve(**arguments | changes)


def test_an_array_too_large_for_the_device(monkeypatch):
    huge = np.broadcast_to(1.0, (10**6, 10**6))
    with pytest.raises(
        gpudca.DeviceError, match=r"needs 8 TB, and .*B is free. Use dtype='float32'"
    ):
        gpudca.solve(huge, huge[0], MCP)

    def exhaust(state):
        raise torch.OutOfMemoryError("tried to allocate 2 GiB")

    monkeypatch.setattr(memory, "free_bytes", lambda place: 1500)
    with pytest.raises(
        gpudca.DeviceError, match=r"A takes 3.84 kB.*2 GiB.*1.5 kB is free.*distributed"
    ):
        gpudca.solve(A, b, MCP, backend="torch", callback=exhaust)


def threaded_objective(seed):
    X, y, _ = gpudca.make_sparse_recovery(600, 1700, 20, seed=seed)
    result = gpudca.solve(X, y, gpudca.LogSum(0.02))
    assert result.kernels == "fused"
    return result.objective


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_threads_forks_and_joblib_workers():
    expected = [threaded_objective(seed) for seed in range(2)]
    before = threadpoolctl.threadpool_info(), torch.get_num_threads(), dict(os.environ)
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert list(pool.map(threaded_objective, [0, 1] * 3)) == pytest.approx(expected * 3)
    assert (threadpoolctl.threadpool_info(), torch.get_num_threads(), dict(os.environ)) == before
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert pool.map_async(threaded_objective, range(2)).get(120) == pytest.approx(expected)
    jobs = (joblib.delayed(gpudca.solve)(A, b, MCP, kernels="fused") for _ in range(2))
    for result in joblib.Parallel(2)(jobs):
        assert_solved(result, A, b, MCP)


def test_an_install_with_nowhere_to_cache(tmp_path):
    """Files in place of the cache folders stop even root from writing there."""
    package = shutil.copytree(
        os.path.dirname(gpudca.__file__),
        tmp_path / "gpudca",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    (package / "_kernels" / "__pycache__").touch()
    code = (
        "import gpudca, numpy as np; assert gpudca.__file__.startswith(__import__('os').getcwd());"
        "print(gpudca.solve(np.eye(2), [3, 0], gpudca.L1(1), kernels='fused').x.round(3))"
    )
    environment = {"HOME": os.devnull, "XDG_CACHE_HOME": os.devnull}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert (done.stdout, done.stderr) == ("[2. 0.]\n", "")


def test_ctrl_c_passes_through_and_settings_come_back():
    def interrupt(state):
        raise KeyboardInterrupt

    gpudca.solve(A, b, MCP, kernels="fused")
    before = threadpoolctl.threadpool_info(), np.geterr()
    with pytest.raises(KeyboardInterrupt):
        gpudca.solve(A, b, MCP, kernels="fused", callback=interrupt)
    assert (threadpoolctl.threadpool_info(), np.geterr()) == before


@pytest.mark.parametrize("seed", range(int(os.environ.get("GPUDCA_PROPERTY_CASES", 250))))
def test_a_random_problem_is_solved_or_says_that_it_is_not(seed):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    (m, n), loss = (pick(1, 2, 7, 30, 120) for _ in "mn"), pick("squared", *LOSSES)
    X, y = small_problem(m, n, loss, seed, correlation=pick(0, 0.9, 0.9999))
    X = (
        X
        * 10 ** rng.uniform(-1, 1, n) ** pick(1, 1, 3)
        * pick(1, 1, 1e-4, 1e4)
        * (rng.random(n) < 0.9)
    )
    y = y * pick(1, 1e-4, 1e4) if loss == "squared" else y
    weights = pick(None, np.r_[1, rng.uniform(0.1, 2, n - 1) * (rng.random(n - 1) < 0.9)])
    lam = (np.abs(X.T @ y).max() or 1) * 10 ** rng.uniform(-3, 0.3)
    p = make_penalty(pick(*NAMES), lam, weights=weights, positive=pick(False, False, True))
    model = {"loss": loss, "fit_intercept": pick(False, True), "ridge": pick(0, 0, 0.01)}
    model["sample_weight"] = pick(None, np.r_[1, rng.integers(0, 4, m - 1)])
    method, tol = pick("auto", "auto", *METHODS), pick(1e-3, 1e-6)
    convert = pick(np.array, np.asfortranarray, torch.tensor, scipy.sparse.csr_array)
    data, before = convert(X), y.copy()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", gpudca.ConvergenceWarning)
        result = gpudca.solve(
            data,
            y,
            p,
            method=method,
            tol=tol,
            max_iter=500,
            kernels=pick("fused", "portable"),
            **model,
        )
    objective, stationarity = measure(X, y, p, result.x, result.intercept, **model)
    assert np.isfinite([*host(result.x), result.intercept, result.stationarity]).all()
    assert result.objective == pytest.approx(objective, rel=1e-6, abs=1e-12 * (1 + y @ y))
    assert (
        stationarity <= 1.01 * tol
        if result.converged
        else "did not converge" in str(caught[0].message)
    )
    assert result.converged or method != "auto" or "separation" in str(caught[0].message)
    np.testing.assert_array_equal(y, before)
    np.testing.assert_array_equal(data.toarray() if hasattr(data, "toarray") else host(data), X)
