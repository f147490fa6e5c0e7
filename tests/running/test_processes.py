"""Threads, forks, read-only installs and Ctrl-C."""

import concurrent.futures
import multiprocessing
import os
import shutil
import subprocess
import sys

import joblib
import numpy as np
import pytest
import threadpoolctl
import torch
from reference import (
    assert_solved,
    small_problem,
)

import gpudca

A, b = small_problem(40, 12)
MCP, L1 = gpudca.MCP(0.1), gpudca.L1(0.1)


def threaded_objective(seed):
    X, y, _ = gpudca.make_sparse_recovery(600, 1700, 20, seed=seed)
    result = gpudca.solve(X, y, gpudca.LogSum(0.02))
    assert result.kernels == "fused"
    return result.objective


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_threads_forks_and_joblib_workers():
    expected = [threaded_objective(seed) for seed in range(2)]
    before = threadpoolctl.threadpool_info(), torch.get_num_threads(), dict(os.environ)
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert list(pool.map(threaded_objective, [0, 1] * 3)) == pytest.approx(expected * 3)
    assert (threadpoolctl.threadpool_info(), torch.get_num_threads(), dict(os.environ)) == before
    with multiprocessing.get_context("fork" if hasattr(os, "fork") else "spawn").Pool(2) as pool:
        assert pool.map_async(threaded_objective, range(2)).get(120) == pytest.approx(expected)
    jobs = (joblib.delayed(gpudca.solve)(A, b, MCP, kernels="fused") for _ in range(2))
    for result in joblib.Parallel(2)(jobs):
        assert_solved(result, A, b, MCP)


def test_an_install_with_nowhere_to_cache(tmp_path):
    """Files in place of the cache folders stop even root from writing there."""
    package = shutil.copytree(
        os.path.dirname(gpudca.__file__),
        tmp_path / "gpudca",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    (package / "_kernels" / "__pycache__").touch()
    code = (
        "import gpudca, numpy as np; assert gpudca.__file__.startswith(__import__('os').getcwd());"
        "print(gpudca.solve(np.eye(2), [3, 0], gpudca.L1(1), kernels='fused').x.round(3))"
    )
    environment = {"HOME": os.devnull, "XDG_CACHE_HOME": os.devnull}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert (done.stdout, done.stderr.count("RuntimeWarning: Compiled kernels")) == ("[2. 0.]\n", 1)


def test_ctrl_c_passes_through_and_settings_come_back():
    def interrupt(state):
        raise KeyboardInterrupt

    gpudca.solve(A, b, MCP, kernels="fused")
    before = threadpoolctl.threadpool_info(), np.geterr()
    with pytest.raises(KeyboardInterrupt):
        gpudca.solve(A, b, MCP, kernels="fused", callback=interrupt)
    assert (threadpoolctl.threadpool_info(), np.geterr()) == before


def test_a_first_tiny_fit_compiles_nothing(tmp_path):
    code = "import gpudca, numpy as np; print(gpudca.solve(np.eye(2), [3, 0], gpudca.MCP(1)).x)"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert subprocess.check_output([sys.executable, "-c", code], env=environment) == b"[3. 0.]\n"
    assert not list(tmp_path.rglob("*.kernel"))
