"""Builds a target of the image, and runs each command that docs/gpu.md gives for it.

Two users run them in turn, with one cache between them. The second must compile nothing that the
first has. It needs only Python, and docker, podman or buildah.
"""

import argparse
import contextlib
import json
import os
import pathlib
import re
import secrets
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterator

ROOT = pathlib.Path(__file__).parents[1]
#: The image's own user, and one that it does not know.
USERS = ("1000:1000", "4321:4321")
#: The docs' commands read this file.
MAKE_PROBLEM = (
    "import gpudca, scipy.io; A, b, _ = gpudca.make_sparse_recovery(); "
    "scipy.io.savemat('problem.mat', {'A': A, 'b': b})"
)
#: CuPy's own way to write to its cache and read from it, which needs no GPU.
USE_CUPYS_CACHE = (
    "from cupy.cuda._compiler_cache import DiskKernelCacheBackend as Cache; "
    "Cache().load('check') or Cache().save('check', b'code', '')"
)
COLLECT_TESTS = "python -m pytest -q -m gpu --collect-only -p no:cacheprovider /opt/gpudca/tests"


def documented_commands() -> list[tuple[list[str], bool]]:
    """Each command, and whether the docs say that it needs a GPU."""
    text = (ROOT / "docs" / "gpu.md").read_text("utf-8")
    lines = re.findall(r"^\$run (.*)", text, re.MULTILINE)
    return [(shlex.split(line, comments=True), "needs a GPU" in line) for line in lines]


class Engine:
    """docker or podman."""

    def __init__(self, program: list[str], image: str, has_gpu: bool) -> None:
        self.program, self.image, self.has_gpu = program, image, has_gpu

    def output(self, *arguments: str) -> str:
        return subprocess.check_output([*self.program, *arguments], text=True, cwd=ROOT).strip()

    def build(self, arguments: list[str]) -> None:
        command = ["build", "--file", "docker/Dockerfile", "--tag", self.image, *arguments, "."]
        subprocess.run([*self.program, *command], cwd=ROOT, check=True)

    @contextlib.contextmanager
    def cache(self, scratch: pathlib.Path) -> Iterator[str]:
        """A new volume, which starts as a copy of the image's /cache."""
        name = self.output("volume", "create", f"gpudca-check-{secrets.token_hex(4)}")
        try:
            yield name
        finally:
            self.output("volume", "rm", name)

    def command(self, options: list[str]) -> list[str]:
        gpus = ["--gpus", "all"] if self.has_gpu else []
        return [*self.program, "run", "--rm", *gpus, *options, self.image]


class Buildah(Engine):
    """It has no named volumes and no way to a GPU, and it runs in a container that stays."""

    @contextlib.contextmanager
    def cache(self, scratch: pathlib.Path) -> Iterator[str]:
        self._container = self.output("from", "--pull=never", self.image)
        try:
            (folder := scratch / "cache").mkdir()
            options = ["--user", "0", "--volume", f"{folder}:/volume"]
            subprocess.run([*self.command(options), "cp", "-a", "/cache/.", "/volume"], check=True)
            yield str(folder)
        finally:
            self.output("rm", self._container)

    def command(self, options: list[str]) -> list[str]:
        return [*self.program, "run", *options, self._container, "--"]


class User:
    """Runs commands in the image, in a folder of their own."""

    def __init__(self, engine: Engine, name: str, cache: str, folder: pathlib.Path) -> None:
        folder.mkdir()
        folder.chmod(0o777)
        volumes = ["--volume", f"{cache}:/cache", "--volume", f"{folder}:/data"]
        self.name, self._start = name, engine.command(["--user", name, *volumes])

    def run(self, *command: str, exit_code: int = 0) -> str:
        print(f"{self.name}$ {shlex.join(command)}", flush=True)
        done = subprocess.run([*self._start, *command], capture_output=True, text=True)
        if done.returncode != exit_code or re.search("Traceback|Warning:", done.stderr):
            raise SystemExit(f"{done.stdout}{done.stderr}FAILED, with exit code {done.returncode}.")
        return done.stdout + done.stderr

    def own_kernels(self) -> list[str]:
        owner = self.name.partition(":")[0]
        return self.run("find", "/cache", "-name", "*.kernel", "-uid", owner).split()


def check(user: User, target: str, has_gpu: bool) -> None:
    libraries = json.loads(user.run("gpudca", "doctor", "--json"))["libraries"]
    wanted = {"cupy": target != "cpu", "torch": target == "gpu"}
    if {name: bool(libraries[name]) for name in wanted} != wanted:
        raise SystemExit(f"FAILED: the target {target} has {libraries}.")

    user.run("python", "-c", MAKE_PROBLEM)
    for command, needs_gpu in documented_commands():
        if has_gpu or not needs_gpu:
            user.run(*command)
        elif "No usable GPU" not in user.run(*command, exit_code=1):
            raise SystemExit("FAILED: it does not say that there is no GPU.")
    if target != "cpu":
        user.run("python", "-c", USE_CUPYS_CACHE)
        user.run(*COLLECT_TESTS.split())
    user.run("find", "/data", "-mindepth", "1", "-delete")  # the caller may not remove them


def main(arguments: list[str] | None = None) -> None:
    found = next(filter(shutil.which, ("docker", "podman", "buildah")), "docker")
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other options go to the build.")
    parser.add_argument("--target", default="cpu", choices=("cpu", "cupy", "gpu"))
    parser.add_argument("--cuda", default="13", choices=("12", "13"))
    parser.add_argument("--builder", default="", help=f"with any options; {found} by default")
    options, for_the_build = parser.parse_known_args(arguments)

    program, target = shlex.split(options.builder or found), options.target
    kind = Buildah if os.path.basename(program[0]) == "buildah" else Engine
    has_gpu = kind is Engine and target != "cpu" and bool(shutil.which("nvidia-smi"))
    engine = kind(program, "gpudca:" + target + (options.cuda if target != "cpu" else ""), has_gpu)
    engine.build(["--target", target, "--build-arg", f"CUDA={options.cuda}", *for_the_build])

    with (
        tempfile.TemporaryDirectory() as name,
        engine.cache(scratch := pathlib.Path(name)) as cache,
    ):
        first, second = (User(engine, user, cache, scratch / user[:4]) for user in USERS)
        for user in first, second:
            check(user, target, has_gpu)
        if not first.own_kernels() or second.own_kernels():
            raise SystemExit("FAILED: the second user did not get the first one's kernels.")
        second.run("touch", "/cache/kernels/gpudca/written")
    print(f"{engine.image} passed, {'with' if has_gpu else 'without'} a GPU.")


if __name__ == "__main__":
    main()
