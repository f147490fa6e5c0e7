"""Launches the CUDA C kernels through CuPy."""

import importlib.resources
from typing import Any

import numpy as np

from ..._arrays.ops import Array

KERNELS = ("residual", "misfit", "survey", "convex_step", "whole_step")
OPTIONS = ("--std=c++17",)
_C_TYPES = {"float32": "float", "float64": "double"}


def source() -> str:
    """ASCII only, as CuPy writes it to a file in the locale's encoding. Only comments change."""
    folder = importlib.resources.files(__package__)
    text = "\n".join((folder / name).read_text("utf-8") for name in ("formulas.cu", "kernels.cu"))
    return text.encode("ascii", "replace").decode().replace("??", "? ")


def instance(kernel: str, types: tuple[str, str]) -> str:
    return f"{kernel}<{_C_TYPES[types[0]]}, {_C_TYPES[types[1]]}>"


class CudaLauncher:
    block_size = 128  # THREADS in kernels.cu

    def __init__(self) -> None:
        self._modules: dict[tuple[str, str], Any] = {}
        self._functions: dict[str, Any] = {}

    def _function(self, kernel: str, types: tuple[str, str]) -> Any:
        import cupy

        if types not in self._modules:
            names = [instance(name, types) for name in KERNELS]
            self._modules[types] = cupy.RawModule(
                code=source(), options=OPTIONS, name_expressions=names
            )
        if (name := instance(kernel, types)) not in self._functions:
            self._functions[name] = self._modules[types].get_function(name)
        return self._functions[name]

    def __call__(self, kernel: str, types: tuple[str, str], blocks: int, *arguments: Array) -> None:
        # A raw kernel checks nothing: integers must have the width that it declares.
        exact = tuple(np.int64(a) if isinstance(a, int) else a for a in arguments)
        self._function(kernel, types)((blocks,), (self.block_size,), exact)
