import itertools
import threading
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
import torch
from reference import NAMES, host, make_penalty, small_problem

import gpudca
from gpudca._kernels import quantisation
from gpudca._kernels.cpu import operators, passes, step, threads

pytestmark = pytest.mark.filterwarnings("ignore:The solve did not converge")


@pytest.fixture(autouse=True)
def small_problems_use_everything(monkeypatch):
    monkeypatch.setattr(operators, "_TINY", 0)
    monkeypatch.setattr(operators, "_WORTH_COMPRESSING", 0)
    monkeypatch.setattr(threads, "_ENTRIES_PER_HANDOVER", 100)


def assert_same_iterates(A, b, p, atol=1e-10, **keywords):
    fused, portable = (
        gpudca.solve(A, b, p, kernels=kernels, tol=0, max_iter=12, **keywords)
        for kernels in ("fused", "portable")
    )
    assert (fused.kernels, portable.kernels) == ("fused", "portable")
    np.testing.assert_allclose(host(fused.x), host(portable.x), atol=atol)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    "layout", [np.asfortranarray, np.ascontiguousarray, scipy.sparse.csr_array]
)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_fused_and_portable_iterates_agree(name, layout, dtype):
    A, b = small_problem(37, 53)
    A, rng = layout(A.astype(dtype)), np.random.default_rng(0)
    extras = {"sample_weight": rng.uniform(0, 2, 37), "ridge": 0.1, "fit_intercept": True}
    for method, full in itertools.product(("pdcae", "gist"), (False, True)):
        p = make_penalty(
            name, 0.05, **({"weights": rng.uniform(0, 2, 53), "positive": True} if full else {})
        )
        atol = 1e-10 if dtype == np.float64 else 2e-3
        assert_same_iterates(A, b, p, atol, method=method, **(extras if full else {}))


@pytest.mark.parametrize("loss", ["logistic", "poisson"])
@pytest.mark.parametrize("transpose", [False, True])
def test_torch_tensors_and_other_losses(loss, transpose):
    A, b = small_problem(41, 19, loss)
    A = torch.tensor(A.T.copy()).T if transpose else torch.tensor(A)
    assert_same_iterates(A, b, gpudca.SCAD(0.1), method="pdcae", loss=loss, fit_intercept=True)


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (9, 1), (1, 15001), (7, 15001), (70, 600)])
@pytest.mark.parametrize("order", ["F", "C"])
def test_products_statistics_and_the_16_bit_copy(shape, order):
    rng = np.random.default_rng(0)
    A = np.asarray(rng.standard_normal(shape) + 3, order=order)
    x, r, w = rng.standard_normal(shape[1]), rng.standard_normal(shape[0]), rng.random(shape[0])
    operator, means = operators.CompiledDense(A), rng.random(shape[1])
    with threads.own_threads():
        for v in (x, x * (np.arange(len(x)) % 50 == 0), 0 * x):
            np.testing.assert_allclose(operator.matvec(v), A @ v)
        np.testing.assert_allclose(operator.rmatvec(r), r @ A)
        np.testing.assert_allclose(operator.least_squares(x, r, w)[1], (w * (A @ x - r)) @ A)
        np.testing.assert_allclose(operator.square_sums(w, means), w @ (A - means) ** 2)
        stored = operator.compressed(means, np.ones(len(means))).stored
    level = np.abs(A - means).max(0) / quantisation.LEVELS
    assert (np.abs(stored.data.T[: len(A)] * stored.scales - (A - means)) <= 0.501 * level).all()


def test_gist_does_not_read_the_zero_columns():
    A = np.asfortranarray(np.ones((8, 6)))
    A[:, 1::2] = np.nan
    assert operators.CompiledDense(A).matvec(np.array([1.0, 0, 2, 0, 3, 0])).tolist() == [6] * 8


@pytest.mark.parametrize("order", ["F", "C"])
def test_an_iteration_reads_the_matrix_once_and_never_copies_it(order, monkeypatch):
    A, b, _ = gpudca.make_sparse_recovery(600, 1500, 20)
    A, lines_read = np.asarray(A, order=order), []

    def solve(count):
        lines_read.clear()
        gpudca.solve(
            A, b, gpudca.L1(0.01), method="pdcae", kernels="fused", lipschitz=9, max_iter=count
        )
        return sum(lines_read)

    for name, at in {"dots": 2, "combine": 2, "row_sweep": 1}.items():

        def counted(*given, kernel=getattr(passes, name), at=at):  # noqa: B008
            lines_read.append(given[at + 1] - given[at])
            kernel(*given)

        monkeypatch.setattr(passes, name, counted)
    # By column, the compiled loop sweeps the matrix itself, and takes no other product.
    assert (solve(45) - solve(5)) / 40 <= (1.02 * A.shape[0] if order == "C" else 0)
    tracemalloc.start()
    solve(5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.1 * A.nbytes


def test_offsets_beyond_32_bits(tmp_path):
    """The file is sparse, so only the last line takes any room."""
    stored = np.memmap(tmp_path / "stored", np.int16, "w+", shape=(2**21 + 8, 1024))
    stored[-1] = 2
    last = operators.ColumnMajor(
        np.asarray(stored), np.array([len(stored) - 1]), np.ones(1), 1024, np.dtype(np.float32)
    )
    assert last.dots(np.ones(1024, np.float32)).tolist() == [2048]
    assert last.combine(np.array([3.0])).tolist() == [6] * 1024


def test_no_thread_is_left_waiting_if_the_leader_never_starts(monkeypatch):
    A, b, _ = gpudca.make_sparse_recovery(600, 1500, 20)
    helpers = []

    def interrupted(tasks):
        helpers.append(threading.Thread(target=tasks[1], daemon=True))
        helpers[0].start()
        raise KeyboardInterrupt

    monkeypatch.setattr(step, "thread_count", lambda *given: 2)
    monkeypatch.setattr(step, "together", interrupted)
    with pytest.raises(KeyboardInterrupt):
        gpudca.solve(np.asfortranarray(A), b, gpudca.L1(0.01), method="pdcae", kernels="fused")
    helpers[0].join(120)
    assert not helpers[0].is_alive()
