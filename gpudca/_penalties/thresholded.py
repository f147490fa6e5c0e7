"""What the built-in penalties share: P1 is a weighted ℓ1 norm, and P depends on |x| alone."""

import abc
import dataclasses
import math
from typing import Any, ClassVar, Self

import numpy as np

from .._arrays import checks, ops
from .._arrays.ops import Array
from .._arrays.place import Place, like, to_numpy
from .base import Penalty, changed


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Thresholded(Penalty):
    """A subclass gives its formulas in terms of u = |x| and λ, a number or one per feature."""

    lam: float
    weights: Array | None = dataclasses.field(default=None, kw_only=True)
    positive: bool = dataclasses.field(default=False, kw_only=True)

    #: The field that holds the shape parameter, and the value that it must exceed.
    _shape_name: ClassVar[str] = ""
    _shape_above: ClassVar[float] = 0.0

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            "lam": checks.number("lam", self.lam),
            "positive": checks.flag("positive", self.positive),
        }
        if self._shape_name:
            checked[self._shape_name] = self._checked_shape(getattr(self, self._shape_name))
        if self.weights is not None:
            given = to_numpy(checks.real("weights", checks.vector("weights", self.weights)))
            checked["weights"] = checks.nonnegative("weights", np.array(given, dtype=np.float64))
            checked["weights"].flags.writeable = False
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def _checked_shape(self, value: Any) -> float:
        return checks.number(self._shape_name, value, above=self._shape_above)

    # The formulas.

    @abc.abstractmethod
    def _total(self, u: Array, lam: Any) -> Array:
        """P, as a 0-d array."""

    @abc.abstractmethod
    def _relief(self, u: Array, lam: Any) -> Array:
        """|ξ|: by how much the slope of P falls short of the threshold."""

    @abc.abstractmethod
    def _shrink(self, a: Array, lam: Any, step: float) -> Array:
        """The minimiser over u ≥ 0 of ½‖u − a‖² + step·P(u), for a ≥ 0."""

    def _bend(self, u: Array, lam: Any) -> tuple[Array, Array | None]:
        """The Hessian of P2 in u, as d and v in diag(d) − v vᵀ."""
        return 0 * u, None

    def _free_slots(self, x: Array) -> int:
        """How many more coefficients could leave zero at no cost."""
        return 0

    def _easier(self, lam: float) -> "Thresholded":
        """The penalty for an early stage of continuation, at a larger λ."""
        return self._with(lam=lam)

    @property
    def _slope(self) -> float:
        """The threshold per unit of λ."""
        return 1.0

    # The public methods.

    @property
    def threshold(self) -> float:
        """``w`` in ``P1 = w‖x‖₁``, before the per-feature weights."""
        return self.lam * self._slope

    def value(self, x: Array) -> float:
        """``P(x)`` for ``x`` of shape ``(n,)``; infinity if ``positive`` is violated."""
        x = self._checked("x", x)
        if self.positive and ops.namespace(x).any(x < 0):
            return math.inf
        return float(self._value(x))

    def prox(self, v: Array, step: float) -> Array:
        """The global minimiser of ``½‖x − v‖² + step·P(x)``, for any ``step ≥ 0``."""
        v, step = self._checked("v", v), checks.number("step", step)
        with np.errstate(all="ignore"):
            return self._prox(v, step)

    def convex_prox(self, v: Array, step: float) -> Array:
        """The minimiser of ``½‖x − v‖² + step·P1(x)``: a soft threshold."""
        return self._convex_prox(self._checked("v", v), checks.number("step", step))

    def concave_subgradient(self, x: Array) -> Array:
        """A subgradient ``ξ`` of ``P2`` at ``x``, of shape ``(n,)``."""
        return self._subgradient(self._checked("x", x))

    # The same, unchecked, for the solvers.

    def _value(self, x: Array) -> Array:
        return self._total(ops.namespace(x).abs(x), self._lam(x))

    def _prox(self, v: Array, step: float) -> Array:
        u = self._shrink(self._magnitude(v), self._lam(v), step)
        return ops.phase(v) * u + 0.0  # no negative zeros

    def _magnitude(self, v: Array) -> Array:
        """How far each entry reaches in a direction that is allowed."""
        return ops.at_least(v, 0.0) if self.positive else ops.namespace(v).abs(v)

    def _convex_prox(self, v: Array, step: Any) -> Array:
        return ops.soft_threshold(v, step * self._thresholds(v), self.positive)

    def _subgradient(self, x: Array) -> Array:
        return ops.phase(x) * self._relief(ops.namespace(x).abs(x), self._lam(x))

    def _gradient(self, x: Array) -> Array:
        """∇P where no entry of x is zero."""
        lam = self._lam(x)
        return ops.phase(x) * (self._slope * lam - self._relief(ops.namespace(x).abs(x), lam))

    def _lam(self, x: Array) -> Any:
        return self.lam if self.weights is None else self.lam * self._weights_like(x)

    def _thresholds(self, x: Array) -> Any:
        return self._slope * self._lam(x)

    def _weights_like(self, x: Array) -> Array:
        weights: Array = self.weights
        dtype = ops.real_dtype(x)
        if Place.of(weights) == Place.of(x):
            return ops.cast(weights, dtype)
        return like(weights, x, dtype)

    def _bound(self, x: Array) -> Self:
        """A copy whose weights live beside `x`, so that no step transfers them."""
        self._require_fit("x", x.shape[0], ops.is_complex(x))
        return self if self.weights is None else self._with(weights=self._weights_like(x))

    def _on(self, index: Array) -> Self:
        """The penalty on some features, the others being zero."""
        return self if self.weights is None else self._with(weights=ops.take(self.weights, index))

    def _with(self, **attributes: Any) -> Self:
        other: Self = changed(self, **attributes)
        return other

    @property
    def _shape(self) -> float:
        return float(getattr(self, self._shape_name)) if self._shape_name else 0.0

    def _require_fit(self, name: str, size: int, is_complex: bool) -> None:
        if self.weights is not None and self.weights.shape[0] != size:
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
        values = (getattr(self, f.name) for f in dataclasses.fields(self) if f.name != "weights")
        return (type(self), weights, *values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Thresholded) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if isinstance(self.weights, np.ndarray):
            self.weights.flags.writeable = False

    def __repr__(self) -> str:
        parts = [f"{name}={getattr(self, name)!r}" for name in ("lam", self._shape_name) if name]
        parts += [] if self.weights is None else [f"weights=<{self.weights.shape[0]} values>"]
        parts += ["positive=True"] if self.positive else []
        return f"{type(self).__name__}({', '.join(parts)})"

    def plot(self, ax: Any = None) -> Any:
        """Draw the penalty against one coefficient, on `ax` or a new figure; return the axes."""
        from .._plots import plot_penalty

        return plot_penalty(self, ax)


class Separable(Thresholded):
    """A sum of one function of each |x_j|."""

    @abc.abstractmethod
    def _each(self, u: Array, lam: Any) -> Array:
        """The terms of the sum."""

    def _total(self, u: Array, lam: Any) -> Array:
        return ops.namespace(u).sum(self._each(u, lam))

    def _better(self, low: Array, high: Array, a: Array, lam: Any, step: float) -> Array:
        """Of two candidates for the prox, the one with the lower objective; ties go to `low`."""
        gain = (high - low) * (a - 0.5 * (high + low))
        cost = step * (self._each(high, lam) - self._each(low, lam))
        return ops.namespace(a).where(gain > cost, high, low)
