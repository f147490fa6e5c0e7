"""The regulariser of a thresholded penalty, which keeps zeros at zero and so has working sets."""

import functools
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from ..._arrays import Array, like, ops, to_numpy, tracing
from ..._arrays.formula import Formula
from ..._arrays.lazy import lazy
from .. import PENALTIES
from ..kinds.thresholded import Thresholded
from ..l1 import L1
from .general import Regulariser

#: Beyond this length, picking out the nonzeros is quicker than a formula on all of x.
_LONG = 2000
#: What is left of a penalty whose formulas get each entry's own λ.
_PER_ENTRY = {"weights": None, "_excludes": False, "_groups": None}
#: The search covers 2^±_OCTAVES of its first guess, to this relative width.
_OCTAVES, _WIDTH = 200, 1e-13


@functools.lru_cache(maxsize=64)
def _shared_programs(key: object) -> dict[object, tracing.Program]:
    return {}


def _programs_of(penalty: Thresholded, ridge: float) -> dict[object, tracing.Program]:
    """A built-in's are kept, as tracing outlasts a small fit. A user's formulas may be edited."""
    if type(penalty) not in PENALTIES.values():
        return {}
    shape = [value for name, value in penalty._parameters().items() if name != "lam"]
    return _shared_programs((type(penalty), *shape, penalty.positive, ridge))


class SparseRegulariser(Regulariser):
    penalty: Thresholded
    #: Whether the convex prox is a plain soft threshold, as the fused steps take it to be.
    is_plain = True
    #: Whether the penalty couples features in groups, which the active-set method cannot take.
    has_groups = False
    #: For an elastic net: what λ is multiplied by, to add to the ridge. They are like the weights.
    ridge_weights: Array = None

    def __init__(self, penalty: Thresholded, ridge: float) -> None:
        super().__init__(penalty, ridge)
        self.positive, self.coupling = penalty.positive, penalty._coupling
        self.free_count, self.is_concave = penalty._free_count, type(penalty) is not L1
        #: Whether `prox` works entry by entry, and comes from the formulas.
        self.has_entrywise_prox = self.is_plain and not (
            self.coupling or self._has_own_prox or penalty._excludes
        )
        self._has_zero_weights = penalty.weights is not None and ops.count(penalty.weights == 0) > 0
        self._programs = _programs_of(penalty, ridge)  # shared by all copies

    @property
    def _has_own_prox(self) -> bool:
        return type(self.penalty).prox is not Thresholded.prox

    @property
    def has_prox(self) -> bool:
        """One that couples the features is known only with no box, and one ridge for all."""
        return not self.coupling or (
            self.ridge_weights is None and isinstance(self.box()[1], float)
        )

    @property
    def lam(self) -> float:
        return self.penalty.lam

    @property
    def weights(self) -> Array | None:
        """With ones at the features that are excluded."""
        given = self.penalty.weights
        return self.penalty._weights_like(given) if self.penalty._excludes else given

    @lazy
    def thresholds(self) -> Array:
        return self.thresholds_at(self.lam)

    def thresholds_at(self, lam: Array) -> Array:
        """For a number, or in a row for each entry of a column. Infinite where excluded."""
        penalty: Any = self.penalty
        lams = ops.times(lam, self.weights)
        thresholds = penalty._threshold(lams) if self.is_concave else lams
        if not penalty._excludes:
            return thresholds
        return ops.namespace(thresholds).where(penalty.weights < math.inf, thresholds, math.inf)

    @property
    def has_ridge(self) -> bool:
        return self.ridge > 0 or self.ridge_weights is not None

    @property
    def ridges(self) -> Array:
        return self.ridges_at(self.lam)

    def ridges_at(self, lam: Array) -> Array:
        """Like `thresholds_at`."""
        if self.ridge_weights is None:
            return self.ridge
        return self.ridge + self.penalty._per_feature(lam * self.ridge_weights)

    @property
    def has_unpenalised(self) -> bool:
        return self.lam == 0 or self._has_zero_weights

    # Other forms of it.

    def _changed(self, **attributes: Any) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self), penalty=self.penalty._with(**attributes))
        vars(other).pop("thresholds", None)
        return other

    def at(self, lam: float) -> Self:
        return self._changed(lam=float(lam))

    def at_rows(self, lams: Array) -> Self:
        """For points in the rows of a matrix, with a strength for each."""
        return self._changed(lam=lams[:, None])

    def _reweighted(self, change: Callable[[Array], Array], **attributes: Any) -> Self:
        if self.penalty.weights is None:
            return self
        other = self._changed(weights=change(self.penalty.weights), **attributes)
        if self.ridge_weights is not None:
            other.ridge_weights = change(self.ridge_weights)
        return other

    def like(self, model: Array) -> Self:
        return self._reweighted(lambda weights: like(weights, model, ops.real_dtype(model)))

    def restricted(self, index: Array) -> Self:
        """On some features, the others being zero."""
        return self._reweighted(lambda weights: ops.take(weights, index))

    def as_l1(self, factors: Array = None) -> Self:
        """The weighted ℓ1 norm whose thresholds are these, times any `factors`."""
        thresholds = ops.times(SparseRegulariser.thresholds_at(self, self.lam), factors)
        if isinstance(thresholds, float):
            return self._around(L1(thresholds, positive=self.positive))
        kept = {"_excludes": self.penalty._excludes, "_groups": self.penalty._groups}
        convex = self._around(L1(1.0, positive=self.positive)._with(weights=thresholds, **kept))
        return convex.with_ridge_weights(self.ridge_weights, self.lam)

    def with_ridge_weights(self, weights: Array, factor: float = 1.0) -> Self:
        """For one that has just been made."""
        if weights is not None:
            self.ridge_weights, self.has_entrywise_prox = factor * weights, False
        return self

    def for_continuation(self, lam: float) -> "SparseRegulariser":
        """For an early stage, at a larger λ."""
        penalty = self.penalty._for_continuation(lam)
        if type(penalty) is type(self.penalty):
            return self.at(lam)
        return self._around(penalty).with_ridge_weights(self.ridge_weights)

    def _around(self, penalty: Thresholded) -> Self:
        """The same with another penalty."""
        return type(self)(penalty, self.ridge)

    # The interface of every regulariser.

    def _value(self, x: Array) -> Array:
        if x.shape[0] > _LONG and isinstance(x, np.ndarray) and x.any():
            support = np.flatnonzero(x != 0)
            return self.restricted(support).penalty._value(x[support])
        return self.penalty._value(x)

    def subgradient(self, x: Array, share: Array = None) -> Array:
        return self.penalty._subgradient(x, share)

    def _convex_prox(self, v: Array, step: Array) -> Array:
        return ops.soft_threshold(v, step * self.thresholds, self.positive)

    def _prox(self, v: Array, step: float) -> Array:
        return super()._prox(v, step) if self._has_own_prox else self.penalty._prox(v, step)

    def violations(self, x: Array, gradient: Array, curvature: float = 1.0) -> Array:
        """Below zero for a zero coefficient with room to spare."""
        support, at_zero = ops.indices(x != 0), self._at_zero(gradient)
        if support.shape[0] == 0:
            if self.penalty._across is not None:
                self.subgradient(x)  # the other processes wait for this one's part
            return at_zero
        part, at = self.restricted(support), ops.take(x, support)
        own = part.gradient(at)
        return ops.overwrite(
            at_zero, support, part._on_support(at, own + ops.take(gradient, support))
        )

    def _at_zero(self, gradient: Array) -> Array:
        return (-gradient if self.positive else abs(gradient)) - self.thresholds

    def _on_support(self, x: Array, slope: Array) -> Array:
        return abs(slope)

    def measure_rows(self, lams: Array, xs: Array, gradients: Array) -> tuple[Array, Array]:
        """`value` and `violations` for a strength, a point and a gradient in each row, on NumPy."""
        rows = self.at_rows(lams)
        owners, features = np.divmod(np.flatnonzero(xs != 0), xs.shape[1])
        violations = rows._at_zero(gradients)
        if not len(owners):
            return np.zeros(len(xs)), violations
        if self.coupling:
            places: Any = (slice(None), np.unique(features))
            part = rows.restricted(places[1])
        else:  # the nonzeros can stand in one vector
            places, part = (owners, features), self.restricted(features)._changed(lam=lams[owners])
        x = xs[places]
        slopes = part._on_support(x, part.gradient(x) + gradients[places])
        violations[places] = np.where(x != 0, slopes, violations[places])
        terms = part.terms(x) + 0.5 * part.ridges * ops.modulus_squared(x)
        values = terms.sum(axis=1) if self.coupling else np.bincount(owners, terms, len(xs))
        return values, violations

    def feasible(self, x: Array) -> Array:
        return ops.copy(self.penalty._feasible(x))

    # What working sets, Newton steps and paths need.

    def gradient(self, x: Array) -> Array:
        """Where no entry of x is zero."""
        slope = self._phase(x) * self.thresholds
        slope = slope - self.subgradient(x) if self.is_concave else slope
        return slope + self.ridges * x if self.has_ridge else slope

    def magnitudes(self, v: Array) -> Array:
        """Each feature gets that of its group."""
        return self.penalty._per_feature(self.penalty._size(v))

    def _phase(self, x: Array) -> Array:
        return ops.phase(x)

    def completed(self, index: Array) -> Array:
        """The features `index`, and any that can only enter or leave along with them."""
        return index

    def box(self) -> tuple[Array, Array]:
        """The least and the greatest value of each feature; numbers, or vectors."""
        return 0.0 if self.positive else -math.inf, math.inf

    def terms(self, x: Array, share: Array = None) -> Array:
        """What each entry adds to the penalty, without the ridge term."""
        return self.penalty._terms(abs(x), self.penalty._lam(x), share)

    def unused_free_count(self, x: Array) -> int:
        """How many more coefficients could leave zero at no cost."""
        if not self.free_count:
            return 0
        used = ops.count(self.penalty._lam(x) * self.penalty._size(x) != 0)
        if self.penalty._across is not None:
            used = int(self.penalty._across(np.array([used]))[0].sum())
        return max(0, self.free_count - used)

    def first_lam(self, gradient: Array, curvature: float = 1.0) -> float:
        """The smallest λ whose thresholds hold every penalised zero against `gradient`."""
        dual_norms = to_numpy(self.penalty._magnitude(-gradient)).astype(np.float64)
        if self.weights is None:
            dual_norms, weights = dual_norms.max(keepdims=True), np.ones(1)
        else:
            weights = to_numpy(self.weights).astype(np.float64)
            dual_norms, weights = dual_norms[weights > 0], weights[weights > 0]
        return least_strength(dual_norms, weights, self.penalty._threshold)

    # For the kernels.

    def trace(self, formula: Callable[..., Any], inputs: int) -> tracing.Program:
        """The program of `formula(regulariser, *others)`. Its first input is a feature's own λ."""
        if formula not in self._programs:

            def on_symbols(lam: Array, *others: Array) -> Any:
                return formula(self._changed(lam=lam, **_PER_ENTRY), *others)

            self._programs[formula] = tracing.trace(on_symbols, inputs + 1)
        return self._programs[formula]

    def formula(self, method: Callable[..., Array], is_traced: bool) -> Formula:
        """`method(regulariser, x, share)` as a formula of λⱼ, xⱼ and the coupling's share."""

        def function(lams: Array, x: Array, shares: Array) -> Array:
            lam = float(lams[0]) if self.penalty.weights is None and lams.all() else lams
            at = self._changed(lam=lam, **_PER_ENTRY)
            return method(at, x, shares)

        return Formula(function, self.trace(method, 2) if is_traced else None)


def least_strength(
    dual_norms: np.ndarray, weights: np.ndarray, threshold: Callable[[np.ndarray], np.ndarray]
) -> float:
    """The smallest λ with threshold(λ·weights) ≥ dual_norms."""
    if not dual_norms.any():
        return 0.0

    def excess(lam: float) -> float:
        return float((dual_norms / threshold(lam * weights)).max())

    guess = excess(1.0)  # exact if the threshold is proportional to λ, as it usually is
    if abs(excess(guess) - 1) <= _WIDTH:
        return guess
    low, high = guess * 2.0**-_OCTAVES, guess * 2.0**_OCTAVES
    while high > low * (1 + _WIDTH):
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (low, middle) if excess(middle) <= 1 else (middle, high)
    return high
