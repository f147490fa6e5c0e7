"""Data that break libraries of this kind."""

import warnings

import numpy as np
import pytest
from optional import optional
from reference import (
    LOSSES,
    METHODS,
    NAMES,
    assert_solved,
    host,
    make_penalty,
    small_problem,
)

import gpudca
from gpudca._arrays.place import Place

pd = optional("pandas")
torch = optional("torch")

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
    if method == "gist" and Place.of(put(b)).is_cuda:
        pytest.skip("its thousands of trial steps take minutes on the emulated device")
    with pytest.warns(gpudca.ConvergenceWarning, match="stalled.*float64"):
        result = gpudca.solve(put(A.astype(np.float32)), b, MCP, method=method, tol=1e-12)
    assert result.stationarity < 1e-3
    assert result.n_iter <= 3000  # a compiled loop is looked at only every 100 iterations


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
    with pytest.warns(gpudca.ConvergenceWarning, match="an intercept grows"):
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
    "frame": lambda A: pd.DataFrame(A),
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
