"""A tiny comparison of a family of kernels, on its device, with the portable steps on NumPy."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from .._arrays import ops
from .._arrays.place import Place, to_numpy
from .._errors import DeviceError
from .._losses import Squared
from .._operators.shards import Shards
from .._penalties import PENALTIES, Penalty, named_penalty
from .._problem.build import Data, build_problem
from .portable import Kernels, Point

_ROWS, _COLUMNS = 37, 531  # more than one block, and off every block size
_TOLERANCE = {"float32": 1e-3, "float64": 1e-9}


def _outputs(
    kernels: Kernels, place: Place, dtype: str, penalty: Penalty, anchored: bool
) -> Iterator[np.ndarray]:
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((_COLUMNS, _ROWS)).T / 6, rng.standard_normal(_ROWS)
    data = Data.of(A, b, rng.uniform(0.5, 2, _ROWS), Squared(), False, 0.1)
    problem = build_problem(data, penalty, place, dtype, Shards(), kernels.adopt)
    xs = rng.standard_normal((2, _COLUMNS)) * (rng.random((2, _COLUMNS)) < 0.3)
    now, before = (problem.evaluate(place.put(x, dtype)) for x in xs)
    points = [Point(at.x, at.z) for at in (now, before)]
    if anchored:  # as in the default method: wide vectors over float32 columns
        columns = problem.operator.in_single_precision(ops.arange(_COLUMNS, now.x))
        problem = dataclasses.replace(problem, operator=columns).around(before)
        wide, single = ops.widest(now.x), columns.model.dtype
        points = [Point(ops.cast(p.x, wide), ops.cast(p.z - before.z, single)) for p in points]
    steps = kernels.steps(problem)
    found = [steps.extrapolated(points[0], points[1], 0.5, 0.05)]
    for point, sums in (
        found if anchored else [*found, steps.nonconvex(points[0], now.gradient, 0.7)]
    ):
        yield from (to_numpy(point.x), to_numpy(point.z), *np.array(sums)[:, None])


def verify(kernels: Kernels, place: Place, dtype: str) -> None:
    """Raise DeviceError if a step differs, for any penalty."""
    weights = np.random.default_rng(1).uniform(0, 2, _COLUMNS)
    for number, name in enumerate(PENALTIES):
        extras = {"weights": weights, "positive": number % 4 == 0} if number % 2 == 0 else {}
        penalty = named_penalty(name, 0.4, 9 if name == "trimmed-l1" else None, **extras)
        for anchored in (False, True) if name in ("l1-l2", "log") else (False,):
            ours = _outputs(kernels, place, dtype, penalty, anchored)
            reference = _outputs(Kernels(), Place(), "float64", penalty, anchored)
            for mine, theirs in zip(ours, reference, strict=True):
                error = np.abs(mine - theirs).max() / np.abs(theirs).max()
                if not error <= _TOLERANCE["float32" if anchored else dtype]:
                    raise DeviceError(
                        f"they disagree with NumPy by {error:.1e} for {name} in {dtype}"
                    )
