"""Packaging, layering, and the linters for the image and the workflows."""

import ast
import collections
import functools
import graphlib
import json
import os
import pathlib
import re
import shutil
import subprocess
import sys
import zipfile

import pytest
from optional import LIBRARIES

ROOT, TOOLS = pathlib.Path(__file__).parents[2], pathlib.Path(sys.executable).parent
LAYERS = [
    {"_errors"},
    {"_arrays", "_plots"},
    {"_paper"},
    {"_operators"},
    {"_losses", "_penalties"},
    {"_problem"},
    {"_solvers"},
    {"_kernels"},
    {"_running"},
    {"_api", "_gradients"},
    {"_estimators", "autograd", "distributed"},
    {"__init__"},
    {"_cli"},
    {"__main__"},
]


@functools.cache
def imports():
    """Module → the package's modules that it imports, inside functions too."""
    trees = {
        path.relative_to(ROOT / "gpudca").with_suffix("").parts: ast.parse(path.read_text("utf-8"))
        for path in (ROOT / "gpudca").rglob("*.py")
    }

    def module(parts):
        return next((name for name in (parts, (*parts, "__init__")) if name in trees), None)

    found = {name: set() for name in trees}
    for name, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = (*name[: -node.level], *filter(None, (node.module or "").split(".")))
                found[name] |= {module((*base, item.name)) or module(base) for item in node.names}
    return found


def dockerfile():
    """It is read late, as the image collects these tests and has none."""
    return (ROOT / "docker" / "Dockerfile").read_text()


def test_each_layer_imports_only_those_before_it():
    depth = {name: k for k, names in enumerate(LAYERS) for name in names}
    for name, others in imports().items():
        assert all(depth[other[0]] <= depth[name[0]] for other in others), name


def test_no_import_goes_in_a_circle():
    order = list(graphlib.TopologicalSorter(imports()).static_order())
    assert len(order) == len(imports())


def sources(*folders):
    paths = (path for folder in folders for path in (ROOT / "gpudca" / folder).rglob("*.py"))
    return {path: path.read_text("utf-8") for path in paths}


def test_solvers_and_kernels_know_nothing_of_ranks():
    for name, others in imports().items():
        if name[0] in ("_paper", "_solvers", "_kernels", "_penalties", "_losses"):
            assert not {other[-1] for other in others} & {"ranks", "split", "process_group"}, name
    for path, text in sources("_paper", "_solvers").items():
        assert not re.search(r"\branks\b|\.agreed\(|data\.read\(|own_columns", text), path


def test_the_papers_folder_imports_no_array_library():
    for path, text in sources("_paper").items():
        modules = set(re.findall(r"^(?:from|import) (\S+)", text, re.MULTILINE))
        standard = {name for name in modules if name.split(".")[0] in sys.stdlib_module_names}
        assert modules - standard <= {".interface", ".._arrays.ops"}, path
        assert re.findall(r"ops import (.*)", text) in ([], ["Array"]), path


def test_no_two_classes_have_one_name():
    names = re.findall(r"^class _*(\w+)", "\n".join(sources(".").values()), re.MULTILINE)
    assert [name for name, count in collections.Counter(names).items() if count > 1] == []


def test_only_the_check_says_converged():
    """Elsewhere the word is only compared with."""
    texts = sources("_paper", "_problem", "_solvers", "_kernels", "_running", "_estimators")
    says = [p.name for p, text in texts.items() if re.search(r'(?<!== )(?<!{)"converged"', text)]
    assert says == ["check.py"]


@pytest.mark.parametrize(("folder", "other"), [("tests", "benchmarks"), ("benchmarks", "tests")])
def test_tests_and_benchmarks_do_not_import_each_other(folder, other):
    theirs = {path.stem for path in (ROOT / other).iterdir()} - {"tests", "conftest"}
    for path in (ROOT / folder).rglob("*.py"):
        found = re.findall(r"^ *(?:from|import) (\w+)", path.read_text("utf-8"), re.MULTILINE)
        assert not theirs & set(found) - set(sys.stdlib_module_names), path


def test_a_wheel_built_from_what_the_image_copies_runs_the_demo_elsewhere(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        ROOT / "gpudca", source / "gpudca", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in re.search(r"COPY (.*) /source/\n", dockerfile())[1].split():
        shutil.copy(ROOT / name, source)
    pip = [sys.executable, "-m", "pip", "-q"]
    subprocess.run(
        [*pip, "wheel", "--no-deps", "--no-build-isolation", "-w", tmp_path, source], check=True
    )
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert {"gpudca/_kernels/cuda/pdcae.cu", "gpudca/py.typed"} <= set(archive.namelist())
    subprocess.run([*pip, "install", "--no-deps", "--target", site, wheel], check=True)
    output = subprocess.check_output(
        [site / "bin" / "gpudca", "demo", "--json"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(site), "NUMBA_CACHE_DIR": ""},
    )
    rows = {row["method"]: row for row in json.loads(output)}
    assert rows["auto"]["objective"] <= rows["pdcae"]["objective"] < rows["pdca"]["objective"]
    assert list(site.rglob("*.kernel")), "the kernels were not cached beside the installed copy"


@pytest.mark.skipif(sys.platform != "linux", reason="the image is Linux's")
def test_the_images_commands_run_on_just_the_files_that_it_copies(tmp_path):
    for line in re.findall(r"^COPY (?!--from)(.* \S*/opt/gpudca\S*)$", dockerfile(), re.MULTILINE):
        *names, target = line.split()
        target = tmp_path / target.removeprefix("/files").lstrip("/")
        for name in names:
            if (ROOT / name).is_dir():
                shutil.copytree(ROOT / name, target, dirs_exist_ok=True)
            else:
                target.mkdir(parents=True, exist_ok=True)
                shutil.copy(ROOT / name, target)
    text = (ROOT / "docs" / "gpu.md").read_text()
    scripts = set(re.findall(r"python /(opt/gpudca/\S+)", text))
    assert len(scripts) >= 2
    for script in scripts:
        subprocess.run([sys.executable, script, "--help"], cwd=tmp_path, check=True)
    # The report's own command, which must collect every file before it can select any test.
    code = "import emulated, gpu_report\nwith emulated.device('cupy'): "
    code += "exit(not gpu_report._tests(float('inf'), 'run_to_run'))"
    folders = os.pathsep.join(str(tmp_path / "opt/gpudca" / name) for name in ("", "benchmarks"))
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([folders, str(ROOT)])}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert (done.returncode, "2 passed" in done.stdout) == (0, True), done.stdout


#: It stands for a host that has only pytest, the package's dependencies and one GPU library.
WITHOUT = """
import importlib.machinery, sys

class Finder(importlib.machinery.PathFinder):
    @classmethod
    def find_spec(cls, name, *rest):
        return None if name.partition(".")[0] in {hidden!r} else super().find_spec(name, *rest)

sys.meta_path[sys.meta_path.index(importlib.machinery.PathFinder)] = Finder
import pytest
sys.exit(pytest.main())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="so is the emulated device")
def test_the_gpu_tests_run_on_a_bare_host():
    def run(hidden, *options):
        command = [sys.executable, "-c", WITHOUT.format(hidden=hidden), "-q", "-m", "gpu", *options]
        environment = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
        return subprocess.check_output(command, cwd=ROOT, env=environment, text=True)

    whole, bare = (run(hidden, "--collect-only").count("::") for hidden in ((), LIBRARIES))
    assert 0.98 * whole <= bare <= whole
    output = run(LIBRARIES, "-rs", "-k", "run_to_run")
    assert ("1 passed" in output, "it needs torch" in output) == (True, True)


def test_the_image_finds_the_driver_on_kubernetes_and_has_the_bindings_of_the_tests():
    assert re.findall(r"(\w+)=\S*/usr/local/nvidia", dockerfile()) == ["LD_LIBRARY_PATH", "PATH"]
    (pin,) = re.findall(r"cuda-bindings==[\d.]+", (ROOT / "pyproject.toml").read_text())
    assert pin in (ROOT / "docker" / "requirements-cuda13.txt").read_text().split()


def test_the_workflows_check_the_image_and_keep_the_report_of_a_failure():
    ci, gpu = ((ROOT / ".github/workflows" / name).read_text() for name in ("ci.yml", "gpu.yml"))
    assert "make image-test" in ci
    assert re.search(r"upload-artifact.*\n *if: always\(\)", gpu)


def test_the_dockerfile_copies_what_exists_and_is_not_ignored():
    """hadolint does not look at this."""
    allowed = re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    for line in re.findall(r"^COPY (?!--from)(.*) \S+$", dockerfile(), re.MULTILINE):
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
