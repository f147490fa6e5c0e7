"""What a solve asks of the device, counted by the emulated one."""

import os
import subprocess
import sys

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


def test_a_cpu_tensor_goes_through_the_pinned_buffers(monkeypatch):
    monkeypatch.setattr(upload, "PIECE_BYTES", 2**14)
    A = small_problem(300, 200)[0]
    with emulation("torch") as ledger:
        uploaded = place.Place("torch", "cuda:0").put(place.Place("torch").put(A))
        assert ledger.uploads[True] == A.nbytes
        np.testing.assert_array_equal(place.to_numpy(uploaded), A)


def test_an_upload_while_python_is_exiting():
    emulation("cupy")  # which may skip
    code = """if True:
    import atexit, emulated, numpy as np
    from gpudca._arrays import Place

    @atexit.register
    def upload():
        with emulated.device("cupy"):
            print(Place("cupy", "cuda:0").put(np.ones(2**21)).get().sum())
    """
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    assert float(subprocess.check_output([sys.executable, "-c", code], env=environment)) == 2**21


@pytest.mark.parametrize(
    ("backend", "times", "order"), [("cupy", 1.3, "F"), ("torch", 1.3, "C"), ("cupy", 4, "C")]
)
def test_the_papers_problem_on_a_gpu_that_it_exceeds(backend, times, order):
    (A, b, _), p = gpudca.make_sparse_recovery(), gpudca.LogSum(5e-4)
    with emulation(backend) as ledger:
        ledger.capacity = int(A.nbytes / times)
        result = gpudca.solve(np.asarray(A, order=order), b, p, device="cuda")
    assert_solved(result, A, b, p)
    assert result.route == "working-set-pdcae"
    assert sum(ledger.uploads.values()) <= 5 * A.nbytes


def test_a_gpu_that_cannot_hold_the_vectors_is_refused_before_any_work(ledger):
    A, b, _ = gpudca.make_sparse_recovery()
    ledger.capacity = A.nbytes // 20
    with pytest.raises(MemoryError, match=r"A takes 14.7 MB.*need 1.05 MB, and 737 kB is free"):
        gpudca.solve(A, b, gpudca.LogSum(5e-4), device="cuda")
    assert sum(ledger.uploads.values()) < A.nbytes / 50


def test_a_result_says_when_the_host_iterated(ledger):
    result = gpudca.solve(*small_problem(), gpudca.MCP(0.1), device="cuda")
    assert repr(result).endswith("cuda:0, fused, iterated on the host)")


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
    A = scipy.sparse.random_array((20_000, 600), density=0.25, random_state=rng, format="csc")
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
