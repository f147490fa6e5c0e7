"""The per-feature constants of a problem, laid out as the fused kernels read them."""

from .._arrays import ops
from .._arrays.ops import Array
from .._problem.problem import Problem

#: The rows of the table; the CUDA and Triton kernels use the same order.
WEIGHT, METRIC, ANCHOR, TILT, SCALE = range(5)


def feature_table(problem: Problem, model: Array) -> Array:
    """A contiguous 5 × n array in the dtype of `model`, with every default filled in."""
    assert problem.builtin is not None
    rows = (problem.builtin.weights, problem.metric, problem.anchor, problem.tilt, problem.scale)
    size, defaults = problem.squares.shape[0], (1.0, 1.0, 0.0, 0.0, 1.0)
    filled = [default if row is None else row for row, default in zip(rows, defaults, strict=True)]
    return ops.namespace(model).stack(
        [
            ops.full(size, r, model) if isinstance(r, float) else ops.cast(r, model.dtype)
            for r in filled
        ]
    )
