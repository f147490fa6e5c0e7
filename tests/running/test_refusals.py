"""Bad input gets a clear error before any work."""

import numpy as np
import pandas as pd
import pytest
import torch
from reference import (
    small_problem,
)

import gpudca
from gpudca._arrays import memory

A, b = small_problem(40, 12)
MCP, L1 = gpudca.MCP(0.1), gpudca.L1(0.1)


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
                "A": spoiled(spoiled(A, (0, 2), np.nan), (1, 4), np.nan),
                "kernels": "fused",
                "fit_intercept": True,
                "sample_weight": np.arange(40),
            },
            r"A\[1, 4\]",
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
