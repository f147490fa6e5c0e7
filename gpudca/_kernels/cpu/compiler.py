"""Compiles a kernel with Numba, into an object file that needs nothing but the C library."""

import ctypes
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba import types
from numba.extending import overload

from . import simd
from .machine import target_machine

#: Sums may be reordered and fused, but NaN and infinity keep their meaning.
_OPTIONS = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
#: An array arrives as its Python object, in which NumPy's ABI puts the addresses of the data and of
#: the shape this many words from the start. Asking Python would take longer than many a kernel.
_DATA_SLOT = object.__basicsize__ // ctypes.sizeof(ctypes.c_void_p)
_SHAPE_SLOT = _DATA_SLOT + 2
#: What frees an array. A kernel's arrays all belong to its caller, so it is never called.
_RELEASE = "NRT_MemInfo_call_dtor"
_registered: set[Callable[..., Any]] = set()


def _argument(kind: Any, parameters: list[Any], scope: dict[str, Any]) -> str:
    """Source that rebuilds one argument from C parameters, whose types join `parameters`."""

    def parameter(c_type: Any) -> str:
        parameters.append(c_type)
        return f"p{len(parameters) - 1}"

    if kind in (int, float):
        return parameter(types.int64 if kind is int else types.float64)
    if isinstance(record := kind[0], type):
        scope[record.__name__] = record
        items = "".join(_argument(item, parameters, scope) + ", " for item in kind[1])
        return f"{'' if record is tuple else record.__name__}({items})"
    dtype, dimensions = kind
    array = parameter(types.CPointer(types.CPointer(numba.from_dtype(dtype))))
    shape = "".join(f"sizes({array}[{_SHAPE_SLOT}])[{k}], " for k in range(dimensions))
    return f"carray({array}[{_DATA_SLOT}], ({shape}))"


def _c_function(function: Callable[..., None], kinds: Iterable[Any]) -> Any:
    parameters: list[Any] = []
    scope: dict[str, Any] = {"carray": numba.carray, "sizes": simd.as_sizes, "__name__": __name__}
    arguments = ", ".join([_argument(kind, parameters, scope) for kind in kinds])
    names = ", ".join(f"p{k}" for k in range(len(parameters)))
    scope["function"] = numba.njit(inline="always")(function)  # or it would be optimised twice
    exec(f"def entry({names}): function({arguments})", scope)
    return numba.cfunc(types.void(*parameters), **_OPTIONS)(scope["entry"])


def _check_array_layout() -> None:
    probe = np.zeros((2, 3))
    words = ctypes.cast(id(probe), ctypes.POINTER(ctypes.c_void_p))
    assert words[_DATA_SLOT] == probe.ctypes.data
    assert tuple((ctypes.c_ssize_t * 2).from_address(words[_SHAPE_SLOT])) == probe.shape


def object_code(
    function: Callable[..., None], kinds: Iterable[Any], helpers: Mapping[Any, Callable[..., Any]]
) -> bytes:
    """An object file whose one symbol is `kernel`."""
    _check_array_layout()
    simd.register()
    for new in set(helpers) - _registered:
        overload(new, jit_options=_OPTIONS, strict=False)(lambda *kinds, code=helpers[new]: code)
        _registered.add(new)
    compiled = _c_function(function, kinds)

    # With all else private, LLVM sees that nothing raises, and drops Numba's code for errors.
    module, machine = llvm.parse_assembly(compiled.inspect_llvm()), target_machine()
    if any(function.name == _RELEASE for function in module.functions):
        module.link_in(llvm.parse_assembly(f"define void @{_RELEASE}(ptr %0) {{ unreachable }}"))
    for value in (*module.functions, *module.global_variables):
        if value.name == compiled.native_name:
            value.name = "kernel"
        elif not value.is_declaration:
            value.linkage = "internal"
    passes = llvm.create_new_module_pass_manager()
    for _ in range(2):  # the first round finds what never raises, and the second uses that
        passes.add_ipsccp_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.add_global_dead_code_eliminate_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    needed = [f.name for f in module.functions if f.is_declaration]
    if foreign := [name for name in needed if name.lower().startswith(("numba", "nrt", "__svml"))]:
        raise RuntimeError(f"{function.__name__} needs Numba's runtime: {', '.join(foreign)}")
    return bytes(machine.emit_object(module))
