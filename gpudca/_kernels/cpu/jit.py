"""How the CPU kernels are called.

A kernel is compiled to an object file with a C interface, and kept on disk for later processes.
It returns nothing and does not allocate, as it runs without the interpreter.
"""

import ctypes
import functools
import hashlib
import os
import sys
from collections.abc import Callable, Iterator
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from ..._arrays.cache import COMPILING, cached, stored
from . import sources
from .arguments import Arguments, RecordKind
from .compiler.object_file import object_code
from .machine import processor, target_machine

_IS_CHECKED = bool(os.environ.get("GPUDCA_CHECK_KERNELS"))
_PACKAGE = __name__.partition(".")[0]
#: The source of the translator, read as it is imported.
_TRANSLATOR = [
    sources.text_of(name)
    for name in sorted(sys.modules)
    if name.startswith((f"{__package__}.compiler", f"{__package__}.arguments", sources.__name__))
]
_engines: list[Any] = []  # each owns the memory of one kernel's code


@functools.cache
def obstacle() -> str | None:
    """Why no kernel can run in this process, if none can."""
    if None in _TRANSLATOR:
        return "gpudca is installed without its .py files, from which they are compiled"
    try:
        with COMPILING:
            llvm.check_jit_execution()
    except OSError:
        return "this process may not make memory executable"
    return None


@functools.cache
def _toolchain() -> object:
    translator = hashlib.sha256(repr(_TRANSLATOR).encode()).hexdigest()
    versions = (sys.modules[_PACKAGE].__version__, llvmlite.__version__, np.__version__)
    return (
        translator,
        versions,
        sys.implementation.cache_tag,
        llvm.get_process_triple(),
        processor(),
    )


def _record_types(kinds: Any) -> Iterator[type]:
    if isinstance(kinds, RecordKind):
        yield kinds.type
    if isinstance(kinds, tuple):
        for item in kinds:
            yield from _record_types(item)


class Kernel:
    """A compiled function. It releases the GIL, and is specialised on its first call."""

    def __init__(self, function: Callable[..., None]) -> None:
        self.function = function
        self._entries: dict[tuple[Any, ...], Callable[..., None]] = {}
        self._missing: set[tuple[Any, ...]] = set()
        sources.text_of(function.__module__)  # before it can be edited

    def __call__(self, *given: Any) -> None:
        self.call(given, may_wait=True)

    def call(self, given: tuple[Any, ...], may_wait: bool) -> bool:
        """Without `may_wait`, only if that needs no compiler. Returns whether it was called."""
        arguments = Arguments(given)
        if (entry := self._entries.get(arguments.kinds)) is None:
            if not (may_wait or self._is_stored(arguments.kinds)):
                return False
            entry = self._load(arguments.kinds)
        words = arguments.packed()
        entry(ctypes.byref(ctypes.c_char.from_buffer(words)))
        if fault := arguments.read_back(words):
            raise IndexError(f"Out of range {ctypes.string_at(fault).decode()}")
        return True

    def _is_stored(self, kinds: tuple[Any, ...]) -> bool:
        """The disk is asked only once."""
        with COMPILING:
            if kinds not in self._missing and stored(self._recipe(kinds)) is None:
                self._missing.add(kinds)
        return kinds not in self._missing

    def _recipe(self, kinds: tuple[Any, ...]) -> object:
        records = list(dict.fromkeys(_record_types(kinds)))
        return sources.fingerprint(self.function, records), kinds, _IS_CHECKED, _toolchain()

    def _load(self, kinds: tuple[Any, ...]) -> Callable[..., None]:
        with COMPILING:
            if kinds not in self._entries:
                build = functools.partial(object_code, self.function, kinds, _IS_CHECKED)
                code = llvm.ObjectFileRef.from_data(cached(self._recipe(kinds), build))
                engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
                engine.add_object_file(code)
                engine.finalize_object()
                _engines.append(engine)
                prototype = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
                self._entries[kinds] = prototype(engine.get_function_address("kernel"))
            return self._entries[kinds]
