"""Compiles a kernel on its first use, and queues it on the caller's current stream."""

import abc
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._arrays import ops
from ..._arrays.errors import DeviceError
from ..._arrays.place import Place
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

    @abc.abstractmethod
    def _compile(self, source: str, name: str) -> Function: ...

    def __call__(
        self, source: str, name: str, blocks: int, *arguments: Any, threads: int = THREADS
    ) -> None:
        """A kernel checks nothing: arrays must be contiguous, and numbers go with 64 bits."""
        if (source, name) not in self._functions:
            self._functions[source, name] = self._compile(source, name)
        exact = tuple(
            np.int64(a) if isinstance(a, int) else np.float64(a) if isinstance(a, float) else a
            for a in arguments
        )
        self._functions[source, name](blocks, threads, exact)


class CupyLauncher(Launcher):
    def __init__(self, place: Place) -> None:
        import cupy

        super().__init__(place)
        properties = cupy.cuda.runtime.getDeviceProperties(place.index)
        self.multiprocessors = properties["multiProcessorCount"]

    def _compile(self, source: str, name: str) -> Function:
        import cupy

        module = cupy.RawModule(code=source, options=OPTIONS, name_expressions=[name])
        kernel = module.get_function(name)
        return lambda blocks, threads, arguments: kernel((blocks,), (threads,), arguments)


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
        super().__init__(place)
        properties = torch.cuda.get_device_properties(place.index)
        self.multiprocessors = properties.multi_processor_count
        self._architecture = 10 * properties.major + properties.minor
        self._context = nvidia.Context(place.index)

    def _compile(self, source: str, name: str) -> Function:
        import torch

        kernel = self._context.load(source, name, self._architecture)

        def launch(blocks: int, threads: int, arguments: tuple[Any, ...]) -> None:
            words = [
                a.view(np.int64) if isinstance(a, np.generic) else ops.address(a) for a in arguments
            ]
            stream = torch.cuda.current_stream(self.place.index).cuda_stream
            self._context.launch(kernel, blocks, threads, np.array(words, np.int64), stream)

        return launch


@functools.cache
def launcher_for(place: Place) -> Launcher:
    """Neither kind of user needs the other's library."""
    return TorchLauncher(place) if place.backend == "torch" else CupyLauncher(place)
