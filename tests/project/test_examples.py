"""The examples, the docs' code and the plots run, and show what they claim."""

import os
import pathlib
import re
import runpy
import shlex
import shutil
import socket
import subprocess
import sys
import zipfile

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pytest
from reference import LOOPBACK, NAMES, make_penalty, measure, small_problem

import gpudca

ROOT = pathlib.Path(__file__).parents[2]


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def test_diabetes():
    fits = example("diabetes")["fits"]
    np.testing.assert_allclose(fits["L1"], fits["Lasso"], atol=1e-4)
    assert np.count_nonzero(fits["MCP"]) < np.count_nonzero(fits["L1"])


def test_own_penalty():
    x = example("own_penalty")["fits"][3]
    assert (np.flatnonzero(x).tolist(), x.sum()) == ([0, 1, 2], pytest.approx(1))


def test_boosted_dca():
    results = example("boosted_dca")["results"]
    assert results["BoostedDCA"].n_iter < results["pdca"].n_iter / 3
    assert results["BoostedDCA"].objective == pytest.approx(results["pdca"].objective, rel=1e-3)


def test_matrix_completion():
    errors = example("matrix_completion")["errors"]
    assert errors["MCP"] < errors["L1MinusL2"] < errors["L1"] < 0.1


def test_phantom():
    quality = example("phantom")["quality"]
    assert quality["phantom", "log"] > quality["phantom", "ℓ1"] + 5
    assert quality["photograph", "ℓ1"] > quality["photograph", "zero-filled"] + 1


def test_precision_matrix():
    errors = example("precision_matrix")["errors"]
    assert errors["MCP"] < 0.5 * errors["L1"]


def test_pruning():
    found = example("pruning")["found"]
    assert (found["LogSum"][0] < 0.7 * found["L1"][0], found["LogSum"][1] > 0.9) == (True, True)


def test_l0_and_l_half():
    found, grid = example("l0_and_l_half"), np.linspace(-3, 3, 6001)
    assert max(found["errors"]["L0"], found["errors"]["LHalf"]) < 0.6 * found["errors"]["L1"]
    v = np.linspace(-2.9, 2.9, 30)
    best = grid[(0.5 * (grid - v[:, None]) ** 2 + 0.7 * abs(grid) ** 0.5).argmin(axis=1)]
    np.testing.assert_allclose(found["LHalf"](0.35).prox(v, 2), best, atol=1e-3)


def test_own_separable_penalty():
    errors = example("own_separable_penalty")["errors"]
    assert errors["Geman"] < 0.5 * errors["L1"]


def test_sparse_coding():
    errors = example("sparse_coding")["errors"]
    assert errors[True] < 0.05 < errors[False]


def test_known_noise():
    errors = example("known_noise")["errors"]
    assert errors["LogSum"] < 0.5 * errors["L1"]


def test_claim_rates():
    found = example("claim_rates")
    assert np.flatnonzero(found["grouped"].coef_).tolist() == [0, 1, 2, 6]
    assert found["bounded"].coef_[[0, 1, 6]].tolist() == [0.25, -0.25, 0.25]


def test_polygenic_score():
    found = example("polygenic_score")
    assert np.corrcoef(found["score"][1200:], found["trait"][1200:])[0, 1] ** 2 > 0.35


def test_multinomial():
    found = example("multinomial")
    assert (found["accuracy"] > 0.93, len(found["used"]) < 10) == (True, True)


def test_survival():
    found = example("survival")["found"]
    plt.close("all")
    assert np.flatnonzero(found.local_fdr < 0.05).tolist() == [0, 1, 2, 40]
    assert found.lower[40] < -0.9 < found.upper[40]


def test_own_loss():
    errors = example("own_loss")["errors"]
    assert errors["log-cosh"] < 0.1 < errors["squared"]


def test_compressed_sensing():
    recovered = example("compressed_sensing")["recovered"]
    assert recovered["L1MinusL2"] >= recovered["L1"] + 3


def test_image_from_fourier():
    found = example("image_from_fourier")["quality"]
    assert min(found["ℓ1"], found["log"]) > found["zero-filled"] + 1


def test_dictionary_learning():
    found = example("dictionary_learning")
    assert found["losses"][-1] < 0.6 * found["losses"][0]
    assert found["matches"].median() > 0.95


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
        env=os.environ | LOOPBACK,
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


def test_the_readme_shows_what_its_first_example_prints(capsys):
    text = (ROOT / "README.md").read_text("utf-8")
    code, shown = re.search(r"```python\n(.*?)```\s+```text\n(.*?)```", text, re.DOTALL).groups()
    exec(code, {})
    assert capsys.readouterr().out == shown


def test_the_readmes_gpu_example_iterates_on_the_device(ledger, capsys):
    code = re.search(r"```py\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[1]
    exec(code, {})
    assert capsys.readouterr().out == code.rpartition("# ")[2]
    assert ledger.calls["measure<float>"] > 100


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
def test_the_notebook_runs_on_the_emulated_device(ledger, tmp_path, monkeypatch, capsys):
    """From an archive. pip only says what it would install."""
    notebook = nbformat.read(ROOT / "examples" / "gpu.ipynb", 4)
    nbformat.validate(notebook)
    monkeypatch.chdir(tmp_path)
    with zipfile.ZipFile("gpudca.zip", "w") as archive:
        files = [*ROOT.glob("gpudca/**/*.py"), *ROOT.glob("benchmarks/**/*.py")]
        for path in *files, *(ROOT / name for name in ("pyproject.toml", "README.md", "LICENSE")):
            archive.write(path, "gpudca-main" / path.relative_to(ROOT))

    def start(command, original=subprocess.Popen, **more):
        if command[1:3] == ("-m", "pip"):
            command = [*command[:4], "--dry-run", "--no-build-isolation", "--no-index", command[-1]]
        elif command[0] == sys.executable:
            command = [command[0], "-m", "emulated", *command[1:]]
        return original(command, **more)

    monkeypatch.setattr(subprocess, "Popen", start)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    names = {}
    for cell in filter(lambda cell: cell.cell_type == "code", notebook.cells):
        exec(cell.source, names)
        names["SIZES"] = ["1"]
    plt.close("all")
    output = capsys.readouterr().out
    assert re.search(r"Would install gpudca-[\d.]+\n", output)
    assert re.search(r"cupy on cuda:0.*portable ok, fused ok", output)
    assert names["result"].route == "working-set-pdcae"


def test_the_readmes_commands_run(tmp_path):
    """`make test` has run `make docs` and the install, and test_project.py runs the demo."""
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    for program, *arguments in (shlex.split(line, True) for line in "".join(blocks).splitlines()):
        if program == "gpudca":
            command = [pathlib.Path(sys.executable).with_name(program), *arguments]
        elif program == "make":
            command = ["make", "--dry-run", "-C", ROOT, *arguments]
        else:
            assert [program, *arguments] == ["pip", "install", ".[cli]"]
            continue
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    predicted = np.genfromtxt(tmp_path / "predictions.csv", skip_header=1)
    actual = np.loadtxt(ROOT / "examples" / "trial.csv", delimiter=",", skiprows=1, usecols=-1)
    is_complete = ~np.isnan(predicted)  # a row with a missing value gets no prediction
    assert is_complete.mean() > 0.9
    assert np.corrcoef(predicted[is_complete], actual[is_complete])[0, 1] > 0.95


def test_the_api_reference_lists_every_public_name():
    listed = re.findall(r"^\.\. auto\w+:: (\w+)$", (ROOT / "docs" / "api.rst").read_text(), re.M)
    assert sorted(listed) == sorted(gpudca.__all__)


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
