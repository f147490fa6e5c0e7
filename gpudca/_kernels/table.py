"""The per-feature constants of a problem, laid out as the fused kernels read them."""

from collections.abc import Sequence

from .._arrays import Array, ops
from .._problem import Correction, SparseProblem

#: The rows of the table.
ROWS = ("WEIGHT", "THRESHOLD", "SCALE", "RIDGE", "METRIC", "ANCHOR", "ANCHOR_GRADIENT")
WEIGHT, THRESHOLD, SCALE, RIDGE, METRIC, ANCHOR, ANCHOR_GRADIENT = range(len(ROWS))


def filled(rows: Sequence[Array], model: Array) -> list[Array]:
    """Each as a float64 vector like `model`. A number stands for all entries, and None for ones."""
    wide, size = ops.namespace(model).float64, model.shape[0]
    rows = [1.0 if row is None else row for row in rows]
    return [
        ops.full(size, row, model, wide) if isinstance(row, float) else ops.cast(row, wide)
        for row in rows
    ]


def feature_rows(problem: SparseProblem) -> list[Array]:
    penalty, smooth = problem.penalty, problem.smooth
    anchor = (0.0, 0.0)
    if isinstance(smooth, Correction):
        anchor = (smooth.anchor, smooth.anchor_gradient)
    rows = (penalty.weights, penalty.thresholds, problem.scale, penalty.ridges)
    return filled((*rows, smooth.metric, *anchor), problem.squares)
