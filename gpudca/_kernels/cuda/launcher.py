"""Compiles a kernel on its first use, and queues it on the caller's current stream."""

import abc
import functools
import struct
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._arrays import Array, Place
from ..._errors import DeviceError
from .source import OPTIONS, THREADS

#: (blocks, threads in a block, arguments)
Function = Callable[[int, int, tuple[Any, ...]], object]


def blocks_for(threads: int) -> int:
    return -(-threads // THREADS)


class Launcher(abc.ABC):
    multiprocessors: int

    def __init__(self, place: Place) -> None:
        self.place = place
        self._functions: dict[tuple[str, str], Function] = {}
        #: For parameters that a launch does not read.
        self.no_numbers, self.no_places = self.empty(1), self.empty(1, "int64")

    @abc.abstractmethod
    def empty(self, size: int, dtype: str = "float64") -> Array: ...

    @abc.abstractmethod
    def zeros(self, size: int, dtype: Any) -> Array: ...

    @abc.abstractmethod
    def argsort(self, keys: Array) -> Array:
        """A stable one."""

    @abc.abstractmethod
    def _compile(self, source: str, name: str) -> Function: ...

    def __call__(
        self, source: str, name: str, blocks: int, *arguments: Any, threads: int = THREADS
    ) -> None:
        """A kernel checks nothing: arrays must be contiguous, and numbers are Python's."""
        function = self._functions.get((source, name))
        if function is None:
            function = self._functions[source, name] = self._compile(source, name)
        function(blocks, threads, arguments)


class CupyLauncher(Launcher):
    def __init__(self, place: Place) -> None:
        import cupy

        self._library = cupy
        super().__init__(place)
        properties = cupy.cuda.runtime.getDeviceProperties(place.index)
        self.multiprocessors = properties["multiProcessorCount"]

    def empty(self, size: int, dtype: str = "float64") -> Array:
        return self._library.empty(size, dtype)

    def zeros(self, size: int, dtype: Any) -> Array:
        return self._library.zeros(size, dtype)

    def argsort(self, keys: Array) -> Array:
        return self._library.argsort(keys, kind="stable")

    def _compile(self, source: str, name: str) -> Function:
        import cupy

        module = cupy.RawModule(code=source, options=OPTIONS, name_expressions=[name])
        kernel = module.get_function(name)

        def launch(blocks: int, threads: int, arguments: tuple[Any, ...]) -> None:
            # CuPy passes Python's int and float with 64 bits, but a bool with 8.
            kernel((blocks,), (threads,), tuple([+a if type(a) is bool else a for a in arguments]))

        return launch


class TorchLauncher(Launcher):
    """Through NVRTC and the driver, whose bindings come with torch's CUDA builds for Linux."""

    def __init__(self, place: Place) -> None:
        import torch

        try:
            from . import nvidia
        except ImportError as error:
            raise DeviceError(
                f"they need NVIDIA's bindings ({error}); pip install cuda-bindings, in the major "
                "version of torch's CUDA"
            ) from error
        self._library, self._device = torch, torch.device(place.device)
        super().__init__(place)
        properties = torch.cuda.get_device_properties(place.index)
        self.multiprocessors = properties.multi_processor_count
        self._architecture = 10 * properties.major + properties.minor
        self._context = nvidia.Context(place.index)

    def empty(self, size: int, dtype: str = "float64") -> Array:
        return self._library.empty(size, dtype=getattr(self._library, dtype), device=self._device)

    def zeros(self, size: int, dtype: Any) -> Array:
        return self._library.zeros(size, dtype=dtype, device=self._device)

    def argsort(self, keys: Array) -> Array:
        return keys.argsort(stable=True)

    def _compile(self, source: str, name: str) -> Function:
        import torch

        kernel = self._context.load(source, name, self._architecture)

        def launch(blocks: int, threads: int, arguments: tuple[Any, ...]) -> None:
            codes = "".join(["d" if isinstance(a, float) else "q" for a in arguments])
            values = [a if isinstance(a, int | float) else a.data_ptr() for a in arguments]
            words = np.frombuffer(struct.pack(codes, *values), np.int64)
            stream = torch.cuda.current_stream(self.place.index).cuda_stream
            self._context.launch(kernel, blocks, threads, words, stream)

        return launch


@functools.cache
def launcher_for(place: Place) -> Launcher:
    """Neither kind of user needs the other's library."""
    return TorchLauncher(place) if place.backend == "torch" else CupyLauncher(place)
