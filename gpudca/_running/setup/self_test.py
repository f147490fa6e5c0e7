"""A tiny comparison of a family of kernels, on its device, with the portable steps on NumPy."""

from collections.abc import Iterable, Iterator

import numpy as np

from ..._arrays import ops
from ..._arrays.errors import DeviceError
from ..._arrays.place import HOST, Place, to_numpy
from ..._losses import LOSSES
from ..._operators.convert import Source
from ..._operators.ranks import Ranks
from ..._penalties import named_penalty
from ..._problem.working_set import SparseProblem
from ..._solvers.auto.heavy_ball import HeavyBall
from ..._solvers.base import Kernels
from ..._solvers.gist import ProximalStep
from ..._solvers.pdcae import Iteration, PDCAe
from ..arguments.inputs import Inputs
from .building import build_problem

_ROWS, _COLUMNS, _STEPS = 44, 301, 3  # more than one block, and off every block size
_TOLERANCE = {"float32": 1e-3, "float64": 1e-9}
#: Penalty, loss and memory order.
_CASES = [("l1-l2", "squared", "F"), ("log", "logistic", "C"), ("trimmed-l1", "huber", "F")]


def _outputs(
    kernels: Kernels, place: Place, dtype: str, case: tuple[str, str, str]
) -> Iterator[object]:
    (name, loss, order), rng = case, np.random.default_rng(0)
    A = np.asarray(rng.standard_normal((_ROWS, _COLUMNS)) / 6, order=order)  # type: ignore[call-overload]
    b, weights = np.sign(rng.standard_normal(_ROWS)), rng.uniform(0.5, 2, _ROWS)
    shape = 9 if name == "trimmed-l1" else None
    penalty = named_penalty(name, 0.4, shape, weights=rng.uniform(0, 2, _COLUMNS))
    inputs = Inputs(Source.of(A), b, weights, LOSSES[loss](), penalty, loss != "squared", 0.1)
    problem, zero, _ = build_problem(inputs, place, dtype, kernels, Ranks())
    assert isinstance(problem, SparseProblem)
    x = rng.standard_normal(_COLUMNS) * (rng.random(_COLUMNS) < 0.3)
    start = problem.evaluate(Place.of(zero.x).put(x, dtype))
    yield from (problem.squares, start.gradient)

    settings = HeavyBall() if problem.data.quadratic else PDCAe()
    iteration = kernels.twin(Iteration)(problem, settings, start.point, 30.0, True)
    while iteration.count < _STEPS and iteration.advance(_STEPS - iteration.count, 0.0):
        pass
    yield from (iteration.now.x, iteration.now.z, np.array(iteration.sums))
    x, sums = kernels.twin(ProximalStep)(problem).features(start.x, start.gradient, 2.0)
    yield from (x, np.array(ops.read(sums)))


def require_same(pairs: Iterable[tuple[object, object]], what: str, dtype: str) -> None:
    for found, expected in (map(to_numpy, pair) for pair in pairs):
        error = np.abs(found - expected).max() / np.abs(expected).max()
        if not error <= _TOLERANCE[dtype]:
            raise DeviceError(f"they disagree with NumPy by {error:.1e} for {what} in {dtype}")


def verify(kernels: Kernels, place: Place, dtype: str) -> None:
    """Raise DeviceError if a product or a step differs."""
    for case in _CASES:
        ours = _outputs(kernels, place, dtype, case)
        reference = _outputs(Kernels(), HOST, "float64", case)
        require_same(zip(ours, reference, strict=True), case[0], dtype)
