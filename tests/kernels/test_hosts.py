"""The kernels on hosts that are hard on them. Each test has a process of its own."""

import compileall
import os
import pathlib
import shutil
import subprocess
import sys
import textwrap

import pytest

import gpudca
from gpudca._kernels.cpu import threads

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's system calls")
SOLVE = """
import gpudca
A, b, _ = gpudca.make_sparse_recovery(600, 1700, 20)
solve = lambda: gpudca.solve(A, b, gpudca.MCP(0.03))
"""
#: Two solves, a small one among them, that must share one warning.
FALLS_BACK = """
import warnings
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    results = solve(), gpudca.solve(A[:20, :30], b[:20], gpudca.MCP(0.03))
(warning,) = caught
print(*((result.status, result.kernels) for result in results), warning.message)
"""
#: It goes through a kernel, whose helper `shrink` the tests edit.
STEPS = """
import gpudca, numpy as np
A, b, _ = gpudca.make_sparse_recovery(30, 50, 3)
steps = lambda: gpudca.solve(A, b, gpudca.L1(0.1), method="pdcae", kernels="fused", max_iter=300)
"""
SHRINK, WRONG = "float(v - threshold)", "float(v - threshold / 2)"


def run(code, cwd=None, **environment):
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)],
        cwd=cwd,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@pytest.fixture
def copy(tmp_path):
    """Of the package, in a folder of its own."""
    ignored = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(
        pathlib.Path(gpudca.__file__).parent, tmp_path / "gpudca", ignore=ignored
    )


def test_an_edit_under_a_live_process_reaches_neither_it_nor_the_cache(copy):
    edit = f"""
import pathlib, gpudca._kernels.cpu.family
path = pathlib.Path("gpudca/_kernels/cpu/sweeps.py")
text = path.read_text("utf-8")
assert {SHRINK!r} in text
path.write_text(text.replace({SHRINK!r}, {WRONG!r}), "utf-8")
print(steps().status)
path.write_text(text, "utf-8")
"""
    for code in (edit, "print(steps().status)"):
        assert run(STEPS + code, copy.parent, NUMBA_CACHE_DIR=str(copy.parent)) == "converged"


def test_from_a_zip_other_code_has_another_key(copy, tmp_path):
    path, statuses = copy / "_kernels/cpu/sweeps.py", []
    for name in ("right", "wrong"):
        archive = shutil.make_archive(tmp_path / name, "zip", tmp_path, "gpudca")
        code = f"import sys; sys.path.insert(0, {archive!r})" + STEPS
        code += "assert '.zip' in gpudca.__file__; print(steps().converged)"
        statuses.append(run(code, NUMBA_CACHE_DIR=str(tmp_path)))
        path.write_text(path.read_text("utf-8").replace(SHRINK, WRONG), "utf-8")
    assert statuses == ["True", "False"]


def test_small_fits_are_interpreted_until_compiling_pays_and_then_from_the_cache(tmp_path):
    code = """
    import gpudca, numpy as np
    from gpudca._solvers.newton.active_set.rounds import ActiveSet
    import sys
    A, b, _ = gpudca.make_sparse_recovery(30, 50, 3)
    interpreted, xs = [], []

    def watch(frame, event, argument):
        if frame.f_code is ActiveSet.round.__code__:
            interpreted[-1] = True

    for _ in range(14):
        interpreted.append(False)
        sys.setprofile(watch)
        xs.append(gpudca.solve(A, b, gpudca.MCP(0.05)).x)
        sys.setprofile(None)
    assert np.ptp(xs, axis=0).max() < 1e-12
    assert interpreted == sorted(interpreted, reverse=True)
    print(sum(interpreted))
    """
    assert [run(code, NUMBA_CACHE_DIR=str(tmp_path)) for _ in "12"] == ["10", "0"]


def test_a_host_solver_that_was_edited_before_its_compilation_is_interpreted(copy):
    code = """
    import pathlib, warnings, gpudca, numpy as np
    gpudca.solve
    path = pathlib.Path("gpudca/_solvers/newton/active_set/support.py")
    path.write_text(path.read_text("utf-8").replace("x + step", "x - step"), "utf-8")
    with warnings.catch_warnings(record=True) as caught:
        print(gpudca.solve(np.eye(2), [3, 0], gpudca.L1(1), kernels="fused").x, caught[0].message)
    """
    assert run(code, copy.parent, NUMBA_CACHE_DIR="").startswith(
        "[2. 0.] The CPU kernels cannot run, as the source"
    )


@on_linux
def test_no_kernel_reads_or_writes_outside_an_array(request):
    """The kernels' own tests, and a path of every model, with each index checked."""
    chosen = [
        "kernels/test_cpu_kernels.py",
        "solvers/test_host_solver.py::test_a_history_changes_no_answer",
    ]
    arguments = ["-q", "-p", "no:cacheprovider", *(f"tests/{name}" for name in chosen)]
    code = f"import pytest; raise SystemExit(pytest.main({arguments}))"
    run(code, request.config.rootpath, GPUDCA_CHECK_KERNELS="1")


def test_memory_that_may_not_be_made_executable():
    deny = "import ctypes, sys\nif ctypes.CDLL(None).prctl(65, 1, 0, 0, 0): sys.exit()\n"
    if not (said := run(deny + SOLVE + FALLS_BACK)):
        pytest.skip("this kernel has no PR_SET_MDWE")
    assert said.count("('converged', 'portable')") == 2
    assert "may not make memory executable" in said


def test_an_install_of_bytecode_alone(copy):
    compileall.compile_dir(copy, quiet=1, legacy=True)
    for path in copy.rglob("*.py"):
        path.unlink()
    said = run(SOLVE + FALLS_BACK, copy.parent)
    assert said.count("('converged', 'portable')") == 2
    assert "without its .py files" in said


@on_linux
def test_a_fork_while_another_thread_compiles(tmp_path):
    code = """
    import os, threading, warnings, gpudca, numpy as np
    from gpudca._kernels.cpu import jit
    warnings.simplefilter("ignore")
    solve = lambda: gpudca.solve(np.eye(2), [3, 0], gpudca.L1(1), kernels="fused", method="pdcae")
    began, build = threading.Event(), jit.object_code
    jit.object_code = lambda *given: began.set() or build(*given)
    threading.Thread(target=solve).start()
    began.wait()
    if not (child := os.fork()):
        __import__("signal").alarm(60)
        os._exit(not solve().converged)
    print(os.waitpid(child, 0)[1])
    """
    assert run(code, NUMBA_CACHE_DIR=str(tmp_path)) == "0"


def test_a_solve_in_a_thread_that_outlives_the_main_one():
    code = """
import threading
def later():
    threading.main_thread().join()
    print(solve().status, solve().kernels)
threading.Thread(target=later).start()
"""
    assert run(SOLVE + code) == "converged fused"


@on_linux
def test_ctrl_c_stops_the_workers_of_a_batch():
    code = """
    import signal, threading, gpudca, numpy as np
    from gpudca._kernels.cpu import threads
    from gpudca._running.driving import at_once
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    threads._setting = lambda name: [2]
    __import__("threadpoolctl").threadpool_limits(2)
    rng, calls, solve = np.random.default_rng(0), [], at_once._with_gradients
    both_have_begun = threading.Barrier(2, timeout=60)

    def interrupted_early(*given):
        calls.append(threading.current_thread())
        if calls.count(threading.current_thread()) == 1:
            both_have_begun.wait()
        if threading.current_thread() is threading.main_thread():
            signal.raise_signal(signal.SIGINT)
        return solve(*given)

    at_once._with_gradients, at_once._ENTRIES = interrupted_early, 0
    try:
        gpudca.solve_many(rng.normal(size=(60, 200)), rng.normal(size=(60, 9600)), gpudca.L1(0.5))
    except KeyboardInterrupt:
        threads.in_parallel(lambda *span: __import__("time").sleep(0.3), 2, 10**9)
        print(len(calls))
    """
    assert int(run(code)) < 20  # of 300


@pytest.mark.parametrize(("setting", "count"), [("1", 1), ("3,2", 3), ("", 64), ("many", 64)])
def test_omp_num_threads_counts_where_no_blas_is_known(setting, count, monkeypatch):
    monkeypatch.setattr(threads, "_BLAS", [])
    monkeypatch.setattr(threads, "usable_cores", lambda: 64)
    monkeypatch.setenv("OMP_NUM_THREADS", setting)
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    with threads.own_threads():
        assert threads.thread_count(1000, 10**10) == count


@pytest.mark.parametrize("entries", [10**6, 10**7, 10**8, 10**9])
def test_on_64_cores_handing_out_the_parts_takes_no_longer_than_one_of_them(entries, monkeypatch):
    monkeypatch.setattr(threads, "_threads", 64)
    parts = threads.thread_count(1000, entries)
    assert 1 < parts <= entries / parts / threads._ENTRIES_PER_HANDOVER
