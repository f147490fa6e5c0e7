"""The GPU kernels behind the kernel interface. Products with A stay with cuBLAS."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._arrays import ops
from ..._arrays.ops import Array
from ..._arrays.place import Place, to_numpy
from ..._penalties import L1, L1MinusL2, TrimmedL1, kind_of
from ..._problem.problem import Problem
from ..portable import Kernels, Point, Steps, Sums, Trial, Update
from ..table import feature_table
from . import layout
from .layout import BEND, CONVEX, GAP, MISFIT, WHOLE, WHOLE_GIVEN, Launcher

_TRIAL_SLOTS = (0, 2, 3, GAP)


class GpuSteps(Steps):
    """For least squares the row side is fused too; other losses keep the portable one."""

    def __init__(self, problem: Problem, launcher: Launcher) -> None:
        super().__init__(problem)
        assert problem.builtin is not None
        (self._m, self._n), self._launcher = self.operator.shape, launcher
        penalty, model = (
            problem.builtin,
            problem.squares if problem.anchor is None else problem.anchor,
        )
        if isinstance(penalty, TrimmedL1) and penalty.k == 0:  # there is no k-th largest to find
            penalty = L1(0.0)._with(lam=penalty.lam, positive=penalty.positive)
        self._penalty, self._place, self._xp = penalty, Place.of(model), ops.namespace(model)
        self._types = (ops.precision(model.dtype), ops.precision(self.operator.model.dtype))
        self._table, self._keys = feature_table(problem, model), ops.full(self._n, 0, model)
        self._order = ops.full(1, 0, model, self._xp.int64)
        self._rank = min(penalty.k, self._n) - 1 if isinstance(penalty, TrimmedL1) else 0
        partials = ops.full(self._blocks(max(self._m, self._n)) * layout.SLOTS, 0, model)
        self._partials = self._xp.reshape(partials, (-1, layout.SLOTS))
        if self.fit.quadratic:
            weights = ops.full(self._m, 1, self.fit.target)
            self._rows = (ops.packed(self.fit.target), ops.times(weights, self.fit.weights))

    def _blocks(self, length: int) -> int:
        return min(layout.MAX_BLOCKS, -(-length // self._launcher.block_size))

    def _launch(self, kernel: str, *arguments: Any) -> None:
        """The last argument is the length that the kernel runs over."""
        packed = (a if isinstance(a, int) else ops.packed(a) for a in arguments)
        self._launcher(kernel, self._types, self._blocks(arguments[-1]), *packed)

    def _empty(self, length: int, model: Array) -> Array:
        return self._xp.empty((length,), dtype=model.dtype, device=ops.device(model))

    def _scalars(self, beta: float, step: float, mode: int) -> Array:
        p = self._penalty
        values = [beta, step, p.lam, p._shape, self.problem.ridge, kind_of(p), p.positive, mode]
        return self._place.put(np.array(values, dtype=self._types[0]))

    def _survey(self, scalars: Array, x: Array, gradient: Array, sort: bool) -> None:
        if isinstance(self._penalty, L1MinusL2 | TrimmedL1):
            self._launch(
                "survey", scalars, self._table, x, gradient, self._keys, self._partials, self._n
            )
            if sort:
                self._order = self._xp.argsort(self._keys, stable=True)

    def _convex_step(self, scalars: Array, now: Point, before: Point, gradient: Array) -> Update:
        self._survey(scalars, now.x, gradient, sort=isinstance(self._penalty, TrimmedL1))
        new, shift = self._empty(self._n, now.x), self._empty(self._n, gradient)
        given = (scalars, self._table, now.x, before.x, gradient, self._keys, self._order)
        self._launch("convex_step", *given, new, shift, self._partials, self._rank, self._n)
        return Update(new, shift, ())

    def _whole_step(self, now: Point, gradient: Array, step: float) -> tuple[Array, Update]:
        penalty, new = self._penalty, self._empty(self._n, now.x)
        if isinstance(penalty, L1MinusL2) and penalty.weights is not None:
            scalars, damping = self._scalars(0.0, step, WHOLE_GIVEN), 1 + step * self.problem.ridge
            a = penalty._magnitude((now.x - step * gradient) / damping)
            self._keys = penalty._prox_direction(a, step / damping * penalty._lam(a))
        else:
            scalars = self._scalars(0.0, step, WHOLE)
            self._survey(scalars, now.x, gradient, sort=True)
        given = (scalars, self._table, now.x, gradient, self._keys, self._order)
        self._launch("whole_step", *given, new, self._partials, self._rank, self._n)
        return scalars, Update(new, new, ())

    def _totals(self, partials: Array) -> list[Any]:
        xp = ops.namespace(partials)
        sums, gap = xp.sum(partials, axis=0), xp.max(partials[:, GAP])
        return [gap if slot == GAP else sums[slot] for slot in range(layout.SLOTS)]

    def _finish(self, scalars: Array, new: Point, now: Point, before: Point) -> Sequence[float]:
        """Add the row sums, and make the step's one read from the device."""
        zs = (new.z, now.z, before.z)
        self._launch("misfit", scalars, *zs, *self._rows, self._partials, self._m)
        return [float(total) for total in self._totals(to_numpy(self._partials))]

    def _fused_residual(self, scalars: Array, now: Point, before: Point) -> Array:
        out = self._empty(self._m, now.z)
        self._launch("residual", scalars, now.z, before.z, *self._rows, out, self._m)
        return out

    def extrapolated(
        self, now: Point, before: Point, beta: float, step: float
    ) -> tuple[Point, Sums]:
        if not self.fit.quadratic:
            return super().extrapolated(now, before, beta, step)
        scalars, shards = self._scalars(beta, step, CONVEX), self.fit.shards
        gradient = shards.sum(self.operator.rmatvec(self._fused_residual(scalars, now, before)))
        new = self._point(self._convex_step(scalars, now, before, gradient))
        totals = self._finish(scalars, new, now, before)
        return new, Sums(*shards.combine([totals[BEND] / 2], totals[: GAP + 1]))

    def nonconvex(self, now: Point, gradient: Array, step: float) -> tuple[Point, Trial]:
        if not self.fit.quadratic:
            return super().nonconvex(now, gradient, step)
        scalars, update = self._whole_step(now, gradient, step)
        totals = self._finish(scalars, new := self._point(update), now, now)
        loss, bend, value, *rest = self.fit.shards.combine(
            [totals[MISFIT] / 2, totals[BEND]], [totals[slot] for slot in _TRIAL_SLOTS]
        )
        return new, Trial(loss + value, bend, *rest)

    def _update(
        self, now: Point, before: Point, beta: float, step: float, gradient: Array
    ) -> Update:
        update = self._convex_step(self._scalars(beta, step, CONVEX), now, before, gradient)
        return update._replace(sums=self._totals(self._partials)[: GAP + 1])

    def _nonconvex_update(self, now: Point, gradient: Array, step: float) -> Update:
        update, totals = self._whole_step(now, gradient, step)[1], self._totals(self._partials)
        return update._replace(sums=[totals[slot] for slot in _TRIAL_SLOTS])


class GpuKernels(Kernels):
    name = "fused"

    def __init__(self, launcher: Launcher) -> None:
        self.launcher = launcher

    def steps(self, problem: Problem) -> Steps:
        return GpuSteps(problem, self.launcher)


def gpu_kernels(place: Place) -> GpuKernels:
    """Neither kind of user needs the other's library."""
    if place.backend == "torch":
        from .triton_kernels import TritonLauncher

        return GpuKernels(TritonLauncher())
    from .cuda import CudaLauncher

    return GpuKernels(CudaLauncher())
