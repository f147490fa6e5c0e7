"""The scripts of a first run on a GPU tell the truth."""

import json
import pathlib
import time

import cpu_vs_gpu
import device_counts
import gpu_report
import pytest

import gpudca
from emulated.devices import HARDWARE
from gpudca._arrays import gpus
from gpudca._kernels.cuda.launcher import Launcher

no_hardware = pytest.mark.skipif(HARDWARE, reason="a GPU is present")


@pytest.fixture
def benchmark(tmp_path):
    def run(*more):
        options = f"--methods auto --dtypes float32 --kernels fused --output {tmp_path}/r.json"
        code = cpu_vs_gpu.main([*options.split(), *more])
        return code, json.loads((tmp_path / "r.json").read_text())

    return run


def test_the_benchmark_iterates_on_the_gpu(backend, benchmark):
    code, report = benchmark("--require-gpu")
    routes = {(row["backend"], row["device"]): row["route"] for row in report["rows"]}
    assert (code, routes[backend, "cuda:0"]) == (0, "working-set-pdcae")


def test_the_timed_call_compiles_nothing_and_uploads_through_the_pinned_buffers(
    ledger, benchmark, monkeypatch
):
    measure, calls = cpu_vs_gpu.measure, []

    def counted(place, A, *others):
        ledger.reset()
        row = measure(place, A, *others)
        calls.append((set(ledger.calls), ledger.uploads[True] / A.nbytes))
        return row

    monkeypatch.setattr(cpu_vs_gpu, "measure", counted)
    assert benchmark("--dtypes", "float64")[0] == 0
    (first, _), (second, pinned) = calls[-2:]
    assert (second <= first, "sweep<short, float, 1, 4>" in second, pinned) == (True, True, 1)


@no_hardware
def test_without_a_gpu_it_fails_only_if_one_is_required(benchmark, tmp_path):
    code, report = benchmark()
    assert (code, len(report["skipped"]), report["rows"][0]["first_call"] > 0) == (0, 2, True)
    assert (tmp_path / "r.png").exists() == gpus.installed("matplotlib")
    assert benchmark("--require-gpu")[1]["failed"] == ["No GPU was used."]


def test_a_lack_of_memory_is_a_skip(ledger, benchmark):
    ledger.capacity = 10**7
    code, report = benchmark("--dtypes", "float32", "float64")
    assert (code, report["failed"], "float64" in report["skipped"][-1]) == (0, [], True)
    ledger.capacity = 1000
    assert benchmark()[0] == 1


def test_a_crash_is_a_failure(ledger, benchmark, monkeypatch):
    """In one precision only, so that a GPU was still used."""
    launch = Launcher.__call__

    def crashing(launcher, source, name, *others, **more):
        if name == "copy_columns<double, short, true>":
            raise RuntimeError("cudaErrorIllegalAddress")
        launch(launcher, source, name, *others, **more)

    monkeypatch.setattr(Launcher, "__call__", crashing)
    code, report = benchmark("--dtypes", "float32", "float64")
    assert (code, ["IllegalAddress" in line for line in report["failed"]]) == (1, [True])


@no_hardware
def test_a_solve_that_stops_short_is_a_failure(benchmark, monkeypatch):
    solve = gpudca.solve
    monkeypatch.setattr(gpudca, "solve", lambda *given, **more: solve(*given, tol=0.5, **more))
    code, report = benchmark()
    assert (code, "stationarity" in report["failed"][0]) == (1, True)


def test_it_takes_many_targets(ledger, benchmark):
    code, report = benchmark("--methods", "many", "--dtypes", "float64")
    assert (code, report["rows"][-1]["route"]) == (0, "lockstep")


def test_the_gpu_report(ledger, tmp_path):
    options = "--quick --cases log-1 --sizes 1 --tests test_sums_are_the"
    assert gpu_report.main([*options.split(), "--output", f"{tmp_path}/report.md"]) == 0
    report = (tmp_path / "report.md").read_text("utf-8")
    words = ("Emulated A100", "first_call", " passed", "| log-1 | cupy")
    assert [report.index(word) for word in words] == sorted(map(report.index, words))


@no_hardware
def test_the_gpu_report_fails_without_a_gpu(tmp_path):
    assert gpu_report.main(["--output", f"{tmp_path}/report.md"]) == 1
    assert "No usable GPU" in (tmp_path / "report.md").read_text("utf-8")


def test_a_part_is_written_as_it_goes_and_stopped_at_the_limit(tmp_path):
    """The program ends only if the report does not yet have its first line."""
    path = tmp_path / "report.md"
    code = (
        f"import time; print('begun'); time.sleep(1); assert 'begun' in open({str(path)!r}).read()"
    )

    def work():
        return gpu_report._python(time.monotonic() + 4, "-c", code + "; time.sleep(200)")[0] is None

    assert gpu_report._write_section(path, "A part", work)
    assert "stopped at the time limit" in pathlib.Path(path).read_text("utf-8")


@pytest.mark.parametrize(
    ("summary", "passed"),
    [("7 passed in 9s", True), ("1 failed, 7 passed in 9s", False), ("no tests ran", False)],
)
def test_tests_that_were_stopped_count_as_far_as_they_ran(summary, passed, monkeypatch):
    monkeypatch.setattr(gpu_report, "_python", lambda *given: (None, f"...\n{summary}\n"))
    assert gpu_report._tests(0, "") == passed


def test_amdahls_law():
    """On two cores: all serial, all parallel, and one second of each in elapsed time."""
    found = [device_counts.on_more_cores(2, cpu, 2) for cpu in (2, 4, 3)]
    assert found == [2, 0.5, 1.25]
