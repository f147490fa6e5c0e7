"""A sparse penalty on a function of x: on its singular values, on W x, or on its differences."""

import abc
import dataclasses
import math
from typing import Any

import numpy as np

from .._arrays import Array, Place, checks, ops
from .._operators import spectral
from .._operators.convert import Source
from .._operators.differences import Differences
from .kinds.base import Penalty
from .kinds.thresholded import Thresholded
from .regularisers.analysis import AnalysisRegulariser, Transform
from .regularisers.binding import bind, is_thresholded
from .regularisers.bounded import rounded_inwards
from .regularisers.general import Regulariser
from .regularisers.singular_values import SpectralRegulariser

#: Lanczos's estimate of ‖W‖² stops at this relative gain, and errs low by less than the margin.
_NORM_TOL, _NORM_MARGIN = 1e-4, 1.05


@dataclasses.dataclass(frozen=True)
class Composed(Penalty):
    """It holds no state. That of a solve belongs to the regulariser that `_bound` makes."""

    penalty: Thresholded

    def __post_init__(self) -> None:
        if not is_thresholded(self.penalty):
            raise TypeError(
                f"{type(self).__name__} needs a built-in penalty or a SeparablePenalty, such as "
                f"gpudca.MCP(0.1); got {self.penalty!r}."
            )
        if self.penalty._excludes:
            raise ValueError(f"{type(self).__name__} takes no infinite weights; use large ones.")
        if (shape := getattr(self, "shape", None)) is not None:
            sizes = shape if hasattr(shape, "__len__") else [shape]
            checked = tuple(checks.integer("shape", size, minimum=1) for size in sizes)
            object.__setattr__(self, "shape", checked)

    @property
    def lam(self) -> float:
        """The strength of the penalty inside."""
        return self.penalty.lam

    @lam.setter
    def lam(self, lam: float) -> None:
        """For `with_lam`, on a copy."""
        object.__setattr__(self, "penalty", self.penalty._with(lam=lam))

    @property
    def positive(self) -> bool:
        """Whether ``x ≥ 0`` is required."""
        return self.penalty.positive

    @abc.abstractmethod
    def _bound(
        self, ridge: float, x: Array, bounds: Any, shape: tuple[int, ...], is_in_a_loop: bool = True
    ) -> Regulariser:
        """As `bind` has the arguments."""

    def _inner(self, x: Array, **changes: Any) -> Any:
        """The regulariser of the penalty inside, for real vectors of the length of `x`."""
        return bind(self.penalty._with(positive=False, **changes), 0.0, ops.real(x))

    def _own_shape(self, x: Array, known: tuple[int, ...]) -> tuple[int, ...]:
        shape: tuple[int, ...] = getattr(self, "shape", None) or known or tuple(x.shape)
        if math.prod(shape) != x.shape[0]:
            raise ValueError(
                f"{type(self).__name__} has shape={shape}, but x has {x.shape[0]} entries; give a "
                "shape of that many."
            )
        if len(known) == len(shape) and known != shape:
            raise ValueError(
                f"{type(self).__name__} has shape={shape}, but x has the shape {known}; leave "
                "shape out."
            )
        return shape

    def _alone(self, method: str, name: str, x: Any, *others: float) -> Any:
        """A method of a regulariser that remembers nothing, on an array of any shape."""
        x = checks.as_array(name, x)
        x = x if ops.is_single(x) else ops.widen(x)
        flat = ops.namespace(x).reshape(x, (-1,))
        regulariser = self._bound(0.0, flat, None, tuple(x.shape), is_in_a_loop=False)
        with np.errstate(all="ignore"):
            if method != "value":
                return ops.namespace(x).reshape(
                    getattr(regulariser, method)(flat, *others), x.shape
                )
            is_outside = ops.count(regulariser.feasible(flat) != flat) > ops.count(flat != flat)
            return math.inf if is_outside else regulariser.value(flat)

    def value(self, x: Array) -> float:
        """``P(x)``; infinity outside the constraints."""
        return float(self._alone("value", "x", x))

    def convex_prox(self, v: Array, step: float) -> Array:
        """The minimiser of ``½‖x − v‖² + step·P1(x)``."""
        return self._alone("convex_prox", "v", v, checks.number("step", step, above=0))

    def concave_subgradient(self, x: Array) -> Array:
        """A subgradient ``ξ`` of ``P2`` at ``x``."""
        return self._alone("subgradient", "x", x)


@dataclasses.dataclass(frozen=True)
class LowRank(Composed):
    """A penalty on the singular values of a matrix. With `L1` it is the nuclear norm.

    Parameters
    ----------
    penalty : Penalty
        A built-in or a `SeparablePenalty`, with no weights, groups or ``positive``.
    shape : (int, int), optional
        Of the matrix, whose rows follow each other in a flat ``x``. By default it is that of
        ``x0`` in `minimize`, or of an operator's own argument.
    """

    shape: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.penalty.weights is not None or self.penalty.positive:
            raise ValueError("LowRank takes no weights, groups or positive=True; leave them out.")

    def prox(self, v: Array, step: float) -> Array:
        """The global minimiser of ``½‖x − v‖² + step·P(x)``."""
        return self._alone("prox", "v", v, checks.number("step", step))

    def _bound(
        self, ridge: float, x: Array, bounds: Any, shape: tuple[int, ...], is_in_a_loop: bool = True
    ) -> Regulariser:
        if bounds is not None:
            raise ValueError("LowRank and bounds have no common prox; leave bounds out.")
        if len(shape := self._own_shape(x, shape)) != 2:
            raise ValueError(
                f"LowRank needs a matrix, but x has the shape {shape}; pass shape=(rows, columns)."
            )
        return SpectralRegulariser(self._inner(x), ridge, x, shape, is_in_a_loop)


def _box(penalty: Thresholded, x: Array, bounds: np.ndarray | None) -> Any:
    if bounds is None and not penalty.positive:
        return None
    if ops.is_complex(x):
        raise ValueError("positive=True and bounds need a real x, got a complex one.")
    if bounds is None:
        return 0.0, math.inf
    low, high = rounded_inwards(bounds, ops.precision(x.dtype))
    return 0.0 if penalty.positive else low, high


@dataclasses.dataclass(frozen=True, eq=False)
class Analysis(Composed):
    """A penalty on ``W @ x``, such as the coefficients of ``x`` in a wavelet frame.

    Its prox is found by iterations, so it runs under pDCAe and not under GIST.

    Parameters
    ----------
    penalty : Penalty
        A built-in or a `SeparablePenalty`. Its weights and groups belong to the rows of ``W``.
        Its ``positive=True`` constrains ``x`` itself.
    W : matrix of shape (k, n)
        Dense, sparse or an operator, as ``A`` is in `solve`. It acts on the flat ``x``. An
        operator must take the arrays of the solve's library and device.
    """

    W: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.matrix_shape(
            "W", np.shape(self.W) if isinstance(self.W, list) else getattr(self.W, "shape", ())
        )

    def _transform(self, x: Array) -> Transform:
        source = Source.of(self.W, x)
        if source.shape[1] != x.shape[0]:
            raise ValueError(
                f"W has {source.shape[1]} columns, but x has {x.shape[0]} entries; give it one "
                "column for each."
            )
        precision = "float32" if ops.is_single(x) else "float64"
        if not source.is_complex_linear and not ops.is_complex(x):
            source, parts = source.stacked(), 2  # a modulus is the length across the two
        else:
            parts = 1
        operator = source.operator(Place.of(x), source.dtype(precision, ops.is_complex(x)))
        if not math.isfinite(ops.max_abs(operator.matvec(ops.full(x.shape[0], 1, operator.model)))):
            raise ValueError("W must be finite, but its product holds NaN or infinity.")
        estimate = spectral.squared_norm(operator, "lanczos", _NORM_TOL, seed=0)
        return Transform(operator, _NORM_MARGIN * estimate or 1.0, parts)

    def _bound(
        self, ridge: float, x: Array, bounds: Any, shape: tuple[int, ...], is_in_a_loop: bool = True
    ) -> Regulariser:
        rows = len(self.W) if isinstance(self.W, list) else self.W.shape[0]
        self.penalty._with(positive=False)._require_fit("W @ x", rows, False)
        inner, box = self._inner(ops.full(rows, 0, x)), _box(self.penalty, x, bounds)
        return AnalysisRegulariser(inner, ridge, x, self._transform, box, is_in_a_loop)


@dataclasses.dataclass(frozen=True)
class TotalVariation(Composed):
    """`Analysis` on the forward differences along each axis, with no wrap-around.

    Parameters
    ----------
    penalty : Penalty
        As for `Analysis`, with no groups. Each entry of ``x`` has one weight, for the differences
        that start there.
    shape : tuple of int, optional
        Of the signal, image or volume. By default it is that of ``x0`` in `minimize`, or of an
        operator's own argument; or else ``x`` is a signal.
    isotropic : bool, default False
        Penalise the length of each entry's differences along all axes, and not each by itself.
    """

    shape: tuple[int, ...] | None = None
    isotropic: bool = dataclasses.field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.flag("isotropic", self.isotropic)
        if self.penalty.groups is not None:
            raise ValueError("TotalVariation takes no groups; use isotropic=True, or Analysis.")

    def _bound(
        self, ridge: float, x: Array, bounds: Any, shape: tuple[int, ...], is_in_a_loop: bool = True
    ) -> Regulariser:
        shape, weights = self._own_shape(x, shape), self.penalty.weights
        self.penalty._with(positive=False)._require_fit("x", x.shape[0], False)
        self.penalty._require_shape(shape)
        parts, repeats = (len(shape), 1) if self.isotropic else (1, len(shape))

        def transform(model: Array) -> Transform:
            operator = Differences(shape, model[:0])
            return Transform(operator, operator.squared_norm, parts)

        weights = None if weights is None else np.tile(weights, repeats)
        inner = self._inner(ops.full(repeats * x.shape[0], 0, x), weights=weights)
        box = _box(self.penalty, x, bounds)
        return AnalysisRegulariser(inner, ridge, x, transform, box, is_in_a_loop)
