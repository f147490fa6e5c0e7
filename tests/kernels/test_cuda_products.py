"""The products, statistics and copies of a dense matrix on a GPU, against NumPy."""

import numpy as np
import pytest
from reference import host

from emulated.cupy_arrays import ndarray
from gpudca._arrays.place import HOST, Place
from gpudca._kernels.cuda.column_major import DeviceColumnMajor
from gpudca._kernels.cuda.dense import DeviceDense
from gpudca._kernels.cuda.launcher import launcher_for
from gpudca._kernels.cuda.source import FEATURE_ROWS, SETTINGS
from gpudca._kernels.quantisation import LEVELS

SHAPES = [(1, 1), (1, 9), (9, 1), (72, 132), (67, 131), (3, 20000), (20000, 4)]


def assert_products_match(backend, shape, order, dtype, vectors_on_host=True):
    rng, (m, n), place = np.random.default_rng(0), shape, Place(backend, "cuda:0")
    vectors = HOST if vectors_on_host else place
    A = np.asarray(rng.standard_normal(shape) + 3, dtype, order=order)
    means, w = rng.uniform(2, 4, n).astype(dtype), rng.random(m).astype(dtype)
    x, r = (rng.standard_normal(size).astype(dtype) for size in (n, m))
    x[1::3], index = 0, np.arange(n)[::-2].copy()

    def check(found, expected, tol=1e-12 if dtype == "float64" else 2e-5):
        assert np.abs(host(found) - expected).max() <= tol * max(np.abs(expected).max(), 1)

    plain = DeviceDense(launcher_for(place), place.put(A), vectors)
    for operator, matrix in (
        (plain, A.astype(float)),
        (plain.shifted(means), A.astype(float) - means),
    ):
        check(operator.matvec(vectors.put(x)), matrix @ x)
        check(operator.rmatvec(vectors.put(r)), r @ matrix)
        check(operator.square_sums(vectors.put(w), None), w @ matrix**2)
    some, few = (operator.columns(vectors.put(index[:k])) for k in (n, 70))
    check(some.matvec(vectors.put(x[index])), matrix[:, index] @ x[index])
    check(some.rmatvec(vectors.put(r)), r @ matrix[:, index])
    check(few.gram(few, vectors.put(w)), matrix[:, index[:70]].T * w @ matrix[:, index[:70]])

    quantised = operator.compressed(None, vectors.put(np.ones(n, dtype)))
    stored = host(quantised.stored.data).T * host(quantised.stored.scales)
    assert (np.abs(stored[:m] - matrix) <= 0.501 * np.abs(matrix).max(0) / LEVELS).all()
    assert not stored[m:].any()
    some, x, r = quantised.columns(vectors.put(index)), x.astype("f4"), r.astype("f4")
    check(some.matvec(vectors.put(x[index])), stored[:m, index] @ x[index], 2e-5)
    check(some.rmatvec(vectors.put(r)), r @ stored[:m, index], 2e-5)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("order", "FC")
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_products_statistics_and_copies(shape, order, dtype, backend):
    assert_products_match(backend, shape, order, dtype, vectors_on_host=sum(shape) % 4 == 0)


def test_a_matrix_that_starts_off_a_pack_is_read_entry_by_entry(put_on_gpu):
    A = np.random.default_rng(0).standard_normal(1 + 8 * 12)
    place = Place.of(on_device := put_on_gpu(A))
    operator = DeviceDense(launcher_for(place), on_device[1:].reshape(8, 12), place)
    np.testing.assert_allclose(
        host(operator.matvec(on_device[1:13])), A[1:].reshape(8, 12) @ A[1:13]
    )


def test_sums_are_the_same_from_run_to_run(put_on_gpu):
    """The emulated device takes the blocks in the other order each time."""
    A = put_on_gpu(np.random.default_rng(0).standard_normal((3000, 700)).astype("f4"))
    operator = DeviceDense(launcher_for(Place.of(A)), A, Place.of(A))
    found = [host(operator.rmatvec(operator.matvec(A[0]))).tobytes() for _ in range(3)]
    assert len(set(found)) == 1


def test_offsets_beyond_32_bits(ledger, tmp_path):
    """The file is sparse, so only the last line takes any room."""
    import cupy

    from gpudca._kernels.cuda.products import Sweep

    count, place = 2**22 + 8, Place("cupy", "cuda:0")
    data = np.memmap(tmp_path / "stored", np.int16, "w+", shape=(count, 1024))
    data[-1] = 2
    ones, last = cupy.ones(count), cupy.asarray([count - 1])
    stored = DeviceColumnMajor(launcher_for(place), ndarray(np.asarray(data)), True, ones, ones)
    assert stored.sums(last, cupy.ones(1024, "f4")).tolist() == [2048]
    assert stored.combination(last, cupy.full(1, 3, "f4")).tolist() == [6] * 1024
    stored.copy_columns(last, range(1024), None, out := cupy.empty((1, 1024)))
    assert out.tolist() == [[2] * 1024]

    operator = DeviceDense(stored.launch, cupy.ones((1024, 1), "f4"), place)
    operator = operator._changed(stored=stored, index=last)
    state, fixed, work = (cupy.zeros(10_000) for _ in range(3))
    work[2:5] = cupy.asarray([0.0, -1.0, 0.0])  # planned, so that x⁺ is the gradient
    fixed[len(SETTINGS) + FEATURE_ROWS.index("HIGH")] = np.inf
    parts = Sweep(operator)((state, fixed, work, 1, 1024, 0, 1), cupy.ones(1024, "f4"))
    assert parts.tolist() == [4096] * 1024
