"""Solves with the objective's Hessian on each target's support, for all targets together."""

import dataclasses
from typing import Any

import torch

from .._arrays import ops

#: Up to this many nonzeros a Hessian is factored; beyond, conjugate gradients take its products.
_LARGEST_FACTORED = 512
#: The supports' columns are gathered for about this many entries at a time.
_ENTRIES = 2**21
#: A Hessian with a unit diagonal is singular if it has an eigenvalue below this, in double
#: precision. Conjugate gradients cut the residual to the rounding to this power.
_SINGULAR, _RESIDUAL_POWER = 1e-11, 0.65
#: They take at most so many steps for each nonzero, and the host looks after each so many.
_STEPS_PER_NONZERO, _LOOK = 4, 10


@dataclasses.dataclass(frozen=True)
class Hessian:
    """Aᵀ W A + diag(diagonal) + outer·outerᵀ, where `is_free`. All but A have a row per target."""

    A: Any
    curvatures: Any
    has_intercept: bool
    is_free: Any
    diagonal: Any
    outer: Any

    def centred(self, z: Any, curvatures: Any) -> Any:
        """A change of the predictor along the last axis, with the intercept following it."""
        if not self.has_intercept:
            return z
        total = ops.nonzero_or_one(curvatures.sum(-1, keepdim=True))
        return z - (z * curvatures).sum(-1, keepdim=True) / total

    def solve(self, right: Any) -> tuple[Any, int]:
        """The solutions, and how many of them are only the best that a singular system has."""
        right, size = right * self.is_free, int(self.is_free.sum(1).max())
        if size == 0:
            return right, 0
        if size > _LARGEST_FACTORED:
            return self._iterated(right, size)
        height, found = max(1, _ENTRIES // (size * max(size, len(self.A)))), torch.zeros_like(right)
        parts = (slice(top, top + height) for top in range(0, len(right), height))
        return found, sum(self._factored(rows, right[rows], size, found[rows]) for rows in parts)

    def _factored(self, rows: slice, right: Any, size: int, out: Any) -> int:
        """Smaller supports are padded with the identity."""
        is_used, index = self.is_free[rows].double().topk(size)
        curvatures = self.curvatures[rows, None].double()
        own = (self.diagonal[rows], self.outer[rows], right)
        diagonal, outer, right = (v.gather(1, index) * is_used for v in own)
        columns = self.centred(self.A.T[index].double(), curvatures)
        columns *= is_used[..., None] * curvatures.sqrt()
        lengths = ops.nonzero_or_one(((columns * columns).sum(-1) + diagonal.abs()).sqrt())
        matrices = columns @ columns.mT + outer[..., None] * outer[:, None]
        matrices += torch.diag_embed(diagonal + 1 - is_used)
        matrices /= lengths[..., None] * lengths[:, None]
        factors, failures = torch.linalg.cholesky_ex(matrices)
        right = (right / lengths)[..., None]
        found, singular = torch.cholesky_solve(right, factors), 0
        pivots = factors.diagonal(dim1=1, dim2=2).amin(1)
        if len(others := ((failures != 0) | ~(pivots**2 > _SINGULAR)).nonzero()[:, 0]):
            sizes, axes = torch.linalg.eigh(matrices[others].nan_to_num(0.0, 0.0, 0.0))
            is_kept = sizes.abs() > _SINGULAR
            inverses = torch.where(is_kept, 1 / sizes, 0.0)[..., None]
            found[others] = axes @ (inverses * (axes.mT @ right[others]))
            singular = int((~is_kept).any(1).sum())
        out.scatter_(1, index, (found[..., 0] / lengths).to(out.dtype))
        return singular

    def _times(self, v: Any) -> Any:
        rows = self.centred(v @ self.A.T, self.curvatures) * self.curvatures
        own = self.diagonal * v + self.outer * (self.outer * v).sum(1, keepdim=True)
        return (rows @ self.A + own) * self.is_free

    def _iterated(self, right: Any, size: int) -> tuple[Any, int]:
        """On the columns that some target uses, each scaled to unit length."""
        used, found = self.is_free.any(0).nonzero()[:, 0], torch.zeros_like(right)
        names = ("A", "is_free", "diagonal", "outer")
        own = dataclasses.replace(
            self, **{n: getattr(self, n)[:, used].to(right.dtype) for n in names}
        )
        squares = torch.linalg.vector_norm(own.A, dim=0) ** 2 * self.curvatures.mean(
            1, keepdim=True
        )
        scales = ops.nonzero_or_one(squares + own.diagonal.abs()).rsqrt()
        found[:, used], is_solved = _conjugate_gradients(
            lambda v: scales * own._times(scales * v),
            scales * right[:, used],
            _STEPS_PER_NONZERO * size,
        )
        found[:, used] *= scales
        return found, int((~is_solved).sum())


def _conjugate_gradients(times: Any, right: Any, steps: int) -> tuple[Any, Any]:
    """For each row, the iterate with the least residual, and whether that is small."""
    x = best = torch.zeros_like(right)
    residual = direction = right
    power = least = (right * right).sum(1, keepdim=True)
    goal = power * ops.epsilon(right.dtype) ** (2 * _RESIDUAL_POWER)
    for count in range(steps):
        if count % _LOOK == 0 and not (least > goal).any():
            break
        product = times(direction)
        step = torch.where(least > goal, power / (direction * product).sum(1, keepdim=True), 0.0)
        x, residual, before = x + step * direction, residual - step * product, power
        power = (residual * residual).sum(1, keepdim=True)
        direction = residual + power / ops.nonzero_or_one(before) * direction
        best, least = torch.where(power < least, x, best), torch.where(power < least, power, least)
    return best, (least <= goal)[:, 0]
