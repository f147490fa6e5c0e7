"""What any family of GPU kernels must do, on whatever stands in for a GPU or on a real one."""

import warnings

import numpy as np
from reference import assert_solved, host, make_penalty, small_problem

import gpudca
from gpudca import _session
from gpudca._arrays.place import Place
from gpudca._kernels.gpu.family import gpu_kernels
from gpudca._kernels.portable import Kernels, Point
from gpudca._losses import Squared
from gpudca._operators.shards import Shards
from gpudca._problem.build import Data, build_problem


def use_gpu_kernels_on_the_cpu(monkeypatch):
    def choose(request, data, penalty, place, dtype, solves):
        return Kernels() if request == "portable" else gpu_kernels(place)

    monkeypatch.setattr(_session, "choose_kernels", choose)


def assert_steps_match(place, name, shape, dtype, full, steps=(0.3, 5.0)):
    """`full` adds weights, positivity and a ridge term. x has ties, for trimmed ℓ1."""
    (m, n), rng = shape, np.random.default_rng(1)
    extras = (
        {"weights": rng.uniform(0, 2, n) * (np.arange(n) != 1), "positive": True} if full else {}
    )
    data = Data.of(
        *small_problem(m, n), rng.uniform(0, 2, m) if full else None, Squared(), False, 0.2 * full
    )
    problem = build_problem(data, make_penalty(name, 0.4, **extras), place, dtype, Shards())
    xs = rng.choice([0, 0, 0.3, 1.1, 2.0], (2, n)) * (1 if full else rng.choice([-1, 1], (2, n)))
    now, before = (problem.evaluate(place.put(x, dtype)) for x in xs)
    points = [Point(at.x, at.z) for at in (now, before)]
    found = []
    for kernels in (gpu_kernels(place), Kernels()):
        stepper = kernels.steps(problem)
        found.append([stepper.extrapolated(*points, 0.6, 0.2)])
        found[-1] += [stepper.nonconvex(points[0], now.gradient, step) for step in steps]
    tol = 1e-11 if dtype == "float64" else 1e-4
    for (mine, my_sums), (theirs, their_sums) in zip(*found, strict=True):
        np.testing.assert_allclose(host(mine.x), host(theirs.x), rtol=tol, atol=tol)
        np.testing.assert_allclose(my_sums, their_sums, rtol=10 * tol, atol=tol)


def assert_solves_match(put, name, method, loss="squared", dtype="float64"):
    A, b = small_problem(50, 9, loss)
    p, model = make_penalty(name, 0.3), {"loss": loss, "fit_intercept": loss != "squared"}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fused, portable = (
            gpudca.solve(put(A), put(b), p, method=method, kernels=kernels, dtype=dtype, **model)
            for kernels in ("fused", "portable")
        )
    assert (fused.kernels, Place.of(fused.x)) == ("fused", Place.of(put(A)))
    assert_solved(fused, A, b, p, **model)
    assert dtype != "float64" or fused.n_iter == portable.n_iter
    np.testing.assert_allclose(
        host(fused.x), host(portable.x), atol=1e-9 if dtype == "float64" else 1e-2
    )
