"""Global settings of the libraries are set for a solve, and put back."""

import concurrent.futures
import contextlib
import sys
import threading

import numpy as np
import pytest
import threadpoolctl
import torch
from reference import assert_solved, small_problem

import gpudca

BLAS = threadpoolctl.ThreadpoolController().select(user_api="blas")


@pytest.mark.parametrize(
    "lower",
    [
        lambda: torch.set_float32_matmul_precision("medium"),
        lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", True),
        lambda: setattr(torch.backends.cuda.matmul, "fp32_precision", "tf32"),
    ],
)
def test_torchs_settings_do_not_spoil_the_answer_and_come_back(lower):
    A, b = (v.astype(np.float32) for v in small_problem())
    inside = set()

    def look(state):
        inside.add((torch.backends.cuda.matmul.allow_tf32, torch.is_autocast_enabled("cpu")))

    def all_settings():
        found = [
            torch.backends.cuda.matmul.fp32_precision,
            torch.backends.mkldnn.matmul.fp32_precision,
        ]
        with contextlib.suppress(RuntimeError):
            found.append(torch.get_float32_matmul_precision())
        return [*found, torch.is_autocast_enabled("cpu")]

    lower()
    try:
        with torch.autocast("cpu"):
            before = all_settings()
            result = gpudca.solve(torch.tensor(A), b, gpudca.MCP(0.1), callback=look)
            assert all_settings() == before
    finally:
        torch.set_float32_matmul_precision("highest")
    assert inside == {(False, False)}
    assert_solved(result, A, b, gpudca.MCP(0.1), rounding=1e-4)


def state_of_the_process():
    threads = [library["num_threads"] for library in BLAS.info()]
    of_torch = torch.is_grad_enabled(), torch.is_autocast_enabled("cpu")
    return threads, of_torch, torch.get_float32_matmul_precision(), np.geterr()


def test_ctrl_c_at_any_moment_leaves_the_settings_as_they_were():
    """It strikes at each call and return that concerns a setting, in turn."""
    A, b = map(torch.tensor, small_problem())
    concerned = ("settings.py", "threads.py", "contextlib.py", "threadpoolctl.py", "grad_mode.py")

    def is_interrupted(turn):
        def strike(frame, event, _):
            nonlocal turn
            if event in ("call", "c_return") and frame.f_code.co_filename.endswith(concerned):
                turn -= 1
                if turn < 0:
                    raise KeyboardInterrupt

        try:
            sys.setprofile(strike)
            gpudca.solve(A, b, gpudca.L1(0.1), kernels="fused")
        except KeyboardInterrupt:
            return True
        finally:
            sys.setprofile(None)
        return False

    is_interrupted(10**9)
    turn = 0
    torch.set_float32_matmul_precision("medium")
    try:
        with BLAS.limit(limits=2), torch.autocast("cpu"):
            before = state_of_the_process()
            while is_interrupted(turn := turn + 1):
                assert state_of_the_process() == before, turn
    finally:
        torch.set_float32_matmul_precision("highest")
    assert turn > 100


def test_solves_that_overlap_in_threads_give_blas_its_threads_back():
    (A, b), (first_in, second_in, first_out) = small_problem(), (threading.Event() for _ in "123")

    def solve(entered, awaited):
        def pause(iterate):
            entered.set()
            awaited.wait()

        gpudca.solve(A, b, gpudca.L1(0.1), kernels="fused", callback=pause)
        first_out.set()

    with threadpoolctl.threadpool_limits(2, "blas"):
        before = state_of_the_process()
        with concurrent.futures.ThreadPoolExecutor(2) as pool:
            first = pool.submit(solve, first_in, second_in)
            first_in.wait()
            assert state_of_the_process() != before
            pool.submit(solve, second_in, first_out).result(), first.result()
            assert state_of_the_process() == before
