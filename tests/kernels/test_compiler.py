"""Compiled code does what the interpreter does with the same source."""

import math
from typing import NamedTuple

import numpy as np
import pytest

from gpudca._kernels.cpu.compiler.object_file import object_code
from gpudca._kernels.cpu.jit import Kernel, helper


class Pair(NamedTuple):
    matrix: np.ndarray
    limits: tuple


@helper
def first_above(values, limit):
    for i in range(len(values)):
        if values[i] > limit:
            return i, float(values[i])
    return -1, 0.0


@helper
def larger_half(values):
    middle = len(values) // 2
    return values[:middle] if values[0] > values[middle] else values[middle:]


def arithmetic(pair, index, out):
    a, b, k = pair.matrix[0, 0], pair.matrix[1, 1], index[1]
    out[0], out[1], out[2] = a * b - a / b + k, k / 4 + k // 2, -k * (a < b)
    out[3], out[4] = min(a, b, 0.5) + max(k, 2), math.copysign(math.sqrt(abs(a)), b)
    out[5] = ((k << 2 | 1) & 13) + ((a < 0) | (b < 0))
    out[6] = out[7] = -1 < a <= b
    out[7] += not (a > 0 and b > 0) or k == 2
    out[8] = (math.nan != math.nan) + 2 * (math.nan < 1) + 4 * (a < math.inf)


def control_flow(pair, index, out):
    (low, high), total = pair.limits, 0.0
    for i in range(1, pair.matrix.shape[0], 2):
        place, value = first_above(pair.matrix[i, 1:], high)
        out[i] = place + value
        for j in range(len(index)):
            if pair.matrix[i, index[j]] < low:
                break
        else:
            total += 1
    count = 0
    while count < len(index) and index[count]:
        count += 1
    half = larger_half(pair.matrix[2])
    out[0], out[2], out[4] = total, count, half[1] + len(half)
    out[6] = 1 if total > 1 else 0.5 if count else low


@pytest.mark.parametrize("dtypes", [(np.float64, np.int64), (np.float32, np.int32)])
@pytest.mark.parametrize("function", [arithmetic, control_flow])
def test_the_same_as_the_interpreter(function, dtypes):
    kernel, rng = Kernel(function), np.random.default_rng(0)
    for _ in range(50):
        pair = Pair(rng.standard_normal((9, 7)).astype(dtypes[0]), (-1, 0.8))
        index, (ours, theirs) = rng.integers(0, 7, 4).astype(dtypes[1]), np.zeros((2, 9))
        kernel(pair, index, ours)
        function(pair, index, theirs)
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6)


def narrows(out):
    total = 0
    total += out[0]


def allocates(out):
    out[0] = len([1, 2])


@pytest.mark.parametrize(("function", "words"), [(narrows, "does not fit"), (allocates, "List")])
def test_what_cannot_be_translated_is_refused_with_its_line(function, words):
    with pytest.raises(TypeError, match=f"(?s){words}.*in {function.__name__}: "):
        object_code(function, ((np.dtype(float), 1),), {})
