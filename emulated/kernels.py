"""Builds a CUDA kernel with g++, checks the arguments of each launch, and runs it."""

import ctypes
import functools
import hashlib
import os
import pathlib
import platform
import subprocess
import tempfile

import numpy as np

from .ledger import DEVICE

MULTIPROCESSORS = 108  # an A100's
_HERE = pathlib.Path(__file__).parent
_QUICK = ("-O2", "-ftree-vectorize", "-march=native", "-fno-math-errno", "-shared", "-fPIC")


@functools.cache
def _toolchain():
    """What else a build depends on: the headers, the compiler and the processor."""
    probe = ["g++", "-march=native", "-dM", "-E", "-x", "c++", os.devnull]
    headers = b"".join(path.read_bytes() for path in sorted(_HERE.glob("*.h")))
    return headers + subprocess.check_output(probe) + platform.node().encode()


@functools.cache
def _folder():
    if os.access(_HERE, os.W_OK):
        return _HERE / "__pycache__" / "kernels"
    return pathlib.Path(tempfile.mkdtemp())  # as in the image


def build(source, name, scheduler, flags):
    """The path of the binary, which is kept for later runs."""
    text = f'#include "cuda.h"\n{source}\n#define KERNEL {name}\n#include "{scheduler}"\n'
    digest = hashlib.sha256(_toolchain() + repr((text, flags)).encode()).hexdigest()[:24]
    path = _folder() / digest
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}")
        command = ["g++", "-std=c++20", "-fno-strict-aliasing", *flags, f"-I{_HERE}", "-o", partial]
        done = subprocess.run([*command, "-xc++", "-"], input=text, text=True, capture_output=True)
        if done.returncode:
            raise RuntimeError(f"{name} does not compile: {done.stderr[:3000]}")
        partial.replace(path)
    return path


class Kernel:
    def __init__(self, source, name):
        self.source, self.name = source, name
        with DEVICE.working():
            # PyDLL keeps the GIL, so that launches from two threads take turns.
            self._library = ctypes.PyDLL(build(source, name, "fibers.h", _QUICK))
        self._library.signature.restype = self._library.launch.restype = ctypes.c_char_p
        self._streamed = ctypes.c_longlong.in_dll(self._library, "streamed_bytes")
        #: Each is a dtype, then "" for a number, "r" or "w" for a pointer, or "s" for a Stream.
        self.parameters = [part.split(":") for part in self._library.signature().decode().split()]

    def __call__(self, blocks, threads, arguments):
        """`arguments` are NumPy scalars, and the arrays that stand for device memory."""
        assert 0 < blocks < 2**31
        assert 0 < threads <= 1024
        assert threads % 32 == 0
        size, values = 0, []
        for (dtype, kind), given in zip(self.parameters, arguments, strict=True):
            assert given.dtype.str[1:] == dtype, f"{self.name} wants {dtype}, got {given.dtype}"
            assert isinstance(given, np.ndarray) == bool(kind)
            assert given.flags.c_contiguous or given.flags.f_contiguous
            # A Stream counts its own accesses. Any other array counts whole, twice if writable.
            size += given.nbytes * {"r": 1, "w": 2}.get(kind, 0)
            values.append(np.array(given.ctypes.data if kind else given))
        self._streamed.value = 0
        if DEVICE.sanitizer:
            DEVICE.sanitizer.launch(self, blocks, threads, arguments)
        else:
            table = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
            fault = self._library.launch(blocks, threads, table)
            assert not fault, f"{self.name}: {fault.decode()}"
        DEVICE.operation(self.name, size + self._streamed.value)
