"""Penalties that are known only by their public methods."""

import numpy as np
import pytest
from reference import small_problem

import gpudca


class Wrapped(gpudca.Penalty):
    """ℓ1−αℓ2, with nothing to tell what it is."""

    def __init__(self, lam, alpha=0.9):
        self.lam, self.alpha = lam, alpha

    def value(self, x):
        return self.lam * (abs(x).sum() - self.alpha * np.linalg.norm(x))

    def convex_prox(self, v, step):
        return np.sign(v) * np.maximum(abs(v) - step * self.lam, 0)

    def concave_subgradient(self, x):
        return self.lam * self.alpha * x / (np.linalg.norm(x) or 1)


class L0(gpudca.Penalty):
    def __init__(self, lam):
        self.lam = lam

    def value(self, x):
        return self.lam * np.count_nonzero(x)

    def prox(self, v, step):
        return v * (v**2 > 2 * step * self.lam)


class Box(gpudca.Penalty):
    def __init__(self, low, high):
        self.low, self.high = low, high

    def value(self, x):
        return 0.0 if self.low <= x.min() and x.max() <= self.high else np.inf

    def convex_prox(self, v, step):
        return np.clip(v, self.low, self.high)

    def concave_subgradient(self, x):
        return 0 * x


def test_a_small_strength_is_reached_in_stages():
    iterations = []
    for seed in range(3):
        A, b, truth = gpudca.make_sparse_recovery(64, 256, 10, noise=0, seed=seed)
        found = gpudca.solve(A, b, Wrapped(1e-6))
        np.testing.assert_allclose(found.x, truth, atol=1e-4)
        iterations.append(found.n_iter)
    assert np.median(iterations) < 500


def test_the_grid_and_the_noise_level_are_those_of_the_built_in():
    A, b = small_problem()
    own, built_in = (gpudca.solve_path(A, b, p, n_lams=5) for p in (Wrapped(1, 0), gpudca.L1(1)))
    np.testing.assert_allclose(own.lams, built_in.lams, rtol=2e-3)
    np.testing.assert_allclose(own.xs, built_in.xs, atol=1e-2)
    expected = gpudca.recover(A, b, gpudca.L1(1), noise=0.5)
    for x0 in None, expected.x:
        found = gpudca.recover(A, b, Wrapped(1, 0), noise=0.5, x0=x0)
        assert found.lam == pytest.approx(expected.lam, rel=1e-2)


@pytest.mark.parametrize("method", ["auto", "gist"])
def test_value_and_prox_are_enough_for_gist(method):
    A, b = small_problem()
    found = gpudca.solve(A, b, L0(0.05), method=method, tol=1e-6)
    support = np.flatnonzero(found.x)
    assert (found.converged, found.method, len(support)) == (True, "gist", 4)
    np.testing.assert_allclose(found.x[support], np.linalg.lstsq(A[:, support], b)[0], atol=1e-6)
    assert np.flatnonzero(gpudca.recover(A, b, L0(1), noise=0.5).x).tolist() == support.tolist()
    with pytest.raises(TypeError, match="use method='gist'"):
        gpudca.solve(A, b, L0(0.05), method="pdcae")


@pytest.mark.parametrize(("low", "factor"), [(0.1, 1e5), (0, 1e5), (1e-6, 0)])
def test_a_narrow_box_does_not_hide_a_large_gradient(low, factor):
    b = factor * np.array([1.0, -1, 2])
    found = gpudca.solve(np.eye(3), b, Box(low, 1))
    assert (found.converged, found.x.tolist()) == (True, np.clip(b, low, 1).tolist())
