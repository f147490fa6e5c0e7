"""Runs launches in a process of their own under a sanitizer. Set it as the ledger's `sanitizer`."""

import functools
import platform
import shutil
import subprocess

import numpy as np

from . import kernels


@functools.cache
def _fixed_addresses():
    """Older sanitizers cannot start under the address randomisation of newer kernels."""
    command = ["setarch", platform.machine(), "-R"]
    usable = shutil.which("setarch") and subprocess.run([*command, "true"]).returncode == 0
    return command if usable else []


class Sanitizer:
    def __init__(self, kind, edit=lambda source: source):
        self.flags = ("-O0", "-pthread", f"-fsanitize={kind}", "-fno-sanitize-recover=all")
        self.edit, self.kernels_run = edit, set()

    def launch(self, kernel, blocks, threads, arguments):
        program = kernels.build(self.edit(kernel.source), kernel.name, "threads.h", self.flags)
        message = [np.int64([blocks, threads, len(arguments)]).tobytes()]
        for given in arguments:
            header = np.int64([isinstance(given, np.ndarray), given.nbytes])
            message += [header.tobytes(), given.tobytes("A")]
        done = subprocess.run(
            [*_fixed_addresses(), program],
            input=b"".join(message),
            capture_output=True,
            env={
                "TSAN_OPTIONS": "halt_on_error=1 atexit_sleep_ms=0",
                "ASAN_OPTIONS": "detect_leaks=0",
                "PATH": "/usr/bin:/bin",
            },
        )
        assert not done.returncode, done.stderr.decode()
        self.kernels_run.add(kernel.name.partition("<")[0])
        start = 0
        for given in arguments:
            answer = done.stdout[start : (start := start + given.nbytes)]
            if answer != given.tobytes("A"):
                given.ravel("A")[:] = np.frombuffer(answer, given.dtype)
