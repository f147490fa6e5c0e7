"""A traced formula as a kernel runs it: one operation at a time, on a block of entries.

The program is data, so a new penalty costs no compilation. A block stays in the fastest cache, and
each operation is a loop of vector instructions, so this is about as quick as code for one formula.
"""

import functools

import numpy as np

from ..._arrays.ops import Array
from ..._arrays.tracing import OPERATIONS, Program

BLOCK = 128
#: A row of (operation, result, three operands) for each step; and a block for each value.
Machine = tuple[Array, Array]


@functools.lru_cache(maxsize=64)
def _code(program: Program) -> np.ndarray:
    first = program.inputs + len(program.constants)
    (output,) = program.outputs
    steps = [*program.steps, ("maximum", (output, output))]  # so the result is the last value
    return np.array(
        [
            (OPERATIONS.index(name), first + k, *(operands * 3)[:3])
            for k, (name, operands) in enumerate(steps)
        ]
    )


def machine(program: Program) -> Machine:
    """The first rows of the values are for the inputs, and the last gets the result."""
    code = _code(program)
    values = np.zeros((code[-1, 1] + 1, BLOCK))
    values[program.inputs : code[0, 1]] = np.reshape(program.constants, (-1, 1))
    return code, values
