"""The singular value decomposition: whole, or only its leading part by subspace iteration."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from . import ops
from .ops import Array
from .place import like

#: Below this many rows or columns, or beyond this share of them, a whole SVD is as quick.
_SMALL, _MOST_SHARE = 100, 0.25
#: The subspace has this many directions beyond those that are kept, and at least half as many.
_SPARE = 10
#: Sweeps from the subspace of a nearby matrix, and from one with random directions.
_WARM_SWEEPS, _COLD_SWEEPS = 2, 4


class Triplets(NamedTuple):
    """U diag(s) Vᴴ, with the singular values falling."""

    U: Array
    s: Array
    Vh: Array

    def first(self, count: int) -> "Triplets":
        return Triplets(self.U[:, :count], self.s[:count], self.Vh[:count, :])

    def matrix(self, values: Array) -> Array:
        """With other singular values."""
        return (self.U * values) @ self.Vh


def adjoint(matrix: Array) -> Array:
    return ops.conj(matrix).T


def whole(matrix: Array) -> Triplets:
    try:
        return Triplets(*ops.namespace(matrix).linalg.svd(matrix, full_matrices=False))
    except np.linalg.LinAlgError:  # divide and conquer can fail on repeated singular values
        import scipy.linalg

        return Triplets(*scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd"))


def spectral_norm(matrix: Array) -> float:
    """The eigenvalues of the Gram matrix give it to rounding, several times sooner than an SVD."""
    if not (peak := ops.max_abs(matrix)):
        return 0.0
    wide = matrix / peak if matrix.shape[0] <= matrix.shape[1] else adjoint(matrix) / peak
    return peak * float(ops.namespace(matrix).linalg.eigvalsh(wide @ adjoint(wide))[-1]) ** 0.5


class SubspaceIteration:
    """For a sequence of matrices that converges. Each starts from the last one's subspace, so the
    triplets converge with the matrices.
    """

    def __init__(self) -> None:
        self._rows: Array = None
        self._rng = np.random.default_rng(0)

    def leading(self, matrix: Array, count_kept: Callable[[Array], int]) -> Triplets:
        """At least the triplets that `count_kept` wants of the leading singular values."""
        xp, side = ops.namespace(matrix), min(matrix.shape)
        rows = matrix[:0, :] if self._rows is None else self._rows
        size = max(rows.shape[0], _SPARE)
        while side > _SMALL and size <= _MOST_SHARE * side:
            new = self._rng.standard_normal((size - rows.shape[0], matrix.shape[1]))
            rows = xp.concat([rows, like(new, matrix)]) if len(new) else rows
            for _ in range(_COLD_SWEEPS if len(new) > _SPARE / 2 else _WARM_SWEEPS):
                Q = xp.linalg.qr(matrix @ adjoint(rows))[0]
                U, s, rows = whole(adjoint(Q) @ matrix)
            if (kept := count_kept(s)) + _SPARE / 2 <= size:
                found = Triplets(Q @ U, s, rows)
                break
            size = max(2 * kept, size + _SPARE)
        else:
            found = whole(matrix)
            kept = count_kept(found.s)
        self._rows = ops.copy(found.Vh[: min(kept + _SPARE, found.s.shape[0]), :])
        return found
