"""The check of answers on the caller's own data, and `certify`, which alone says "converged".

A check takes one point that has been evaluated, or many as the rows of a matrix.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array, Place, like, ops, to_numpy, working_on
from ..._losses.likelihood import evaluate_each
from ..._operators.base import rmatmat_together
from ..._problem import Evaluation, Problem, stationarity_scale
from ..._solvers.base import Kernels
from . import advice
from .fits import Fits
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


def certify(fits: Fits, measures: Measures, tol: Array) -> Fits:
    """The fits with their measures, and "converged" where those are within `tol`.

    Any other keeps its status, unless an earlier check of less had passed it: then it must go on.
    """
    passes, nothing = measures.stationarities <= tol, np.array(None)
    return fits.changed(
        statuses=np.where(passes, "converged", np.where(fits.converged, nothing, fits.statuses)),
        causes=np.where(passes, nothing, fits.causes),
        losses=measures.losses,
        objectives=measures.objectives,
        stationarities=measures.stationarities,
        intercepts=measures.intercepts.reshape(fits.intercepts.shape),
        separations=measures.separations,
    )


class Check(NamedTuple):
    """`problem` is on the caller's data."""

    problem: Problem[Any]
    kernels: Kernels
    #: None if the loss has a minimum in any case, or if nobody would be told.
    separation_test: SeparationTest | None
    remedies: advice.Remedies

    def separation(self, at: Evaluation) -> str | None:
        """What to tell the caller, if the objective only falls from here in some direction."""
        if self.separation_test is None:
            return None
        data = self.problem.data
        z = to_numpy(data.predictor(ops.widen(at.z))).reshape(data.outputs, -1)
        shifts = 0.0 if data.is_entrywise else data.intercepts_at(at)[:, None]
        return self._separation(self.problem, to_numpy(ops.widen(at.x)), z + shifts)

    def _separation(self, problem: Problem[Any], x: np.ndarray, z: np.ndarray) -> str | None:
        assert self.separation_test is not None
        found = self.separation_test.find(problem, x, z) if np.isfinite(z).all() else None
        text = None if found is None else advice.no_minimiser(problem, found, self.remedies)
        return problem.data.ranks.first(text)

    def rows(self, points: Points, gram: np.ndarray | None = None, tol: float = 0.0) -> Measures:
        """`gram` is the loss's constant Hessian. It is used if it errs little beside `tol`."""
        entries = _ENTRIES_IF_FAR if self.problem.operator.is_far else _ENTRIES
        height = max(_FEWEST_ROWS, entries // sum(self.problem.operator.shape))
        with working_on(Place.of(self.problem.squares)):
            if gram is not None and (found := self._from_the_last(points, gram, tol)):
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
        operator = self.problem.operator.widened()
        losses, residuals, *others = self._on_rows(points)
        return losses, to_numpy(operator.rmatmat(like(residuals, operator.model))), *others

    def _least_squares(self, points: Points, products: Array) -> tuple[Array, ...]:
        data, xp = self.problem.data, ops.namespace(products)
        is_own = points.targets is not None
        errors = products - like(points.targets if is_own else data.target, products)
        weights = None if data.weights is None else ops.widen(data.weights)
        intercepts = np.zeros(points.intercepts.shape)
        if data.has_intercept or (is_own and self.problem.design.means is not None):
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
        given = (likelihood, zs, data.fits_intercepts, intercepts, residuals, losses, 0.0)
        (self.kernels if likelihood.is_traced else Kernels()).run(evaluate_each, *given)
        return losses, residuals.reshape(count, -1), intercepts, self._separations(points, zs)

    def _separations(self, points: Points, zs: np.ndarray) -> np.ndarray:
        """The last rows come first, as what is harmless there mostly covers the others."""
        found, penalty = np.full(len(zs), None), self.problem.penalty
        if self.separation_test is None or points.gradient_scales is not None:
            return found
        is_convex = not penalty.is_concave
        have_same_flat_variables = (is_convex or penalty.has_ridge) and np.all(points.lams)
        for k in reversed(range(len(zs))):
            found[k] = self._separation(self.problem.at(points.lams[k]), points.xs[k], zs[k])
            if have_same_flat_variables and found[k] is None:
                break
        return found

    def _from_the_last(
        self, points: Points, gram: np.ndarray, tol: float
    ) -> tuple[np.ndarray, ...] | None:
        """`_on_data` at the last point, carried to the others; None if that may err too much."""
        if (
            self.problem.operator.entries * len(points.xs) <= _CHEAP
            or len(gram) > self.problem.operator.shape[0]
        ):
            return None
        changes, lengths = points.xs - points.xs[-1], np.sqrt(gram.diagonal())
        rounding = sum(self.problem.operator.shape) * ops.epsilon(gram.dtype)  # for any such sum
        errors = rounding * np.outer(np.abs(changes) @ lengths, lengths)
        if not (errors <= _NEGLIGIBLE * tol * self._scales(points)).all():
            return None
        loss, gradient, *_ = self._on_data(points.rows(slice(-1, None)))
        hvs = changes @ gram
        losses = loss + np.vecdot(gradient + 0.5 * hvs, changes)
        return losses, gradient + hvs, 0 * points.intercepts, np.full(len(losses), None)

    def _scales(self, points: Points) -> np.ndarray:
        sizes = points.gradient_scales
        sizes = to_numpy(self.problem.gradient_scale) if sizes is None else sizes
        thresholds = self.problem.penalty.like(points.xs).thresholds_at(points.lams[:, None])
        return stationarity_scale(thresholds, sizes)

    def _measures(self, points: Points, *on_data: np.ndarray) -> Measures:
        (losses, gradients, intercepts, separations), problem = on_data, self.problem
        if problem.is_sparse:
            penalty = problem.penalty.like(points.xs)
            values, violations = penalty.measure_rows(points.lams, points.xs, gradients)
            violations /= self._scales(points)
            objectives, kkts = losses + values, violations.max(axis=1, initial=0)
        else:
            model, (objectives, kkts) = problem.operator.model, np.empty((2, len(losses)))
            for k, lam in enumerate(points.lams):
                x, gradient = like(points.xs[k], model), like(gradients[k], model)
                own, at = problem.at(lam), Evaluation(x, None, 0.0, losses[k], None, gradient)
                objectives[k], kkts[k] = own.objective(at), own.stationarity(at)
        smooth = problem.smooth
        if points.targets is not None:  # they are not centred
            smooth = dataclasses.replace(smooth, target_means=0.0)
        intercepts = smooth.uncentred(points.xs, intercepts)
        kkts = np.where(np.isnan(kkts), np.inf, kkts)
        return Measures(losses, objectives, kkts, intercepts, separations)


def together(
    checks: Sequence[Check], points: Sequence[Points]
) -> list[tuple[Measures, np.ndarray]]:
    """Each one's `rows` and their gradients, with one pass over a matrix that they share."""
    with working_on(Place.of(checks[0].problem.squares)):
        on_rows = [check._on_rows(own) for check, own in zip(checks, points, strict=True)]
        operators = [check.problem.operator for check in checks]
        gradients = rmatmat_together(operators, [to_numpy(found[1]) for found in on_rows])
        measured = []
        for check, own, found, gradient in zip(checks, points, on_rows, gradients, strict=True):
            losses, _, intercepts, separations = found
            measured.append(
                (check._measures(own, losses, gradient, intercepts, separations), gradient)
            )
        return measured
