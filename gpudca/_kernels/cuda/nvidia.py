"""NVRTC and the CUDA driver, for arrays whose library has no public way to run CUDA C."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from cuda.bindings import driver, nvrtc

from ..._arrays.cache import cached
from ..._errors import DeviceError
from .source import OPTIONS


def _checked(status: Any, *results: Any) -> Any:
    """Each call of the bindings returns its status, then its results."""
    if status.value:
        kind = MemoryError if "OUT_OF_MEMORY" in status.name else DeviceError
        raise kind(f"CUDA reports {status.name}")
    return results[0] if len(results) == 1 else results


def compile_kernels(
    source: str, names: Sequence[str], architecture: int, *options: str
) -> tuple[list[bytes], bytes, str]:
    """The kernels' symbols in the image, the image, and the compiler's log.

    For a GPU that NVRTC does not know, the image is PTX, which the driver compiles further.
    """
    known = _checked(*nvrtc.nvrtcGetSupportedArchs())
    older = [one for one in known if one < architecture]
    is_ptx = architecture not in known and bool(older)
    target = f"compute_{max(older)}" if is_ptx else f"sm_{architecture}"
    size_of, get = nvrtc.nvrtcGetCUBINSize, nvrtc.nvrtcGetCUBIN
    if is_ptx:
        size_of, get = nvrtc.nvrtcGetPTXSize, nvrtc.nvrtcGetPTX
    program = _checked(*nvrtc.nvrtcCreateProgram(source.encode(), b"gpudca.cu", 0, [], []))
    try:
        for name in names:
            _checked(*nvrtc.nvrtcAddNameExpression(program, name.encode()))
        flags = [flag.encode() for flag in (*OPTIONS, f"-arch={target}", *options)]
        (status,) = nvrtc.nvrtcCompileProgram(program, len(flags), flags)
        log = bytes(_checked(*nvrtc.nvrtcGetProgramLogSize(program)))
        _checked(*nvrtc.nvrtcGetProgramLog(program, log))
        text = log.decode(errors="replace").rstrip("\0")
        if status.value:
            raise DeviceError(f"NVRTC reports {status.name}: {text}")
        symbols = [bytes(_checked(*nvrtc.nvrtcGetLoweredName(program, n.encode()))) for n in names]
        image = bytes(_checked(*size_of(program)))
        _checked(*get(program, image))
        return symbols, image, text
    finally:
        nvrtc.nvrtcDestroyProgram(program)


class Context:
    """A device's primary context, which is the one that torch works in."""

    def __init__(self, index: int) -> None:
        device = _checked(*driver.cuDeviceGet(index))
        self._handle = _checked(*driver.cuDevicePrimaryCtxRetain(device))

    def _make_current(self) -> None:
        """A new thread has no context until it has made a call that needs one."""
        _checked(*driver.cuCtxSetCurrent(self._handle))

    def load(self, source: str, name: str, architecture: int) -> Any:
        def build() -> bytes:
            (symbol,), cubin, _ = compile_kernels(source, [name], architecture)
            return symbol + b"\n" + cubin

        stored = cached(
            (source, name, architecture, OPTIONS, _checked(*nvrtc.nvrtcVersion())), build
        )
        symbol, _, cubin = stored.partition(b"\n")
        self._make_current()
        module = _checked(*driver.cuModuleLoadData(cubin))
        return _checked(*driver.cuModuleGetFunction(module, symbol))

    def launch(
        self, kernel: Any, blocks: int, threads: int, words: np.ndarray, stream: int
    ) -> None:
        """`words` holds the 64 bits of each argument."""
        table = words.ctypes.data + words.itemsize * np.arange(len(words), dtype=np.int64)
        self._make_current()
        grid, block = (blocks, 1, 1), (threads, 1, 1)
        _checked(*driver.cuLaunchKernel(kernel, *grid, *block, 0, stream, table.ctypes.data, 0))
