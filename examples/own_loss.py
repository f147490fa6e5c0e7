"""A loss of one's own: log-cosh, which shrugs off outliers."""

import numpy as np

import gpudca


class LogCosh(gpudca.Loss):
    smoothness = 1.0  # a bound on the second derivative; leave it out if there is none

    def value(self, z, b):
        return np.logaddexp(z - b, b - z) - np.log(2)

    def derivative(self, z, b):
        return np.tanh(z - b)


rng = np.random.default_rng(0)
A, truth = rng.standard_normal((200, 50)), np.r_[3.0, -2.0, 1.5, np.zeros(47)]
b = A @ truth + 0.1 * rng.standard_normal(200)
b[:10] += 100

errors = {}
for name, loss in {"squared": "squared", "log-cosh": LogCosh()}.items():
    x = gpudca.solve(A, b, gpudca.LogSum(5.0), loss=loss).x
    errors[name] = np.linalg.norm(x - truth)
    print(f"{name}: error {errors[name]:.2f}")
