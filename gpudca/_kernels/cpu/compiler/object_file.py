"""Gives a kernel its C interface, and has LLVM optimise it into an object file."""

from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm

from ..machine import target_machine
from . import values
from .emitter import Emitter
from .functions import Module


def object_code(
    function: Callable[..., None], kinds: tuple[Any, ...], is_checked: bool, unrolls: bool
) -> bytes:
    """Its one symbol is `kernel`, which takes the words. It needs nothing but the C library."""
    values.check_array_layout()
    module = Module(is_checked)
    builder = Emitter(module.code, "kernel", [], is_checked)
    module.call(builder, function, *(values.argument(builder, kind, {}) for kind in kinds))
    builder.ret_void()

    machine = target_machine()
    module.code.triple, module.code.data_layout = machine.triple, str(machine.target_data)
    code = llvm.parse_assembly(str(module.code))
    code.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = True
    tuning.loop_unrolling = tuning.loop_interleaving = unrolls
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(code, passes)
    return bytes(machine.emit_object(code))
