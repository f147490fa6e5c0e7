import numpy as np
import pytest
from reference import LOSSES, METHODS, assert_solved, small_problem

import gpudca
from gpudca._running.arguments.inputs import as_loss

each_method = pytest.mark.parametrize("method", METHODS)
LOG = gpudca.LogSum(0.1)


@pytest.mark.parametrize("name", LOSSES)
def test_derivatives_match_finite_differences(name):
    loss, z = as_loss(name), np.linspace(-3, 3, 40)
    b = loss._target(small_problem(loss=name)[1])
    for function, slope in ((loss.value, loss.derivative), (loss.derivative, loss.curvature)):
        differences = (function(z + 1e-6, b) - function(z - 1e-6, b)) / 2e-6
        np.testing.assert_allclose(slope(z, b), differences, atol=1e-7)


@each_method
@pytest.mark.parametrize("loss", LOSSES)
def test_every_loss_with_weights_ridge_and_intercept(method, loss, put):
    A, b = small_problem(70, 12, loss)
    A, weights = A + 0.5, np.random.default_rng(0).uniform(0, 2, 70)
    model = {"loss": loss, "sample_weight": weights, "ridge": 0.05, "fit_intercept": True}
    assert_solved(gpudca.solve(put(A), put(b), LOG, method=method, **model), A, b, LOG, **model)


@each_method
def test_a_users_own_loss(method):
    class Counts(gpudca.Loss):
        def value(self, z, b):
            return np.exp(z) - b * z

        def derivative(self, z, b):
            return np.exp(z) - b

    A, b = small_problem(70, 12, "poisson")
    result = gpudca.solve(A, b, LOG, loss=Counts(), method=method, fit_intercept=True)
    assert_solved(result, A, b, LOG, loss="poisson", fit_intercept=True)
