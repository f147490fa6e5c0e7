"""A trial of GIST on the device: one kernel for the features, and one for the rows."""

from collections.abc import Sequence

import numpy as np

from ..._arrays import Array, ops
from ..._arrays.tracing import Program
from ..._problem import Point, SparseProblem
from .. import table
from ..formulas import is_traceable, on_feature, on_row, row_fields, trace_row
from .column_major import add_parts
from .launcher import Launcher, blocks_for
from .source import assemble, instance

_VECTORS = 5  # that `entrywise` takes
_BLOCKS_PER_MULTIPROCESSOR = 4


class _EntrywiseKernel:
    """Launches `entrywise.cu` for one program."""

    def __init__(self, launch: Launcher, program: Program) -> None:
        self._launch, self._totals = launch, len(program.outputs) - 1
        self._source = assemble("entrywise.cu", formulas={"formula": program})
        self._constants = launch.place.put(np.array([*program.constants, 0.0]))

    def __call__(self, vectors: Sequence[Array], number: float = 0.0) -> tuple[Array, list[Array]]:
        vectors, count = [ops.packed(v) for v in vectors], int(vectors[0].shape[0])
        most = _BLOCKS_PER_MULTIPROCESSOR * self._launch.multiprocessors
        blocks, out = min(most, blocks_for(count)), ops.empty(count, vectors[0])
        parts = ops.empty(blocks * self._totals, self._constants)
        unused = [out[:0]] * (_VECTORS - len(vectors))
        arguments = (self._constants, *vectors, *unused, number, count, out, parts)
        self._launch(self._source, instance("entrywise", out), blocks, *arguments)
        totals = add_parts(self._launch, parts, self._totals, self._totals - 1)
        return out, [totals[k] for k in range(self._totals)]


class DeviceTrial:
    """A `FusedTrial`. What cannot be done entry by entry is left to the problem."""

    def __init__(self, launch: Launcher, problem: SparseProblem) -> None:
        self._problem = problem
        penalty, data = problem.penalty, problem.data
        self._features = self._rows = None
        if penalty.has_entrywise_prox:
            self._features = _EntrywiseKernel(launch, penalty.trace(on_feature, 4))
            weights, scale = table.filled([penalty.weights, problem.scale], problem.squares)
            self._lam = ops.cast(penalty.lam * weights, problem.squares.dtype)
            self._scale = ops.cast(scale, problem.squares.dtype)
        if is_traceable(data):
            self._rows = _EntrywiseKernel(launch, trace_row(data, on_row, 3, 1))

    def __call__(self, x: Point, gradient: Array, L: float) -> Point:
        f = self._problem.smooth
        if self._features is None:
            new, sums = self._problem.penalty.prox(x.x - gradient / L, 1 / L), None
        else:
            new, sums = self._features([self._lam, x.x, gradient, self._scale], L)
        point = f.at(new, near=x)
        point.feature_sums = sums
        if self._rows is not None:
            fields = row_fields(f.data).values()
            point.residual, sums = self._rows([point.z, x.z, f.residual(x), *fields])
            point.row_sums = sums[:-1]
        return point
