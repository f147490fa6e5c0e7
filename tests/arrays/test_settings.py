"""Global settings of the libraries are set for a solve, and put back."""

import contextlib

import numpy as np
import pytest
import torch
from reference import assert_solved, small_problem

import gpudca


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
