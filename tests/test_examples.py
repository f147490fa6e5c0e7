"""The examples, the docs' code, the plots and the benchmarks run, and show what they claim."""

import json
import os
import pathlib
import re
import runpy
import socket
import subprocess
import sys

import cases
import contenders
import cpu_vs_gpu
import matplotlib.pyplot as plt
import numpy as np
import paper_tables
import pytest
from reference import NAMES, make_penalty, measure, small_problem

import gpudca

ROOT = pathlib.Path(__file__).parents[1]


def example(name):
    return runpy.run_path(ROOT / "examples" / f"{name}.py")


def test_diabetes():
    fits = example("diabetes")["fits"]
    np.testing.assert_allclose(fits["L1"], fits["Lasso"], atol=1e-4)
    assert np.count_nonzero(fits["MCP"]) < np.count_nonzero(fits["L1"])


def test_own_penalty():
    x = example("own_penalty")["fits"][3]
    assert (np.flatnonzero(x).tolist(), x.sum()) == ([0, 1, 2], pytest.approx(1))


def test_own_loss():
    errors = example("own_loss")["errors"]
    assert errors["log-cosh"] < 0.1 < errors["squared"]


def test_compressed_sensing():
    recovered = example("compressed_sensing")["recovered"]
    assert recovered["L1MinusL2"] >= recovered["L1"] + 3


def test_image_from_fourier():
    errors = example("image_from_fourier")["errors"]
    assert errors["LogSum"] < min(0.05, errors["L1"])


def test_feature_selection():
    found = example("feature_selection")["found"]
    assert found["mcp"][0] < found["l1"][0]
    assert found["mcp"][1] > 0.9


def test_sharded_rows_under_torchrun(tmp_path):
    A, b = small_problem(61, 20)
    np.save(tmp_path / "A", A)
    np.save(tmp_path / "b", b)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = (
        f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}"
    )
    subprocess.run(
        [
            sys.executable,
            *launch.split(),
            ROOT / "examples" / "sharded_rows.py",
            "A.npy",
            "b.npy",
            "--lam",
            "0.1",
            "--output",
            "x.npy",
        ],
        cwd=tmp_path,
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"},
        check=True,
    )
    assert measure(A, b, gpudca.L1MinusL2(0.1), np.load(tmp_path / "x.npy"))[1] <= 1e-3


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda path: path.name
)
def test_the_docs_code_runs_and_their_links_lead_somewhere(page):
    """A block that needs a GPU or a cluster is fenced as `py`, and only compiled."""
    text, names = page.read_text("utf-8"), {}
    for kind, code in re.findall(r"```(py|python)\n(.*?)```", text, re.DOTALL):
        compiled = compile(code, page.name, "exec")
        if kind == "python":
            exec(compiled, names)
    plt.close("all")
    for link in re.findall(r"\]\((?!http|#)([^)#]+)", text):
        assert (page.parent / link).exists(), link


def test_plots_draw_the_data():
    A, b = small_problem()
    result = gpudca.solve(A, b, gpudca.MCP(0.1), method="pdcae", history=True)
    np.testing.assert_array_equal(result.plot().lines[0].get_ydata(), result.history.stationarity)
    assert len(gpudca.solve(A, b, gpudca.MCP(0.3)).plot().lines[0].get_xdata()) == 4
    path = gpudca.solve_path(A, b, gpudca.MCP(1), n_lams=6)
    assert len(path.plot(names=range(25)).lines) == path.xs.any(axis=0).sum()
    model = gpudca.DCRegressorCV(alphas=4).fit(A, b)
    np.testing.assert_array_equal(model.plot().lines[0].get_ydata(), model.cv_losses_.mean(axis=1))
    ax = None
    for name in NAMES:
        ax = make_penalty(name, 1).plot(ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.abs(ax.lines[0].get_xdata()))
    gpudca.solve(A, 0 * b, gpudca.L1(1), history=True).plot()
    gpudca.solve_path(A, 0 * b, gpudca.L1(1), lams=[1, 0]).plot()
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def test_cpu_vs_gpu_reports_rows_and_skips(tmp_path, capsys):
    options = f"--methods auto --dtypes float32 --kernels fused --output {tmp_path}/r.json"
    assert cpu_vs_gpu.main(options.split()) == 0
    stored = json.loads((tmp_path / "r.json").read_text())
    assert {(row["backend"], row["device"]) for row in stored["rows"]} >= {
        ("numpy", "cpu"),
        ("torch", "cpu"),
    }
    assert (
        any(row["device"] != "cpu" for row in stored["rows"])
        or "Skipped: cupy" in capsys.readouterr().out
    )
    assert (tmp_path / "r.png").exists()


def test_paper_tables_resumes(tmp_path, monkeypatch, capsys):
    solved = []
    monkeypatch.setattr(paper_tables, "run", lambda *job: solved.append(job[2]) or [418, 0.076, 1])
    for count in "12":
        paper_tables.main(
            [
                "--tables",
                "4",
                "--methods",
                "pdcae",
                "--instances",
                count,
                "--output",
                f"{tmp_path}/r.json",
            ]
        )
    assert solved == [0, 1]
    assert "418 (+10.0%)" in capsys.readouterr().out


@pytest.mark.parametrize(
    "case", [cases.correlated("squared", 60, 90), cases.sparse(200, 500)], ids=["path", "sparse"]
)
def test_the_peer_benchmarks_check_agrees_with_the_tests(case):
    x, lam = contenders.gpudca_default(case, 1e-3)[-1], case.lams[-1]
    weights = np.full(len(case.b), case.weight)
    expected = measure(case.A, case.b, gpudca.MCP(lam), x, sample_weight=weights)
    assert case.measure(x, lam) == pytest.approx(expected, abs=1e-9)
