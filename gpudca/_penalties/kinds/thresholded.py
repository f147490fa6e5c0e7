"""Penalties whose P1 is a weighted ℓ1 norm, and whose P depends on |x| alone."""

import abc
import dataclasses
import enum
import math
from typing import Any, ClassVar, Self, cast

import numpy as np

from ... import _plots
from ..._arrays import Array, Place, checks, labelled, like, ops, to_numpy
from .base import Penalty
from .groups import Groups, checked_labels, in_sorted_order

#: It stands for "{KEYWORDS}" in the docstring of a subclass.
_KEYWORDS = """weights : array of shape (n,), optional
        Factors on ``lam``, one per feature. Zero leaves it unpenalised, and infinity excludes it.
    positive : bool, default False
        Constrain ``x ≥ 0``.
    groups : array of shape (n,), optional
        Labels: it then acts on each group's length, with a weight per group, √size by default."""


class Coupling(enum.IntEnum):
    """What a kernel must find out about all of x, before it can work entry by entry."""

    NONE = 0
    NORM = 1  #: each entry's share of the weighted Euclidean length
    RANK = 2  #: whether each weighted entry is among the `_free_count` largest


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Thresholded(Penalty):
    """A subclass gives its formulas in terms of u = |x| and λ, a number or one per feature.

    Without groups, `_terms` and `_concave_slope` also take a point in each row of a matrix.
    """

    lam: float
    weights: Array | None = dataclasses.field(default=None, kw_only=True)
    positive: bool = dataclasses.field(default=False, kw_only=True)
    groups: Array | None = dataclasses.field(default=None, kw_only=True)

    #: What a built-in is called on the command line and in the estimators.
    _name: ClassVar[str]
    #: The field that holds the shape parameter, and the value that it must exceed.
    _shape_name: ClassVar[str] = ""
    _shape_above: ClassVar[float] = 0.0
    _coupling: ClassVar[Coupling] = Coupling.NONE
    #: Whether any weight is infinite. That holds its feature at zero, and the formulas see a one.
    _excludes = False
    #: With groups, u has their lengths, and the weights are theirs.
    _groups = cast(Groups | None, None)
    #: For a coupling over several processes: `Ranks.side_by_side`. All must then call alike.
    _across = cast(Any, None)
    #: The labels that came with `groups`, or else with `weights`.
    _names = cast(list[Any] | None, None)
    #: That of the weights as they came, if they were no vector.
    _weights_shape = cast(tuple[int, ...], ())

    def __init_subclass__(cls) -> None:
        cls.__doc__ = cls.__doc__ and cls.__doc__.replace("{KEYWORDS}", _KEYWORDS)
        # `dataclass` would write its own, which cannot compare or hash an array of weights.
        for name in {"__eq__", "__hash__", "__repr__"} - vars(cls).keys():
            setattr(cls, name, getattr(cls, name))

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            "lam": checks.number("lam", self.lam),
            "positive": checks.flag("positive", self.positive),
        }
        if self._shape_name:
            checked[self._shape_name] = self._checked_shape(getattr(self, self._shape_name))
        (weights, names), count = labelled.split(self.weights), None
        if self.groups is not None:
            given, names = labelled.split(self.groups)
            checked["groups"] = labels = checked_labels("groups", given)
            checked["_groups"] = groups = Groups.of(labels)
            weights, count = np.sqrt(groups.sizes), len(groups.sizes)
            if self.weights is not None:
                weights = in_sorted_order("weights", self.weights, given, labels)
        if names is not None:
            checked["_names"] = names
        if count is None and len(shape := tuple(getattr(weights, "shape", ()))) > 1:
            weights = to_numpy(checks.as_array("weights", weights)).ravel()
            checked["_weights_shape"] = () if shape[1:] == (1,) else shape
        checked |= checks.with_gradients(vars(self))
        if weights is not None:
            given = to_numpy(
                checks.real("weights", checks.vector("weights", weights, count, "group"))
            )
            checked["weights"] = checks.factors("weights", np.array(given, dtype=np.float64))
            checked["weights"].flags.writeable = False
            checked["_excludes"] = bool(np.isinf(checked["weights"]).any())
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def _checked_shape(self, value: Any) -> float:
        return checks.number(self._shape_name, value, above=self._shape_above)

    @staticmethod
    def _gamma_grid(curvature: float, size: float) -> tuple[float, ...]:
        """Shapes worth trying, ever closer to ℓ1.

        `curvature` is the loss's along a typical feature, and `size` that of a large coefficient.
        """
        return ()

    # The formulas.

    @abc.abstractmethod
    def _terms(self, u: Array, lam: Array, share: Array = None) -> Array:
        """What each entry adds to P. A kernel passes the `share` that it found for the coupling."""

    @abc.abstractmethod
    def _threshold(self, lam: Array) -> Array:
        """The slope of P1."""

    @abc.abstractmethod
    def _concave_slope(self, u: Array, lam: Array, share: Array = None) -> Array:
        """|ξ|, the slope of P2."""

    @abc.abstractmethod
    def _prox_of_magnitudes(self, a: Array, lam: Array, step: float) -> Array:
        """The minimiser over u ≥ 0 of ½‖u − a‖² + step·P(u), for a ≥ 0."""

    @property
    def _free_count(self) -> int:
        """How many coefficients may leave zero at no cost."""
        return 0

    def _for_continuation(self, lam: float) -> "Thresholded":
        """The penalty for an early stage, at a larger λ."""
        return self._with(lam=lam)

    # The public methods.

    @property
    def threshold(self) -> float:
        """``w`` in ``P1 = w‖x‖₁``, before the per-feature weights."""
        return float(self._threshold(self.lam))

    def value(self, x: Array) -> float:
        """``P(x)`` for ``x`` of shape ``(n,)``; infinity outside the constraints."""
        x = self._checked("x", x)
        if ops.count(self._feasible(x) != x) > ops.count(x != x):
            return math.inf
        with np.errstate(all="ignore"):
            return float(self._value(x))

    def prox(self, v: Array, step: float) -> Array:
        """The global minimiser of ``½‖x − v‖² + step·P(x)``, for any ``step ≥ 0``."""
        v, step = self._checked("v", v), checks.number("step", step)
        with np.errstate(all="ignore"):
            return self._prox(v, step)

    def convex_prox(self, v: Array, step: float) -> Array:
        """The minimiser of ``½‖x − v‖² + step·P1(x)``: a soft threshold."""
        v, step = self._feasible(self._checked("v", v)), checks.number("step", step)
        with np.errstate(all="ignore"):
            cut = step * self._threshold(self._lam(v))
            return self._along(v, ops.at_least(self._size(v) - cut, 0.0)) + 0.0

    def concave_subgradient(self, x: Array) -> Array:
        """A subgradient ``ξ`` of ``P2`` at ``x``, of shape ``(n,)``."""
        with np.errstate(all="ignore"):
            return self._subgradient(self._checked("x", x))

    # The same, unchecked.

    def _value(self, x: Array) -> Array:
        return ops.total(self._terms(self._size(x), self._lam(x)))

    def _prox(self, v: Array, step: float) -> Array:
        u = self._prox_of_magnitudes(self._magnitude(v), self._lam(v), step)
        return self._along(self._feasible(v), u) + 0.0  # no negative zeros

    def _top(self, scores: Array, count: int) -> Array:
        """The places of this process's share of the `count` largest scores."""
        if self._across is not None and count:
            own = np.sort(np.r_[to_numpy(scores), np.full(count, -np.inf)])[-count:]
            everyones, rank = self._across(own)
            winners = np.argsort(-everyones.ravel(), kind="stable")[:count]
            count = int(np.count_nonzero(winners // count == rank))
        return ops.largest(scores, count)

    def _size(self, x: Array) -> Array:
        return abs(x) if self._groups is None else self._groups.lengths(x)

    def _along(self, x: Array, u: Array) -> Array:
        """The vector whose `_size` is u, in the directions of x."""
        if self._groups is None:
            return ops.phase(x) * u
        return x * self._groups.spread(u / ops.nonzero_or_one(self._size(x)))

    def _per_feature(self, values: Array) -> Array:
        return values if self._groups is None else self._groups.spread(values)

    def _magnitude(self, v: Array) -> Array:
        """How far each entry reaches in a direction that is allowed."""
        return self._size(self._feasible(v))

    def _feasible(self, v: Array) -> Array:
        return self._included(ops.at_least(v, 0.0) if self.positive else v)

    def _included(self, v: Array) -> Array:
        """`v` with zeros at the features that are excluded."""
        if not self._excludes:
            return v
        finite = self._per_feature(like(self.weights, v, ops.real_dtype(v))) < math.inf
        return ops.namespace(v).where(finite, v, ops.full(v.shape[-1], 0, v))

    def _subgradient(self, x: Array, share: Array = None) -> Array:
        return self._along(x, self._concave_slope(self._size(x), self._lam(x), share))

    def _lam(self, x: Array) -> Array:
        return self.lam if self.weights is None else self.lam * self._weights_like(x)

    def _weights_like(self, x: Array) -> Array:
        weights: Array = self.weights
        dtype = ops.real_dtype(x)
        if self._excludes:
            weights = ops.namespace(weights).where(weights < math.inf, weights, 1.0)
        if Place.of(weights) == Place.of(x):
            return ops.cast(weights, dtype)
        return like(weights, x, dtype)

    def _with(self, **attributes: Any) -> Self:
        other = object.__new__(type(self))  # `copy` would take longer than a small formula
        vars(other).update(vars(self), **attributes)
        return other

    def _following(self, features: list[Any] | None) -> Self:
        """For features of these names."""
        field = "weights" if self.groups is None else "groups"
        order = labelled.places(field, self._names, features, "feature")
        if order is None:
            return self
        changes = {field: getattr(self, field)[order], "_names": features}
        if self.groups is not None:
            kept = np.isin(np.unique(self.groups), changes[field])
            changes |= {
                "_groups": Groups.of(changes[field]),
                "weights": to_numpy(self.weights)[kept],
            }
        return self._with(**changes)

    def _require_shape(self, of_input: tuple[int, ...]) -> None:
        """Weights that are no vector have a known order only beside an operator of their shape."""
        if self._weights_shape not in ((), of_input):
            other = f", or of the operator's own shape {of_input}" if of_input else ""
            raise ValueError(f"weights must be a vector{other}; got shape {self._weights_shape}.")

    def _require_fit(self, name: str, size: int, is_complex: bool) -> None:
        if self.groups is not None and len(self.groups) != size:
            raise ValueError(
                f"groups has {len(self.groups)} labels, but {name} has {size} entries; give one "
                "label per feature."
            )
        if self.groups is None and self.weights is not None and self.weights.shape[0] != size:
            raise ValueError(
                f"The penalty has {self.weights.shape[0]} weights, but {name} has {size} entries; "
                "give one weight per feature."
            )
        if self.positive and is_complex:
            raise ValueError("positive=True needs real data, got complex; leave positive out.")

    def _checked(self, name: str, x: Any) -> Array:
        x = checks.vector(name, x)
        self._require_fit(name, x.shape[0], ops.is_complex(x))
        floating = ops.precision(x.dtype) in ("float32", "float64", "complex64", "complex128")
        return x if floating else ops.cast(x, ops.widest(x))

    def _key(self) -> tuple[object, ...]:
        weights = None if self.weights is None else to_numpy(self.weights).tobytes()
        groups = None if self._groups is None else self._groups.member.tobytes()
        return (type(self), weights, groups, self.positive, *self._parameters().values())

    def _parameters(self) -> dict[str, object]:
        names = (f.name for f in dataclasses.fields(self))
        return {n: getattr(self, n) for n in names if n not in ("weights", "positive", "groups")}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Thresholded) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_groups"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if self.groups is not None:
            self.__dict__["_groups"] = Groups.of(self.groups)
        if isinstance(self.weights, np.ndarray):
            self.weights.flags.writeable = False

    def __repr__(self) -> str:
        parts = [f"{name}={value!r}" for name, value in self._parameters().items()]
        parts += [] if self._groups is None else [f"groups=<{len(self._groups.sizes)} groups>"]
        parts += [] if self.weights is None else [f"weights=<{self.weights.shape[0]} values>"]
        parts += ["positive=True"] if self.positive else []
        return f"{type(self).__name__}({', '.join(parts)})"

    def plot(self, ax: Any = None) -> Any:
        """Draw the penalty against one coefficient, on `ax` or a new figure; return the axes."""
        # A penalty that couples the coefficients is drawn beside its free ones, held at 1.
        plain = self._with(weights=None, positive=False, groups=None, _excludes=False, _groups=None)
        held = self._free_count
        label = repr(self) + (f", beside {held} at 1" if held else "")
        return _plots.plot_penalty(
            lambda t: plain.value(np.r_[t, np.ones(held)]), label, self.positive, ax
        )


class Coupled(Thresholded):
    """P = Σ λⱼ uⱼ (1 − shareⱼ) and |ξⱼ| = λⱼ shareⱼ, where the shares depend on all of x."""

    @abc.abstractmethod
    def _share(self, u: Array, lam: Array) -> Array:
        """Between 0 and 1, for each feature."""

    def _terms(self, u: Array, lam: Array, share: Array = None) -> Array:
        return (lam - self._concave_slope(u, lam, share)) * u

    def _threshold(self, lam: Array) -> Array:
        return lam

    def _concave_slope(self, u: Array, lam: Array, share: Array = None) -> Array:
        return lam * (self._share(u, lam) if share is None else share)
