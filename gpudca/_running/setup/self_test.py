"""A tiny comparison of a family of kernels, on its device, with the portable steps on NumPy."""

from collections.abc import Iterable, Iterator

import numpy as np

from ..._arrays import HOST, Place, to_numpy
from ..._errors import DeviceError
from ..._losses import LOSSES
from ..._operators.convert import Source
from ..._operators.ranks import Ranks
from ..._paper.pdcae import PDCAeState
from ..._penalties import named_penalty
from ..._solvers.auto.first_order import rule_for
from ..._solvers.base import Kernels, Task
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
    problem, zero = build_problem(inputs, place, dtype, kernels, Ranks(), chooses_route=True)
    x = rng.standard_normal(_COLUMNS) * (rng.random(_COLUMNS) < 0.3)
    start = problem.evaluate(Place.of(zero.x).put(x, dtype))
    yield from (problem.squares, start.gradient)

    state = PDCAeState(start.point, start.point, 30.0)
    task = Task(problem, kernels, start, False, 0.0, 0.0, lambda: _STEPS - state.t, lambda: 30.0)
    for state in kernels.pdcae(task, state, rule_for(problem), local=True):  # noqa: B020
        if state.t >= _STEPS:
            break
    yield from (state.x.x, state.x.z, np.array(state.sums))
    first = next(kernels.gist(task, 1, 1e-4))
    yield from (first.x(), np.array([first.kkt, first.move]))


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
