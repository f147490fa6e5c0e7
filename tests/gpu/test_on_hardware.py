"""The kernel contract on real GPUs. The tests that take the `put` fixture run there too."""

import numpy as np
import pytest
from contract import assert_solves_match, assert_steps_match
from reference import METHODS, NAMES, assert_solved, small_problem

import gpudca
from gpudca._arrays.place import Place


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_steps(name, dtype, put_on_gpu):
    for shape in [(1, 1), (131, 300), (5, 140_001)]:
        for full in (False, True):
            assert_steps_match(Place.of(put_on_gpu(np.zeros(1))), name, shape, dtype, full)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("method", METHODS)
def test_whole_solves(name, method, put_on_gpu):
    assert_solves_match(put_on_gpu, name, method)


@pytest.mark.parametrize("method", ["auto", "pdcae", "gist"])
def test_the_headline_call(method, put_on_gpu):
    backend, p = Place.of(put_on_gpu(np.zeros(1))).backend, gpudca.L1MinusL2(5e-4)
    A, b, _ = gpudca.make_sparse_recovery()
    result = gpudca.solve(A, b, p, method=method, device="cuda", backend=backend)
    assert (type(result.x), result.backend, result.kernels) == (np.ndarray, backend, "fused")
    assert_solved(result, A, b, p)


def test_the_callers_stream_is_used(put_on_gpu):
    (A, b), place = small_problem(), Place.of(put_on_gpu(np.zeros(1)))
    cuda = __import__(place.backend).cuda
    stream, seen = cuda.Stream(), []
    current = cuda.get_current_stream if place.backend == "cupy" else cuda.current_stream
    with stream if place.backend == "cupy" else cuda.stream(stream):
        result = gpudca.solve(
            put_on_gpu(A), b, gpudca.MCP(0.1), callback=lambda _: seen.append(current())
        )
        assert_solved(result, A, b, gpudca.MCP(0.1))
    assert seen
    assert all(one == stream for one in seen)
