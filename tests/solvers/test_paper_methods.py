import itertools
import types

import numpy as np
import pytest
import scipy.linalg
from reference import NAMES, make_penalty, small_problem, subgradient, thresholds, value

import gpudca
from gpudca._paper.gist import gist
from gpudca._paper.interface import StepSums, TrialSums
from gpudca._paper.pdcae import Extrapolation, PDCAeState, pdcae

pytestmark = pytest.mark.filterwarnings("ignore:The solve did not converge")


def iterates(A, b, p, count, **keywords):
    xs = [np.zeros(A.shape[1])]
    gpudca.solve(A, b, p, tol=0, max_iter=count, callback=lambda s: xs.append(s.x), **keywords)
    return xs


def plain_pdcae(A, b, p, L, every=200, fixed_beta=None):
    x = old = np.zeros(A.shape[1])
    theta_old = theta = 1.0
    for t in itertools.count(1):
        yield x
        y = x + ((theta_old - 1) / theta if fixed_beta is None else fixed_beta) * (x - old)
        v = y - (A.T @ (A @ y - b) - subgradient(p, x)) / L
        old, x = x, np.sign(v) * np.maximum(abs(v) - thresholds(p, len(x)) / L, 0)
        theta_old, theta = theta, (1 + np.sqrt(1 + 4 * theta**2)) / 2
        if t % every == 0 or (y - x) @ (x - old) > 0:
            theta_old = theta = 1.0


def plain_gist(A, b, p):
    x, L, values = np.zeros(A.shape[1]), 1.0, [b @ b / 2]
    while True:
        yield x
        while True:
            new = p.prox(x - A.T @ (A @ x - b) / L, 1 / L)
            d, F = new - x, ((A @ new - b) ** 2).sum() / 2 + value(p, new)
            if max(values[-5:]) - 1e-4 / 2 * d @ d >= F:
                break
            L *= 2
        x, L, values = new, np.clip(((A @ d) ** 2).sum() / (d @ d), 1e-8, 1e8), [*values, F]


@pytest.fixture(scope="module")
def wide():
    A, b, _ = gpudca.make_sparse_recovery(40, 120, 6)
    return A, b, np.linalg.norm(A, 2) ** 2


@pytest.mark.parametrize("name", NAMES)
def test_each_method_steps_like_its_plain_transcription(name, wide):
    (A, b, L), p = wide, make_penalty(name, 0.01)
    for method, plain, count in [
        ("pdcae", plain_pdcae(A, b, p, L), 120),
        (gpudca.PDCAe(restart_every=7), plain_pdcae(A, b, p, L, every=7), 30),
        (gpudca.PDCAe(beta=[0.4]), plain_pdcae(A, b, p, L, fixed_beta=0.4), 30),
        (gpudca.PDCAe(beta=lambda k: 0.6), plain_pdcae(A, b, p, L, fixed_beta=0.6), 30),
        ("pdca", plain_pdcae(A, b, p, L, fixed_beta=0), 30),
        ("gist", plain_gist(A, b, p), 15),
    ]:
        ours = iterates(A, b, p, count, method=method, lipschitz=L)
        np.testing.assert_allclose(ours, list(itertools.islice(plain, count + 1)), atol=1e-9)


@pytest.mark.parametrize("name", NAMES)
def test_the_papers_quantity_never_increases(name, wide):
    (A, b, L), p = wide, make_penalty(name, 0.01)
    xs = np.array(iterates(A, b, p, 450, method="pdcae", lipschitz=L))
    moves = (np.diff(xs, axis=0, prepend=xs[:1]) ** 2).sum(1)
    merit = ((xs @ A.T - b) ** 2).sum(1) / 2 + value(p, xs) + L / 2 * moves
    assert np.diff(merit).max() <= 1e-13


def test_an_exact_lipschitz_constant_is_never_raised():
    """With one column the descent inequality is an equality, which rounding could tip."""
    A, b = small_problem(30, 1)
    p, L = gpudca.MCP(0.5), float(A[:, 0] @ A[:, 0])
    ours = iterates(A, b, p, 20, method="pdca", lipschitz=L)
    plain = itertools.islice(plain_pdcae(A, b, p, L, fixed_beta=0), len(ours))
    np.testing.assert_allclose(ours, list(plain), atol=1e-13)


@pytest.mark.parametrize("method", ["power", "lanczos"])
@pytest.mark.parametrize("shape", [(60, 90), (90, 60), (1, 5), (5, 1)])
def test_spectral_norm_errs_low_and_little(method, shape, put):
    A = np.random.default_rng(0).standard_normal(shape)
    found, exact = (
        gpudca.squared_spectral_norm(put(A), method=method),
        scipy.linalg.svdvals(A)[0] ** 2,
    )
    assert exact * (1 - 1e-3) <= found <= exact * (1 + 1e-12)
    assert found == gpudca.squared_spectral_norm(put(A), method=method)
    assert gpudca.squared_spectral_norm(put(0 * A), method=method) == 0


def test_the_instances_follow_the_recipe():
    A, b, truth = gpudca.make_sparse_recovery(400, 900, 30, seed=5)
    np.testing.assert_allclose(np.linalg.norm(A, axis=0), 1)
    assert np.count_nonzero(truth) == 30
    assert np.std(b - A @ truth) == pytest.approx(0.01, rel=0.15)
    assert np.array_equal(b, gpudca.make_sparse_recovery(400, 900, 30, seed=5)[1])
    with pytest.raises(ValueError, match="s must be at most"):
        gpudca.make_sparse_recovery(4, 9, 10)


class Quadratic:
    """½‖x − c‖²_D with an ℓ1 penalty and no matrix: all that `_paper/interface.py` asks for."""

    has_lipschitz = True
    metric, typical_curvature, rounding = 1.0, 1.0, 1e-16

    def __init__(self, d, c, lam):
        self.d, self.c, self.lam, self.smooth, self.penalty = d, c, lam, self, self

    def at(self, x, *others, **more):
        return types.SimpleNamespace(x=x)

    step_to = at

    def extrapolate(self, x, x_old, beta):
        return self.at(x.x + beta * (x.x - x_old.x))

    def gradient(self, at):
        return self.d * (at.x - self.c)

    def subgradient(self, x):
        return 0 * x

    def convex_prox(self, v, step):
        return np.sign(v) * np.maximum(abs(v) - step * self.lam, 0)

    prox = convex_prox

    def measure_step(self, new, x, y, L, along_move):
        step, move = new.x - y.x, new.x - x.x
        sums = step @ step, -step @ move, move @ move, new.x @ new.x, L * abs(step).max()
        return StepSums(self.d @ step**2 / 2, 0.0, 0.0, *sums)

    def measure_trial(self, new, x, L):
        x, move = new.x, new.x - x.x
        values = self.d @ (x - self.c) ** 2 / 2, self.d @ move**2, self.lam * abs(x).sum()
        return TrialSums(*values, move @ move, x @ x, L * abs(move).max())


def test_the_papers_algorithms_need_no_matrix():
    problem = Quadratic(np.array([1.0, 5.0, 20.0]), np.array([0.3, -2.0, 1.0]), 0.5)
    zero = problem.at(np.zeros(3))
    states = pdcae(problem, PDCAeState(zero, zero, L=1.0), Extrapolation(restart_every=200))
    *_, last = itertools.islice(states, 200)
    *_, (point, _) = itertools.islice(gist(problem, zero, 20.045, M=5, c=1e-4), 200)
    np.testing.assert_allclose([last.x.x, point.x], [[0, -1.9, 0.975]] * 2, atol=1e-12)


@pytest.mark.parametrize("method", ["pdcae", "pdca", "gist"])
@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson"])
@pytest.mark.parametrize("name", ["l1-l2", "log", "mcp"])
def test_the_compiled_loops_have_the_iterates_of_the_interpreted_ones(name, loss, method):
    """With no callback, many iterations run in one call."""
    (A, b), p = small_problem(30, 60, loss), make_penalty(name, 0.05)
    model = {"loss": loss, "ridge": 0.01, "fit_intercept": name == "mcp", "method": method}
    model |= {"sample_weight": np.linspace(0.5, 2, 30), "offset": np.linspace(-1, 1, 30)}
    model |= {"tol": 0, "max_iter": 15 if method == "gist" else 130}
    compiled, interpreted = (
        gpudca.solve(A, b, p, kernels=k, **model) for k in ("auto", "portable")
    )
    assert compiled.n_iter == interpreted.n_iter
    np.testing.assert_allclose(compiled.x, interpreted.x, atol=1e-7)
