"""How the CPU kernels are called.

A kernel is compiled to an object file with a C interface, and kept on disk for later processes.
It returns nothing and does not allocate, as it runs without the interpreter.
"""

import ctypes
import functools
import hashlib
import os
import struct
import sys
from collections.abc import Callable, Iterator
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from ..._arrays.cache import COMPILING, cached, stored
from . import sources
from .arguments import Arguments, RecordKind, kinds_of
from .compiler.object_file import object_code
from .machine import processor, target_machine

_IS_CHECKED = bool(os.environ.get("GPUDCA_CHECK_KERNELS"))
_PACKAGE = __name__.partition(".")[0]
#: The source of the translator, read as it is imported.
_TRANSLATOR = sources.texts_under(
    f"{__package__}.compiler", f"{__package__}.arguments", sources.__name__
)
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

    def __init__(self, function: Callable[..., None], unrolls: bool = True) -> None:
        """Unrolling pays in a few long loops. With many short ones, it only doubles the wait."""
        self.function, self._options = function, (_IS_CHECKED, unrolls)
        #: For each signature: the compiled function and the packing of its words, once ready.
        self._entries: dict[tuple[Any, ...], tuple[Callable[..., None], struct.Struct] | None] = {}
        sources.text_of(function.__module__)  # before it can be edited

    def __call__(self, *given: Any) -> None:
        self.call(given, may_wait=True)

    def call(self, given: tuple[Any, ...], may_wait: bool) -> bool:
        """Without `may_wait`, only if that needs no compiler. Returns whether it was called."""
        arguments = Arguments(given)
        entry = self._entries.get(arguments.signature) or self._load(arguments.signature, may_wait)
        if entry is None:
            return False
        function, packing = entry
        words = bytearray(packing.pack(*arguments.values))
        function(ctypes.byref(ctypes.c_char.from_buffer(words)))
        found = packing.unpack(words)
        for record, name, word in arguments.fields:
            setattr(record, name, found[word])
        if found[0]:
            raise IndexError(f"Out of range {ctypes.string_at(found[0]).decode()}")
        return True

    def _load(self, signature: tuple[Any, ...], may_wait: bool) -> Any:
        with COMPILING:
            if self._entries.get(signature) or (signature in self._entries and not may_wait):
                return self._entries[signature]  # the disk is asked only once
            kinds, packing = kinds_of(signature)
            records = list(dict.fromkeys(_record_types(kinds)))
            recipe = sources.fingerprint(self.function, records), kinds, self._options, _toolchain()
            build = functools.partial(object_code, self.function, kinds, *self._options)
            code = cached(recipe, build) if may_wait else stored(recipe)
            self._entries[signature] = (_link(code), packing) if code else None
            return self._entries[signature]


def _link(code: bytes) -> Callable[..., None]:
    solver = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
    solver.add_object_file(llvm.ObjectFileRef.from_data(code))
    solver.finalize_object()
    _engines.append(solver)
    return ctypes.CFUNCTYPE(None, ctypes.c_void_p)(solver.get_function_address("kernel"))
