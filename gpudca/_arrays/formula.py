"""An entrywise formula that a record can apply, by NumPy or in a kernel.

A kernel runs its traced program one operation at a time, on a block of entries. The program is
data, so a new penalty or loss costs no compilation. A block stays in the fastest cache, and each
operation is a loop of vector instructions, so this is about as quick as code for the one formula.
"""

import functools
from typing import Any

import numpy as np

from .ops import Array
from .record import Record
from .tracing import OPERATIONS, Program

BLOCK = 128


@functools.lru_cache(maxsize=64)
def _tables(program: Program) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    first = program.inputs + len(program.constants)
    code = np.zeros((len(program.steps), 5), np.int64)
    for k, (name, operands) in enumerate(program.steps):
        code[k] = OPERATIONS.index(name), first + k, *(operands * 3)[:3]
    values = np.zeros((first + len(code), BLOCK))
    values[program.inputs : first] = np.reshape(program.constants, (-1, 1))
    return code, values, np.array(program.outputs)


class Formula(Record):
    """`program` is the trace of `function`. Without one, no kernel can apply it."""

    def __init__(self, function: Any, program: Program | None) -> None:
        self.function = function
        if program is not None:
            #: A row of (operation, result, three operands) a step; and which are the outputs.
            self.code, values, self.outputs = _tables(program)
            #: A block for each value, the inputs first.
            self.values = values.copy()


def apply(formula: Formula, inputs: tuple[Array, ...], outputs: tuple[Array, ...]) -> None:
    """All are vectors of one length. An output may take the place of an input."""
    if len(outputs[0]):
        found = formula.function(*inputs)
        for out, result in zip(outputs, found if len(outputs) > 1 else (found,), strict=True):
            out[:] = result
