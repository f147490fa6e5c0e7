"""Runs each kernel in its own process under a sanitizer. Set it as the ledger's `sanitizer`."""

import functools
import platform
import shutil
import subprocess

import numpy as np

from . import kernels

_MOST_PROCESSES = 8  # each holds hundreds of threads


@functools.cache
def _fixed_addresses():
    """Older sanitizers cannot start under the address randomisation of newer kernels."""
    command = ["setarch", platform.machine(), "-R"]
    usable = shutil.which("setarch") and subprocess.run([*command, "true"]).returncode == 0
    return command if usable else []


def _start(program, threads):
    return subprocess.Popen(
        [*_fixed_addresses(), program, str(threads)],
        **dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE),
        env={"TSAN_OPTIONS": "halt_on_error=1", "PATH": "/usr/bin:/bin"},
    )


def _stop(process):
    process.kill()
    process.communicate()


class Sanitizer:
    """Close it, to end its processes."""

    def __init__(self, kind, edit=lambda source: source):
        self.flags = ("-O0", "-pthread", f"-fsanitize={kind}", "-fno-sanitize-recover=all")
        self.edit, self.kernels_run = edit, set()
        self._processes = {}  # the one used longest ago is first

    def _process(self, *key):
        self._processes[key] = self._processes.pop(key, None) or _start(*key)
        if len(self._processes) > _MOST_PROCESSES:
            _stop(self._processes.pop(next(iter(self._processes))))
        return self._processes[key]

    def launch(self, kernel, blocks, threads, arguments):
        program = kernels.build(self.edit(kernel.source), kernel.name, "threads.h", self.flags)
        process = self._process(program, threads)
        process.stdin.write(np.int64([blocks, len(arguments)]).tobytes())
        for given in arguments:
            header = np.int64([isinstance(given, np.ndarray), given.nbytes])
            process.stdin.write(header.tobytes() + given.tobytes("A"))
        process.stdin.flush()
        for given in arguments:
            answer = process.stdout.read(given.nbytes)
            assert len(answer) == given.nbytes, process.stderr.read().decode()
            if answer != given.tobytes("A"):
                given.ravel("A")[:] = np.frombuffer(answer, given.dtype)
        self.kernels_run.add(kernel.name.partition("<")[0])

    def close(self):
        while self._processes:
            _stop(self._processes.popitem()[1])
