"""The three recipes of docs/development.md, followed to the letter on a copy of the package."""

import csv
import pathlib
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest

import gpudca

ROOT = pathlib.Path(__file__).parents[2]
RECIPE = r"Create `(gpudca/\S+)`.*?```py\n(.*?)```\s+Add `(from .*?)` to `(gpudca/\S+)`"
PROBLEM = "import gpudca, numpy as np; A, b, _ = gpudca.make_sparse_recovery(60, 90, 4)\n"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recipes")
    shutil.copytree(pathlib.Path(gpudca.__file__).parent, folder / "gpudca")
    recipes = re.findall(RECIPE, (ROOT / "docs/development.md").read_text("utf-8"), re.DOTALL)
    assert len(recipes) == 3
    for path, code, line, registry in recipes:
        (folder / path).write_text(code, "utf-8")
        before, _, after = (folder / registry).read_text("utf-8").partition("\n# isort: on")
        (folder / registry).write_text(f"{before}{line}\n{after}", "utf-8")
    return folder


def python(folder, *arguments):
    command = [sys.executable, "-W", "error", *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def solved(folder, call):
    python(folder, "-c", f"{PROBLEM}np.save('x.npy', {call}.x)")
    A, b, _ = gpudca.make_sparse_recovery(60, 90, 4)
    return A, b, np.load(folder / "x.npy")


def assert_stationary(x, gradient, slopes, threshold):
    assert np.count_nonzero(x) > 1
    assert abs(gradient + np.sign(x) * slopes)[x != 0].max() < 1e-3 * threshold
    assert abs(gradient[x == 0]).max() < 1.001 * threshold


@pytest.mark.parametrize("more", ["", "method='pdcae', kernels='fused'", "method='gist'"])
def test_the_penalty(more, folder):
    A, b, x = solved(folder, f"gpudca.solve(A, b, gpudca.Geman(0.02, scale=0.5), {more})")
    assert_stationary(x, A.T @ (A @ x - b), 0.02 * 0.5 / (abs(x) + 0.5) ** 2, 0.04)


def test_the_penalty_is_public_and_pickles(folder):
    code = "import gpudca, pickle; p = gpudca.Geman(1); print(pickle.loads(pickle.dumps(p)) == p)"
    assert python(folder, "-c", code + "; print('Geman' in gpudca.__all__)").split() == ["True"] * 2


@pytest.mark.parametrize("more", ["", "method='pdcae'"])
def test_the_loss(more, folder):
    A, b, x = solved(folder, f"gpudca.solve(A, b, gpudca.L1(0.05), loss='pseudo-huber', {more})")
    errors = A @ x - b
    assert_stationary(x, A.T @ (errors / np.hypot(1, errors)), 0.05, 0.05)


@pytest.mark.parametrize("more", ["", "lipschitz=9.0", "lipschitz='lanczos', history=True"])
def test_the_method(more, folder):
    A, b, x = solved(folder, f"gpudca.solve(A, b, gpudca.MCP(0.05), method='bdca', {more})")
    assert_stationary(x, A.T @ (A @ x - b), np.maximum(0.05 - abs(x) / 3, 0), 0.05)


@pytest.mark.parametrize("flags", ["--penalty geman --gamma 0.5", "--loss pseudo-huber"])
def test_a_saved_model_predicts(flags, folder):
    X = np.random.default_rng(0).standard_normal((50, 4))
    y = 1 + 2 * X[:, 0] - X[:, 2]
    np.savetxt(folder / "t.csv", np.c_[X, y], delimiter=",", header="a,b,c,d,y", comments="")
    fit = f"fit t.csv --target y --alpha 1e-3 --save m.json {flags}"
    python(folder, "-m", "gpudca", *fit.split())
    python(folder, "-m", "gpudca", *["predict", "m.json", "t.csv", "--output", "p.csv"])
    with open(folder / "p.csv", encoding="utf-8") as file:
        predictions = [float(row["prediction"]) for row in csv.DictReader(file)]
    np.testing.assert_allclose(predictions, y, atol=0.02)
