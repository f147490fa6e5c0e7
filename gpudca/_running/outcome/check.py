"""The check of answers on the caller's own data. Nothing else can say that one has converged.

It takes one point that has been evaluated, or many as the rows of a matrix.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._arrays import ops
from ..._arrays.ops import Array
from ..._arrays.place import Place, like, to_numpy
from ..._arrays.settings import working_on
from ..._losses.likelihood import evaluate_each
from ..._operators.base import rmatmat_together
from ..._problem.points import Evaluation
from ..._problem.problem import Problem, stationarity_scale
from ..._problem.working_set import SparseProblem
from ..._solvers.base import Kernels
from ..setup.centring import Centring
from . import advice
from .separation import SeparationTest

#: Rows are measured so many at a time, or as many as have this many entries and stay in cache.
_FEWEST_ROWS, _ENTRIES = 16, 2**18
#: More are worth their memory if a pass is dear.
_ENTRIES_IF_FAR = 2**22
#: A Gram matrix may stand in for the data if its worst rounding is this share of the tolerance.
_NEGLIGIBLE = 0.01
#: Up to this many multiply-adds, reading the data for every point costs no more.
_CHEAP = 2**17


class Points(NamedTuple):
    """A row each, on the host. `intercepts` are near the best, with a column for each output."""

    xs: np.ndarray
    intercepts: np.ndarray
    lams: np.ndarray
    #: If each row has its own: those of least squares, and the `Problem.gradient_scale` of each.
    targets: np.ndarray | None = None
    gradient_scales: np.ndarray | None = None

    def rows(self, index: slice | np.ndarray) -> "Points":
        return Points._make(None if part is None else part[index] for part in self)


class Measures(NamedTuple):
    """An entry for each row."""

    losses: np.ndarray
    objectives: np.ndarray
    stationarities: np.ndarray
    intercepts: np.ndarray  #: the best, for the caller's columns
    separations: np.ndarray  #: of objects; see `Check.separation`


@dataclasses.dataclass(frozen=True)
class Check:
    """`problem` is on the caller's data, less `centring`."""

    problem: Problem
    centring: Centring
    kernels: Kernels
    tol: float
    #: None if nobody would be told.
    separations: SeparationTest | None = None
    remedies: advice.Remedies = advice.FOR_SOLVE

    def passes(self, stationarity: Array) -> Array:
        return stationarity <= self.tol

    def at(self, lam: float | None) -> "Check":
        return self if lam is None else dataclasses.replace(self, problem=self.problem.at(lam))

    def point(self, at: Evaluation) -> tuple[float, float]:
        """The objective and the stationarity."""
        return self.problem.objective(at), self.problem.stationarity(at)

    def separation(self, at: Evaluation) -> str | None:
        """What to tell the caller, if the objective only falls from here in some direction."""
        data = self.problem.data
        if not (self.separations and self.separations.are_possible):
            return None
        z = to_numpy(data.predictor(ops.widen(at.z))).reshape(data.outputs, -1)
        shifts = 0.0 if data.is_entrywise else data.intercepts_at(at)[:, None]
        return self._separation(self.problem, to_numpy(ops.widen(at.x)), z + shifts)

    def _separation(self, problem: Problem, x: np.ndarray, z: np.ndarray) -> str | None:
        assert self.separations is not None
        found = self.separations.find(problem, x, z) if np.isfinite(z).all() else None
        text = None if found is None else advice.no_minimiser(problem, found, self.remedies)
        return problem.data.ranks.first(text)

    def rows(self, points: Points, gram: np.ndarray | None = None) -> Measures:
        """`gram` is the loss's Hessian, if that is constant and at hand."""
        entries = _ENTRIES_IF_FAR if self.problem.operator.is_far else _ENTRIES
        height = max(_FEWEST_ROWS, entries // sum(self.problem.operator.shape))
        with working_on(Place.of(self.problem.squares)):
            if gram is not None and (found := self._from_the_last(points, gram)):
                return self._measures(points, *found)
            tops = range(0, len(points.xs), height)
            parts = (points.rows(slice(top, top + height)) for top in tops)
            measured = [self._measures(part, *self._on_data(part)) for part in parts]
        if len(measured) == 1:
            return measured[0]
        return Measures._make(map(np.concatenate, zip(*measured, strict=True)))

    def _on_rows(self, points: Points) -> tuple[Array, ...]:
        """The losses, the residuals, the intercepts of the centred columns, and `separations`."""
        operator = self.problem.operator.widened()
        products = operator.matmat(like(points.xs, operator.model))
        on_rows = self._least_squares if self.problem.data.quadratic else self._likelihood
        return on_rows(points, products)

    def _on_data(self, points: Points) -> tuple[np.ndarray, ...]:
        """The same with the gradients in place of the residuals."""
        operator, (losses, residuals, *others) = (
            self.problem.operator.widened(),
            self._on_rows(points),
        )
        return losses, to_numpy(operator.rmatmat(like(residuals, operator.model))), *others

    def _least_squares(self, points: Points, products: Array) -> tuple[Array, ...]:
        data, xp = self.problem.data, ops.namespace(products)
        is_own = points.targets is not None
        errors = products - like(points.targets if is_own else data.target, products)
        weights = None if data.weights is None else ops.widen(data.weights)
        intercepts = np.zeros(points.intercepts.shape)
        if data.has_intercept or (is_own and self.centring.means is not None):
            means = xp.sum(ops.times(errors, weights), axis=1, keepdims=True) / data.total_weight
            errors, intercepts = errors - means, -to_numpy(means)
        residuals = ops.times(errors, weights)
        losses = 0.5 * to_numpy(xp.sum(ops.real(ops.conj(errors) * residuals), axis=1))
        return losses, residuals, intercepts, np.full(len(losses), None)

    def _likelihood(self, points: Points, products: Array) -> tuple[Array, ...]:
        data, count = self.problem.data, len(points.xs)
        likelihood, intercepts = data.host_likelihood(), points.intercepts * data.fits_intercepts
        zs = np.ascontiguousarray(to_numpy(products)).reshape(count, data.outputs, -1)
        zs += data.host_offset() + intercepts[:, :, None]
        residuals, losses = np.empty(zs.shape), np.empty(count)
        given = (likelihood, zs, data.fits_intercepts, intercepts, residuals, losses)
        (self.kernels if likelihood.is_traced else Kernels()).run(evaluate_each, *given)
        return losses, residuals.reshape(count, -1), intercepts, self._separations(points, zs)

    def _separations(self, points: Points, zs: np.ndarray) -> np.ndarray:
        """The last rows come first, as what is harmless there mostly covers the others."""
        found, penalty = np.full(len(zs), None), self.problem.penalty
        if (
            not (self.separations and self.separations.are_possible)
            or points.gradient_scales is not None
        ):
            return found
        is_convex = not getattr(penalty, "is_concave", True)
        are_alike = (is_convex or penalty.has_ridge) and np.all(
            points.lams
        )  # in their flat variables
        for k in reversed(range(len(zs))):
            found[k] = self._separation(self.problem.at(points.lams[k]), points.xs[k], zs[k])
            if are_alike and found[k] is None:
                break
        return found

    def _from_the_last(self, points: Points, gram: np.ndarray) -> tuple[np.ndarray, ...] | None:
        """`_on_data` at the last point, carried to the others; None if that may err too much."""
        if (
            self.problem.operator.entries * len(points.xs) <= _CHEAP
            or len(gram) > self.problem.operator.shape[0]
        ):
            return None
        changes, lengths = points.xs - points.xs[-1], np.sqrt(gram.diagonal())
        rounding = sum(self.problem.operator.shape) * ops.epsilon(gram.dtype)  # for any such sum
        errors = rounding * np.outer(np.abs(changes) @ lengths, lengths)
        if not (errors <= _NEGLIGIBLE * self.tol * self._scales(points)).all():
            return None
        loss, gradient, *_ = self._on_data(points.rows(slice(-1, None)))
        hvs = changes @ gram
        losses = loss + np.vecdot(gradient + 0.5 * hvs, changes)
        return losses, gradient + hvs, 0 * points.intercepts, np.full(len(losses), None)

    def _scales(self, points: Points) -> np.ndarray:
        assert isinstance(self.problem, SparseProblem)
        sizes = points.gradient_scales
        sizes = to_numpy(self.problem.gradient_scale) if sizes is None else sizes
        thresholds = self.problem.penalty.like(points.xs).thresholds_at(points.lams[:, None])
        return stationarity_scale(thresholds, sizes)

    def _measures(self, points: Points, *on_data: np.ndarray) -> Measures:
        (losses, gradients, intercepts, separations), problem = on_data, self.problem
        if isinstance(problem, SparseProblem):
            penalty = problem.penalty.like(points.xs)
            values, violations = penalty.measure_rows(points.lams, points.xs, gradients)
            violations /= self._scales(points)
            objectives, kkts = losses + values, violations.max(axis=1, initial=0)
        else:
            model, found = problem.operator.model, []
            for x, lam, loss, gradient in zip(*points[:3:2], losses, gradients, strict=True):
                at = Evaluation(like(x, model), None, 0.0, loss, None, like(gradient, model))
                found.append(self.at(lam).point(at))
            objectives, kkts = np.transpose(found)
        centring = self.centring if points.targets is None else Centring(self.centring.means)
        intercepts = centring.intercepts(points.xs, intercepts)
        return Measures(
            losses, objectives, np.where(kkts == kkts, kkts, np.inf), intercepts, separations
        )


def together(
    checks: Sequence[Check], points: Sequence[Points]
) -> list[tuple[Measures, np.ndarray]]:
    """Each one's `rows` and their gradients, with one pass over a matrix that they share."""
    with working_on(Place.of(checks[0].problem.squares)):
        on_rows = [check._on_rows(own) for check, own in zip(checks, points, strict=True)]
        operators = [check.problem.operator for check in checks]
        gradients = rmatmat_together(operators, [to_numpy(found[1]) for found in on_rows])
        each = zip(checks, points, on_rows, gradients, strict=True)
        return [(c._measures(own, found[0], g, *found[2:]), g) for c, own, found, g in each]
