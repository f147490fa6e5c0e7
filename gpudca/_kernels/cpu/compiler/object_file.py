"""Gives a kernel its C interface, and has LLVM optimise it into an object file."""

import ctypes
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from ..machine import target_machine
from .statements import Module, start_function
from .values import DOUBLE, INT, View, as_tuple, stored_type

#: An array arrives as its Python object, in which NumPy's ABI puts the addresses of the data and of
#: the shape this many words from the start. Asking Python would take longer than many a kernel.
_DATA_SLOT = object.__basicsize__ // ctypes.sizeof(ctypes.c_void_p)
_SHAPE_SLOT = _DATA_SLOT + 2


def _check_array_layout() -> None:
    probe = np.zeros((2, 3))
    words = ctypes.cast(id(probe), ctypes.POINTER(ctypes.c_void_p))
    assert words[_DATA_SLOT] == probe.ctypes.data
    assert tuple((ctypes.c_int64 * 2).from_address(words[_SHAPE_SLOT])) == probe.shape


def _c_types(kind: Any) -> list[Any]:
    if kind in (int, float):
        return [INT if kind is int else DOUBLE]
    if isinstance(kind[0], type):
        return [one for item in kind[1] for one in _c_types(item)]
    return [INT.as_pointer().as_pointer()]


def _argument(builder: Any, kind: Any, parameters: Iterator[Any]) -> Any:
    if kind in (int, float):
        return next(parameters)
    if isinstance(kind[0], type):
        return as_tuple(kind[0], [_argument(builder, item, parameters) for item in kind[1]])

    def word(pointer: Any, k: int) -> Any:
        return builder.load(builder.gep(pointer, [INT(k)]))

    (dtype, dimensions), array = kind, next(parameters)
    data = builder.bitcast(word(array, _DATA_SLOT), stored_type(dtype).as_pointer())
    return View(data, dtype, tuple(word(word(array, _SHAPE_SLOT), k) for k in range(dimensions)))


def object_code(
    function: Callable[..., None], kinds: tuple[Any, ...], helpers: Mapping[Any, Callable[..., Any]]
) -> bytes:
    """Its one symbol is `kernel`, and it needs nothing but the C library."""
    _check_array_layout()
    module, kind = Module({**helpers, function: function}), (tuple, kinds)
    builder = start_function(module.code, "kernel", _c_types(kind))
    module.call(builder, function, list(_argument(builder, kind, iter(builder.function.args))))
    builder.ret_void()

    machine = target_machine()
    module.code.triple, module.code.data_layout = machine.triple, str(machine.target_data)
    code = llvm.parse_assembly(str(module.code))
    code.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = True
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(code, passes)
    return bytes(machine.emit_object(code))
