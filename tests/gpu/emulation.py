"""A stand-in for `cupy.RawModule` that runs the real source and arguments on the CPU."""

import pathlib
import platform
import shutil
import subprocess
import types

import numpy as np

from gpudca._kernels.gpu import cuda

TYPES = [("float64", "float64"), ("float32", "float32"), ("float64", "float32")]
INSTANCES = [cuda.instance(kernel, pair) for kernel in cuda.KERNELS for pair in TYPES]


class Emulator:
    def __init__(self, folder, sanitizer, source=None):
        self.source = source or cuda.source()
        (folder / "kernels.cu").write_text(self.source)
        subprocess.run(
            [
                *("g++", "-std=c++20", "-O0", "-pthread", f"-fsanitize={sanitizer}"),
                f'-DKERNEL_SOURCE="{folder / "kernels.cu"}"',
                "-DINSTANCES=" + " ".join(f"ENTRY({name})" for name in INSTANCES),
                *(pathlib.Path(__file__).with_name("emulator.cpp"), "-o", folder / "emulator"),
            ],
            check=True,
        )
        # Older sanitizers cannot start under the address randomisation of newer kernels.
        fixed = ["setarch", platform.machine(), "-R"]
        usable = shutil.which("setarch") and subprocess.run([*fixed, "true"]).returncode == 0
        self.process = subprocess.Popen(
            [*(fixed if usable else []), folder / "emulator"],
            **dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE),
            env={
                "TSAN_OPTIONS": "halt_on_error=1",
                "ASAN_OPTIONS": "detect_leaks=0",
                "PATH": "/usr/bin:/bin",
            },
        )
        self.cupy = types.SimpleNamespace(RawModule=self._module)

    def _module(self, *, code, options, name_expressions):
        assert code == cuda.source()

        def get_function(name):
            assert name in name_expressions
            return lambda grid, block, arguments: self._launch(name, *grid, *block, arguments)

        return types.SimpleNamespace(get_function=get_function)

    def _launch(self, name, blocks, threads, arguments):
        message = f"{name}\n{blocks} {threads} {len(arguments)} ".encode()
        for a in arguments:
            assert a.flags.c_contiguous
            message += (
                f"{a.dtype.str[1:]}{'*' * isinstance(a, np.ndarray)} {a.nbytes}\n".encode()
                + a.tobytes()
            )
        self.process.stdin.write(message)
        self.process.stdin.flush()
        for a in arguments:
            if len(answer := self.process.stdout.read(a.nbytes)) < a.nbytes:
                raise AssertionError(self.process.stderr.read().decode())
            if answer != a.tobytes():
                a[...] = np.frombuffer(answer, a.dtype).reshape(a.shape)

    def close(self):
        return self.process.communicate()[1].decode()
