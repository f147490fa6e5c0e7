"""What a solve asks of the device, counted by the emulated one."""

import numpy as np
import pytest
import scipy.sparse
from reference import LOSSES, NAMES, assert_solved, make_penalty, small_problem

import gpudca
from emulated.devices import emulation, to_gpu
from gpudca._arrays import place, upload
from gpudca._operators.convert import Source
from gpudca._operators.dense import Dense

pytestmark = pytest.mark.filterwarnings("ignore:The solve did not converge")
each_backend = pytest.mark.parametrize("backend", ["cupy", "torch"])


def per_iteration(ledger, A, b, p, **keywords):
    counts = []
    for count in (1, 10, 50):
        ledger.reset()
        gpudca.solve(A, b, p, device="cuda", lipschitz=9, tol=0, max_iter=count, **keywords)
        counts.append(np.array([ledger.operations, ledger.reads]))
    return (counts[2] - counts[1]) / 40


@pytest.mark.parametrize("name", NAMES)
def test_a_pdcae_iteration_is_three_launches_and_seldom_a_read(name, ledger):
    A, b = small_problem(150, 200)
    p = make_penalty(name, 0.01, weights=[1.5] * 200, positive=True)
    operations, reads = per_iteration(ledger, np.asfortranarray(A), b, p, method="pdcae", ridge=0.1)
    assert operations <= (4.2 if name == "trimmed" else 3.2)
    assert reads <= 0.2


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(
    ("layout", "most"), [(np.asfortranarray, 3.6), (scipy.sparse.csc_array, 6)]
)
def test_every_loss_and_the_centring_are_fused(loss, layout, most, ledger):
    A, b = small_problem(150, 200, loss)
    model = {"loss": loss, "fit_intercept": True, "sample_weight": np.linspace(0.5, 1, 150)}
    found = per_iteration(ledger, layout(A), b, gpudca.LogSum(0.01), method="pdcae", **model)
    assert found[0] <= most + 1.5 * (loss != "squared")  # the last intercept takes a few more steps
    assert found[1] <= 0.4


@pytest.mark.parametrize(
    ("keywords", "operations", "reads"),
    [
        ({"method": "gist"}, 10, 2),
        ({"method": "pdcae", "kernels": "portable"}, 50, 1),
        ({"method": "gist", "kernels": "portable"}, 90, 2),
    ],
)
def test_other_iterations_are_capped(keywords, operations, reads, ledger):
    found = per_iteration(ledger, *small_problem(150, 200), gpudca.MCP(0.001), **keywords)
    assert found[0] <= operations
    assert found[1] <= reads


def test_the_ledger_counts_the_bytes_that_a_kernel_moves(ledger):
    """One product reads A once, and only the columns that it needs."""
    from gpudca._kernels.cuda.dense import DeviceDense
    from gpudca._kernels.cuda.launcher import launcher_for

    gpu, A = place.Place("cupy", "cuda:0"), np.ones((1000, 400), order="F")
    operator = DeviceDense(launcher_for(gpu), gpu.put(A), place.HOST)
    ledger.reset()
    operator.rmatvec(np.ones(1000))
    assert 1 <= ledger.bytes / A.nbytes <= 1.05
    ledger.reset()
    operator.matvec(1.0 * (np.arange(400) % 2))
    assert 0.5 <= ledger.bytes / A.nbytes <= 0.7


@pytest.mark.parametrize("layout", [np.asfortranarray, np.ascontiguousarray, lambda A: A[::-1]])
@each_backend
def test_a_large_upload_goes_in_pieces(layout, backend, monkeypatch):
    monkeypatch.setattr(upload, "PIECE_BYTES", 2**14)
    A = layout(small_problem(300, 200)[0])
    with emulation(backend) as ledger:
        uploaded = place.Place(backend, "cuda:0").put(A, "float32")
        assert ledger.pinned_bytes <= 2 * 2**14
        assert ledger.peak == ledger.uploads[True] == A.nbytes // 2
        assert ledger.calls["upload"] >= A.nbytes // 2**15
        np.testing.assert_array_equal(place.to_numpy(uploaded), A.astype("f4"))


@pytest.mark.parametrize("order", "FC")
def test_a_tall_matrix_with_an_intercept_is_not_copied(order, ledger):
    A, b = small_problem(70_000, 100, correlation=0.5)
    given = to_gpu(np.asarray(A + 1, order=order), "cupy")
    ledger.reset()
    assert gpudca.solve(given, b, gpudca.MCP(0.01), fit_intercept=True).converged
    assert ledger.peak - A.nbytes <= 0.5 * A.nbytes


@each_backend
def test_sparse_data_stay_within_their_estimate_and_use_no_sparse_times_sparse(backend):
    rng = np.random.default_rng(0)
    A = scipy.sparse.random_array((20_000, 600), density=0.25, rng=rng, format="csc")
    b = A[:, :9].sum(axis=1) + rng.standard_normal(20_000)
    with emulation(backend) as ledger:
        result = gpudca.solve(A, b, gpudca.L1(50), device="cuda", fit_intercept=True)
    assert_solved(result, A, b, gpudca.L1(50), fit_intercept=True, rounding=1e-7)
    assert ledger.peak <= Source.of(A).size("float64", place.Place(backend, "cuda:0"))
    assert "spgemm" not in ledger.calls


def test_too_little_memory_is_refused_or_does_without_the_16_bit_copy(ledger):
    (A, b, _), p = gpudca.make_sparse_recovery(300, 3000, 30), gpudca.LogSum(2e-3)
    ledger.capacity = A.nbytes // 2
    with pytest.raises(
        gpudca.DeviceError, match=r"A needs 36 MB, and 3.6 MB is free. Use dtype='float32', dev"
    ):
        gpudca.solve(scipy.sparse.csc_array(A), b, p, device="cuda")
    ledger.capacity = int(1.35 * A.nbytes)
    assert_solved(gpudca.solve(A, b, p, device="cuda"), A, b, p)
    assert not any("short" in name for name in ledger.calls)


def test_float32_work_on_float64_host_data_is_checked_by_two_products(ledger, monkeypatch):
    (A, b), products = small_problem(200, 90), []
    for name in ("matvec", "rmatvec", "matmat", "rmatmat", "square_sums"):

        def counted(self, *given, original=getattr(Dense, name)):  # noqa: B008
            products.append(
                isinstance(self.matrix, np.ndarray) and np.shares_memory(self.matrix, A)
            )
            return original(self, *given)

        monkeypatch.setattr(Dense, name, counted)
    keywords = {"device": "cuda", "dtype": "float32", "fit_intercept": True}
    result = gpudca.solve(A, b, gpudca.MCP(0.1), **keywords)
    assert_solved(result, A, b, gpudca.MCP(0.1), fit_intercept=True)
    assert sum(products) == 2
    path = gpudca.solve_path(A, b, gpudca.MCP(1), n_lams=10, **keywords)
    for lam, result in zip(path.lams, path.results, strict=True):
        assert_solved(result, A, b, gpudca.MCP(lam), fit_intercept=True)
    assert sum(products) == 4
