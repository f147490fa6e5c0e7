"""Packaging, layering, and the linters for the image and the workflows."""

import ast
import json
import os
import pathlib
import re
import shutil
import subprocess
import sys
import zipfile

import pytest

ROOT, TOOLS = pathlib.Path(__file__).parents[1], pathlib.Path(sys.executable).parent
DOCKERFILE = (ROOT / "docker" / "Dockerfile").read_text()
LAYERS = [
    {"_errors"},
    {"_arrays"},
    {"_operators", "_datasets"},
    {"_losses", "_penalties"},
    {"_problem"},
    {"_kernels"},
    {"_solvers"},
    {"_options", "_result", "_progress", "_advice", "_driver", "_session", "_solve", "_path"},
    {"_estimators", "distributed", "_plots", "_cli", "__init__", "__main__"},
]


def test_each_layer_imports_only_those_before_it():
    """Only `plot` methods reach forward, inside the function, so as to load matplotlib late."""
    depth = {name: k for k, names in enumerate(LAYERS) for name in names}
    for path in (ROOT / "gpudca").rglob("*.py"):
        parts = path.relative_to(ROOT / "gpudca").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and node.module:
                other = node.module.split(".")[0]
                assert depth[other] <= depth[parts[0]] or (other == "_plots" and node.col_offset), (
                    path
                )


def test_a_wheel_built_from_what_the_image_copies_runs_the_demo_elsewhere(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        ROOT / "gpudca", source / "gpudca", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in re.search(r"COPY (.*) /source/\n", DOCKERFILE)[1].split():
        shutil.copy(ROOT / name, source)
    pip = [sys.executable, "-m", "pip", "-q"]
    subprocess.run(
        [*pip, "wheel", "--no-deps", "--no-build-isolation", "-w", tmp_path, source], check=True
    )
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert {"gpudca/_kernels/gpu/kernels.cu", "gpudca/py.typed"} <= set(archive.namelist())
    subprocess.run([*pip, "install", "--no-deps", "--target", site, wheel], check=True)
    output = subprocess.check_output(
        [site / "bin" / "gpudca", "demo", "--json"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(site)},
    )
    rows = {row["method"]: row for row in json.loads(output)}
    assert rows["auto"]["objective"] <= rows["pdcae"]["objective"] < rows["pdca"]["objective"]
    assert list(site.rglob("*.nbi")), "the kernels were not cached beside the installed copy"


def test_the_dockerfile_copies_what_exists_and_is_not_ignored():
    """hadolint does not look at this."""
    allowed = re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    for line in re.findall(r"^COPY (?!--from)(.*) \S+$", DOCKERFILE, re.MULTILINE):
        for name in line.split():
            assert (ROOT / name).exists()
            assert name.split("/")[0] in allowed


@pytest.mark.skipif(sys.platform != "linux", reason="the tools are installed on Linux")
@pytest.mark.parametrize(
    "command",
    [
        "hadolint docker/Dockerfile",
        "zizmor --offline .github",
        "check-jsonschema --builtin-schema vendor.github-workflows "
        ".github/workflows/ci.yml .github/workflows/gpu.yml",
    ],
    ids=lambda command: command.split()[0],
)
def test_linters(command):
    tool, *arguments = command.split()
    done = subprocess.run([TOOLS / tool, *arguments], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
