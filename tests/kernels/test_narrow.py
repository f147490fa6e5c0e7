"""The compiled products with narrow types, against NumPy on a float64 copy."""

import numpy as np
import pytest

from gpudca._kernels.cpu.narrow import CompiledWidening
from gpudca._operators import storage
from gpudca._operators.widening import Widening


@pytest.mark.parametrize("widening", [Widening, CompiledWidening])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["?", "i1", "u1", "i2", ">i2", "f2", "f4"])
def test_products_and_moments_equal_those_of_a_wide_copy(dtype, order, widening, monkeypatch):
    monkeypatch.setattr(storage, "_READ", 50_000)
    rng = np.random.default_rng(0)
    for m, n, count in [(523, 301, 7), (3, 1, 1), (9, 1030, 2)]:
        A = np.asarray(rng.integers(-128, 128, (m, n)).astype(dtype), order=order)
        kept, wide = storage.Storage(A, widening()), A.astype(float)
        rs, xs, weights = rng.standard_normal((count, m)), rng.random((count, n)), rng.random(m)
        np.testing.assert_allclose(kept.transposed_times(rs), rs @ wide, atol=1e-9)
        np.testing.assert_allclose(kept.times(xs), xs @ wide.T, atol=1e-9)
        means = weights @ wide / weights.sum()
        squares = kept.square_sums(weights, means)
        np.testing.assert_allclose(squares, weights @ (wide - means) ** 2, atol=1e-7)


@pytest.mark.parametrize("dtype", ["?", "i1", "u1"])
def test_a_working_set_of_bytes_is_used_in_place(dtype):
    rng = np.random.default_rng(0)
    A = np.asfortranarray(rng.integers(-128, 128, (77, 30)).astype(dtype))
    index, scales = np.array([3, 4, 9, 11, 29]), rng.random(5)
    some, wide = CompiledWidening().in_place(A, index, scales), A[:, index] * scales
    x, r = rng.random(5, np.float32), rng.random(77, np.float32)
    assert np.shares_memory(some.stored.data, A)
    np.testing.assert_allclose(some.matvec(x), wide @ x, atol=1e-3)
    np.testing.assert_allclose(some.rmatvec(r), r @ wide, atol=1e-2)
