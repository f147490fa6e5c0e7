"""How the CPU kernels are called.

A kernel is compiled to an object file with a C interface, and kept on disk for later processes.

A kernel takes C-contiguous arrays, numbers and tuples of them. It returns nothing, and neither
allocates nor raises, as it runs without the interpreter.
"""

import ctypes
import functools
import hashlib
import os
import pathlib
import sys
import threading
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from ..._arrays.cache import cached, stored
from .machine import processor, target_machine

Function = TypeVar("Function", bound=Callable[..., Any])
#: What a kernel is specialised on: int, float, (dtype, dimensions), or (a tuple's type, kinds).
Kind = Any

#: Every function that a kernel may call, and the code that is compiled for it.
HELPERS: dict[Callable[..., Any], Callable[..., Any]] = {}
_lock = threading.Lock()
_engines: list[Any] = []  # each owns the memory of one kernel's code


def _new_lock() -> None:
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_lock)


def helper(function: Function) -> Function:
    """A function that only kernels call."""
    HELPERS[function] = function
    return function


def in_place_of(module: ModuleType) -> Callable[[Function], Function]:
    """Marks functions that kernels run where their source calls the namesakes in `module`."""

    def mark(function: Function) -> Function:
        HELPERS[getattr(module, function.__name__)] = function
        return function

    return mark


@functools.cache
def _fingerprint() -> object:
    """All that the code of a kernel depends on, but for its name and the kinds of its arguments."""
    package = pathlib.Path(__file__).parents[2]
    patterns = ("_kernels/*.py", "_kernels/cpu/**/*.py", "_solvers/active_set/*.py", "*/tracing.py")
    sources = [path for pattern in patterns for path in sorted(package.glob(pattern))]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    return (
        digest,
        llvmlite.__version__,
        sys.implementation.cache_tag,
        np.__version__,
        llvm.get_process_triple(),
        processor(),
    )


def _flatten(given: tuple[Any, ...], values: list[Any]) -> tuple[Kind, ...]:
    """The kinds of the arguments. Their C values go into `values`: nested ones too."""
    kinds: list[Kind] = []
    for value in given:
        if isinstance(value, np.ndarray):
            assert value.flags.c_contiguous
            kinds.append((value.dtype, value.ndim))
            values.append(value)
        elif isinstance(value, tuple):
            kinds.append((type(value), _flatten(value, values)))
        else:
            kinds.append(float if isinstance(value, float) else int)
            values.append(value)
    return tuple(kinds)


def _c_type(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return ctypes.py_object
    return ctypes.c_double if isinstance(value, float) else ctypes.c_int64


class Kernel:
    """A compiled function. It releases the GIL, and is specialised on its first call."""

    def __init__(self, function: Callable[..., None]) -> None:
        self.function = function
        self._entries: dict[tuple[Kind, ...], Callable[..., None]] = {}

    def __call__(self, *given: Any) -> None:
        values: list[Any] = []
        kinds = _flatten(given, values)
        if (entry := self._entries.get(kinds)) is None:
            prototype = ctypes.CFUNCTYPE(None, *map(_c_type, values))
            with _lock:
                entry = self._entries.get(kinds) or prototype(self._load(kinds))
                self._entries[kinds] = entry
        entry(*values)

    def is_stored(self, *given: Any) -> bool:
        """Whether a call like this would need no compiler."""
        kinds = _flatten(given, [])
        return kinds in self._entries or stored(self._recipe(kinds)) is not None

    def _recipe(self, kinds: tuple[Kind, ...]) -> object:
        return f"{self.function.__module__}.{self.function.__name__}", kinds, _fingerprint()

    def _load(self, kinds: tuple[Kind, ...]) -> int:
        def build() -> bytes:
            from .compiler.object_file import object_code

            return object_code(self.function, kinds, HELPERS)

        code = cached(self._recipe(kinds), build)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        _engines.append(engine)
        return int(engine.get_function_address("kernel"))
