"""The fused implementation of `formula.apply`, which runs a traced program."""

import numpy as np

from ..._arrays import Array, formula
from ..._arrays.formula import BLOCK, Formula
from .sources import in_place_of

#: In the order of `tracing.OPERATIONS`.
ADD, SUBTRACT, MULTIPLY, DIVIDE, MINIMUM, MAXIMUM, LESS, LESS_EQUAL, WHERE, ABS = range(10)
SIGN, SQRT, POW, EXP, EXPM1, LOG, LOG1P, SIN, COS, ASIN, ATAN, SINH, COSH, TANH = range(10, 24)
#: A block is worked on in whole vector instructions.
_LANES = 4


def _from_the_library(operation: int, a: float, b: float) -> float:
    if operation <= SIN:
        return (
            np.power(a, b) if operation == POW else np.expm1(a) if operation == EXPM1 else np.sin(a)
        )
    if operation <= ATAN:
        return (
            np.cos(a) if operation == COS else np.arcsin(a) if operation == ASIN else np.arctan(a)
        )
    if operation <= COSH:
        return np.sinh(a) if operation == SINH else np.cosh(a)
    return np.tanh(a) if operation == TANH else np.arcsinh(a)


def _operate(operation: int, out: Array, a: Array, b: Array, c: Array) -> None:
    if operation == ADD:
        out[:] = a + b
    elif operation == SUBTRACT:
        out[:] = a - b
    elif operation == MULTIPLY:
        out[:] = a * b
    elif operation == DIVIDE:
        out[:] = a / b
    elif operation == MINIMUM:
        out[:] = np.minimum(a, b)
    elif operation == MAXIMUM:
        out[:] = np.maximum(a, b)
    elif operation == LESS:
        out[:] = a < b
    elif operation == LESS_EQUAL:
        out[:] = a <= b
    elif operation == WHERE:
        out[:] = np.where(a, b, c)
    elif operation == ABS:
        out[:] = abs(a)
    elif operation == SIGN:
        out[:] = np.sign(a)
    elif operation == SQRT:
        out[:] = np.sqrt(a)
    elif operation == EXP:
        out[:] = np.exp(a)
    elif operation == LOG:
        out[:] = np.log(a)
    elif operation == LOG1P:
        out[:] = np.log1p(a)
    else:
        for i in range(len(out)):
            out[i] = _from_the_library(operation, a[i], b[i])


def _run(code: Array, values: Array, count: int) -> None:
    block = values[:, : (count + _LANES - 1) & -_LANES]
    for k in range(len(code)):
        step = code[k]
        _operate(step[0], block[step[1]], block[step[2]], block[step[3]], block[step[4]])


@in_place_of(formula.apply)
def apply(formula: Formula, inputs: tuple[Array, ...], outputs: tuple[Array, ...]) -> None:
    for start in range(0, len(outputs[0]), BLOCK):
        count = min(BLOCK, len(outputs[0]) - start)
        for k, vector in enumerate(inputs):
            formula.values[k, :count] = vector[start : start + count]
        _run(formula.code, formula.values, count)
        for k, vector in enumerate(outputs):
            vector[start : start + count] = formula.values[formula.outputs[k], :count]
