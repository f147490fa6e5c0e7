"""exp and log in plain arithmetic, which LLVM can vectorise. They err by a rounding or two."""

import math

import numpy as np

from ..primitives import bits_of, from_bits

#: Adding this leaves the nearest whole number at the end of the mantissa.
ROUNDER = 1.5 * 2.0**52
#: log 2 in two parts. The first ends in zeros, so its product with an exponent is exact.
_LOG_2_HIGH = math.floor(math.log(2) * 2.0**32) / 2.0**32
_LOG_2_LOW = 1.9082149292705877e-10
_INVERSE_LOG_2 = 1 / math.log(2)
#: Beyond these, exp is zero and infinite.
_LOWEST, _HIGHEST = -746.0, 710.0
#: Taylor coefficients, highest first: of exp r for |r| ≤ ½ log 2; of (atanh s − s)/s³ in s² ≤ 0.03.
_EXP = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_ATANH = tuple(1 / k for k in range(23, 2, -2))
_BIAS, _MANTISSA_BITS, _MANTISSA = 1023, 52, 2**52 - 1
_ONE, _ROOT_HALF, _ROUNDER_BITS = np.array([1, 0.5**0.5, ROUNDER]).view(np.int64).tolist()
_LEAST_NORMAL, _LIFT_BITS, _LIFT = 2.0**-1022, 54, 2.0**54


def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


def _nearest(x: float) -> float:
    return (x + ROUNDER) - ROUNDER


def _power_of_two(k: float) -> float:
    return from_bits((bits_of(k + ROUNDER) + _BIAS) << _MANTISSA_BITS)


def exp(given: float) -> float:
    x = max(_LOWEST, min(_HIGHEST, given))
    k = _nearest(x * _INVERSE_LOG_2)
    rest = (x - k * _LOG_2_HIGH) - k * _LOG_2_LOW
    half = _nearest(0.5 * k)  # 2ᵏ itself may be out of range
    return _polynomial(_EXP, rest) * _power_of_two(half) * _power_of_two(k - half)


def log(given: float) -> float:
    """It splits x into 2ᵏ·m with m from √½ to √2, and log m is 2·atanh((m − 1)/(m + 1))."""
    x = float(given)
    is_tiny = x < _LEAST_NORMAL
    bits = bits_of(x * _LIFT if is_tiny else x) + (_ONE - _ROOT_HALF)
    biased = from_bits(_ROUNDER_BITS | (bits >> _MANTISSA_BITS) & 2 * _BIAS + 1) - ROUNDER
    k = biased - (float(_BIAS + _LIFT_BITS) if is_tiny else float(_BIAS))
    m = from_bits((bits & _MANTISSA) + _ROOT_HALF)
    s = (m - 1) / (m + 1)
    small = 2 * s * s * s * _polynomial(_ATANH, s * s) + k * _LOG_2_LOW
    found = k * _LOG_2_HIGH + (2 * s + small)
    limit = -math.inf if x == 0 else math.nan if x < 0 else x
    return found if (x > 0) & (x < math.inf) else limit


def log1p(x: float) -> float:
    rounded = 1.0 + x
    lost = (x - (rounded - 1)) / rounded
    return log(rounded) + (lost if lost == lost else 0.0)


def logaddexp(a: float, b: float) -> float:
    return max(a, b) + log1p(exp(0.0 if a == b else -abs(a - b)))


def add(a: float, b: float) -> float:
    return a + b


#: What stands for each of NumPy's.
UFUNCS = {np.exp: exp, np.log: log, np.log1p: log1p, np.logaddexp: logaddexp, np.add: add}
