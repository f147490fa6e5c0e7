"""The data term of several outputs, or of a loss that couples the rows.

The intercepts are always at their best inside it, so the solvers see a loss that has none.
"""

import dataclasses
import operator
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from .._arrays import Array, like, ops
from .._losses.likelihood import Likelihood, evaluate_each
from .._operators.base import Operator
from .data_term import DataTerm
from .points import Evaluation

#: A curvature below this share of the largest is rounding.
_FLAT = 1e-13
#: In a round, one Newton step from the last intercepts is enough: its error shrinks with the moves.
_SLOPE_LEFT = 0.01


class _AtBestIntercepts(NamedTuple):
    z: np.ndarray  #: the whole predictor
    loss: float
    residual: np.ndarray
    intercepts: np.ndarray


@dataclasses.dataclass(frozen=True, kw_only=True)
class CoupledTerm(DataTerm):
    """Its vectors hold one output after another. `target` only gives their shape and dtype."""

    likelihood: Likelihood
    #: It calls a function of records, as `Kernels.run` does.
    run: Callable[..., None] = operator.call
    #: Where each search for the intercepts starts; empty if it has none.
    guess: np.ndarray
    #: The predictor that `near` was given, and what was found there.
    known: tuple[Array, _AtBestIntercepts] | None = None
    #: What is taken from the residual; see `around`.
    anchor_residual: Array = 0.0
    #: The share of the intercepts' slopes that a search may leave.
    slope_left: float = 0.0

    is_entrywise: ClassVar[bool] = False

    @property
    def fits_intercepts(self) -> bool:
        return len(self.guess) > 0

    def host_likelihood(self) -> Likelihood:
        return self.likelihood

    def intercepts_at(self, at: Evaluation) -> np.ndarray:
        return self._at_best(at.z).intercepts if self.fits_intercepts else np.zeros(self.outputs)

    def near(self, z: Array) -> "CoupledTerm":
        found = self._at_best(z)
        return dataclasses.replace(self, guess=found.intercepts, known=(z, found))

    def _at_best(self, z: Array) -> _AtBestIntercepts:
        if self.known is not None and self.known[0] is z:
            return self.known[1]
        z = self._host_rows(self.predictor(ops.widen(z)))
        z = z + self.guess[:, None] if self.fits_intercepts else z
        residual, loss, intercepts = np.empty(z.shape), np.empty(1), self.guess.copy()
        given = (z[None], self.fits_intercepts, intercepts[None], residual[None], loss)
        self.run(evaluate_each, self.likelihood, *given, self.slope_left)
        return _AtBestIntercepts(z, float(loss[0]), residual.ravel(), intercepts)

    def around(self, z: Array, residual: Array, model: Array) -> "CoupledTerm":
        return dataclasses.replace(
            self,
            target=ops.widen(self.target),
            offset=self.predictor(ops.widen(z)),
            anchor_residual=ops.widen(residual),
            guess=self._at_best(z).intercepts if self.fits_intercepts else self.guess,
            known=None,
            slope_left=_SLOPE_LEFT,
        )

    def terms(self, z: Array) -> Array:
        return like(np.array([self._at_best(z).loss]), ops.widen(z[:1]))

    def residual(self, z: Array) -> Array:
        return like(self._at_best(z).residual, z) - self.anchor_residual

    def curvature(self, z: Array) -> Array:
        self.likelihood.freeze(self._at_best(z).z, 0.0)
        return like(self.likelihood.diagonal().ravel(), z)

    def divergences(self, new: Array, old: Array, residual: Array) -> Array:
        """By the trapezoid rule, which needs no values and is at least half of the true sum."""
        return 0.5 * (self.residual(new) - residual) * (new - old)

    def hessian(self, columns: Operator, z: Array, damping: float) -> np.ndarray:
        size, outputs = columns.shape[1], self.outputs
        directions = columns.dense_columns().reshape(size, outputs, -1)
        if self.fits_intercepts:
            shifts = np.broadcast_to(np.eye(outputs)[:, :, None], (outputs, *directions.shape[1:]))
            directions = np.concatenate([directions, shifts])
        whole = self.likelihood.gram(self._at_best(z).z, directions, damping)
        hessian, cross = whole[:size, :size], whole[:size, size:]
        if not self.fits_intercepts:
            return hessian
        # A common shift of the intercepts may change nothing, so an inverse would be all rounding.
        curvatures, shifts = np.linalg.eigh(whole[size:, size:])
        kept = curvatures > _FLAT * curvatures[-1]
        taken = cross @ shifts[:, kept] / np.sqrt(curvatures[kept])
        return hessian - taken @ taken.T
