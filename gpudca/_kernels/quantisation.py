"""How a column is rounded to 16-bit integers, on any device."""

import math

from .._arrays import Array, ops

LEVELS = 32767
#: Below this, a step has no finite inverse.
_SMALLEST_STEP = 1e-300


def levels(peaks: Array, spreads: Array) -> tuple[Array, Array, float]:
    """Each column's step between levels, its inverse, and the worst error relative to the rms."""
    xp, steps = ops.namespace(peaks), peaks / LEVELS
    gains = xp.where(steps > _SMALLEST_STEP, 1 / ops.at_least(steps, _SMALLEST_STEP), 0.0)
    errors = steps / math.sqrt(12)  # the rms of rounding to the nearest
    return (
        steps,
        gains,
        float(xp.max(xp.where(spreads > 0, errors / ops.nonzero_or_one(spreads), 0.0))),
    )
