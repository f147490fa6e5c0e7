"""From the caller's penalty to a regulariser, with the checks that a user's own needs."""

import copy
from collections.abc import Callable

import numpy as np

from ..._arrays import Array, Place, autograd, like, ops, to_numpy, tracing
from ..._arrays.place import require_like
from .. import PENALTIES
from ..kinds.base import Penalty
from ..kinds.groups import Groups
from ..kinds.separable import SeparablePenalty
from ..kinds.thresholded import Thresholded
from .bounded import BoundedRegulariser
from .general import Regulariser
from .grouped import GroupRegulariser
from .sparse import SparseRegulariser

_DEFINING = ("value", "convex_prox", "concave_subgradient", "threshold")
#: Magnitudes, wide enough for data in any units. The ratio is irrational, so none is a knot.
_GRID = np.r_[0.0, 1e-9 * np.exp(np.arange(0, 42, 0.25))]
_STEP = 1e-5  # of a difference, relative to u
_TOLERANCE = 1e-4  # relative to the slopes that are compared
Formula = Callable[[np.ndarray], np.ndarray]


def is_thresholded(penalty: Penalty) -> bool:
    """A subclass that overrides the public methods has left its parent's formulas behind."""
    return isinstance(penalty, Thresholded) and all(
        getattr(type(penalty), name) is getattr(Thresholded, name) for name in _DEFINING
    )


def _has_own_formulas(penalty: Penalty) -> bool:
    return isinstance(penalty, SeparablePenalty) and type(penalty) not in PENALTIES.values()


def tracing_obstacle(penalty: Penalty) -> str | None:
    """Why no kernel can be made from the formulas of a separable penalty, if none can."""
    for name in ("term", "slope") if _has_own_formulas(penalty) else ():
        try:
            formula = getattr(penalty, name)
            tracing.trace(lambda u, lam, formula=formula: formula(u, lam, tracing.SYMBOLIC), 2)
        except Exception as error:  # a user's code may fail on a symbol in any way
            return f"{type(penalty).__name__}.{name} cannot be compiled: {error}"
    return None


def _checked(penalty: SeparablePenalty, model: Array) -> SeparablePenalty:
    penalty = copy.copy(penalty)
    Thresholded.__post_init__(penalty)  # the user's own may not have called it
    sample = np.zeros(0)
    if tracing_obstacle(penalty):
        penalty = penalty._with(_library=Place.of(model))
        sample = ops.cast(ops.real(model), ops.widest(ops.real(model)))
    lam = penalty.lam or 1.0
    check_formulas(
        type(penalty).__name__,
        lambda u: to_numpy(penalty._terms(like(u, sample), lam)),
        lambda u: to_numpy(penalty._slopes(like(u, sample), lam)),
        lam,
        ops.epsilon(sample.dtype),
    )
    return penalty


def _sparse_regulariser(
    penalty: Thresholded, ridge: float, x: Array, bounds: np.ndarray | None
) -> SparseRegulariser:
    if bounds is None:
        return (SparseRegulariser if penalty._groups is None else GroupRegulariser)(penalty, ridge)
    if ops.is_complex(x):
        raise ValueError("bounds need real coefficients, got complex data; leave bounds out.")
    if penalty._groups is not None:
        raise ValueError(
            "bounds cannot go with groups or joint=True, as a group's length and a box have no "
            "common prox; leave one out. positive=True works with groups."
        )
    return BoundedRegulariser.of(penalty, ridge, bounds, ops.precision(x.dtype))


def _for_outputs(penalty: Thresholded, features: int, outputs: int, joint: bool) -> Thresholded:
    """On the coefficients of several outputs, one output after another."""
    weights, groups = penalty.weights, penalty._groups
    if groups is None and not joint:
        return penalty._with(weights=None if weights is None else np.tile(weights, outputs))
    member = np.arange(features) if groups is None else groups.member
    weights = np.ones(features) if weights is None else weights
    if joint:
        return penalty._with(weights=weights, _groups=Groups(np.tile(member, outputs)))
    member = np.add.outer(len(weights) * np.arange(outputs), member).ravel()
    return penalty._with(weights=np.tile(weights, outputs), _groups=Groups(member))


def _mixed(penalty: Thresholded, l1_ratio: float, size: int) -> tuple[Thresholded, Array]:
    """An elastic net shares each weight between the penalty and the ridge term."""
    if l1_ratio == 1:
        return penalty, None
    weights = np.ones(size) if penalty.weights is None else penalty.weights
    is_excluded = np.isinf(weights)
    finite = np.where(is_excluded, 1.0, weights)
    own = np.where(is_excluded, np.inf, l1_ratio * finite)
    return penalty._with(weights=own), (1 - l1_ratio) * finite


def bind(
    penalty: Penalty,
    ridge: float,
    x: Array,
    bounds: np.ndarray | None = None,
    outputs: int = 1,
    joint: bool = False,
    l1_ratio: float = 1.0,
    shape: tuple[int, ...] = (),
    of_operator: tuple[int, ...] = (),
) -> Regulariser:
    """The regulariser for vectors like `x`.

    A user's own penalty gets them in this `shape`, if there is one. The shape `of_operator`, of A's
    own argument, only serves as a default for the penalties that need one.
    A user's code is tried before any loop calls it.
    """
    if isinstance(penalty, Thresholded) and is_thresholded(penalty):
        if isinstance(penalty, SeparablePenalty) and _has_own_formulas(penalty):
            penalty = _checked(penalty, x)
        features = x.shape[0] // outputs
        penalty._require_fit("a row of A", features, ops.is_complex(x))
        if (groups := penalty._groups) is not None and len(groups.sizes) == features:
            penalty = penalty._with(weights=groups.spread(penalty.weights), _groups=None)  # of one
        if outputs > 1:
            penalty = _for_outputs(penalty, features, outputs, joint)
            bounds = None if bounds is None else np.tile(bounds, outputs)
        penalty, ridge_weights = _mixed(penalty, l1_ratio, x.shape[0])
        sparse = _sparse_regulariser(penalty, ridge, x, bounds)
        return sparse.with_ridge_weights(ridge_weights).like(x)
    if hasattr(penalty, "_bound") and outputs == l1_ratio == 1:  # see `composed.py`
        own: Regulariser = penalty._bound(ridge, x, bounds, shape or of_operator)
        return own
    if bounds is not None or outputs > 1 or l1_ratio < 1:
        raise TypeError(
            "bounds, l1_ratio, joint=True and the multinomial loss need a built-in penalty or a "
            f"SeparablePenalty, as they change its prox; got {type(penalty).__name__}."
        )
    regulariser = Regulariser(penalty, ridge, x, shape)
    model = regulariser.shaped(x)
    calls = {"convex_prox": (1.0,), "concave_subgradient": ()}
    for name, others in (calls if regulariser.has_parts else {"prox": (1.0,)}).items():
        found = autograd.call(getattr(penalty, name), ops.copy(model), *others)
        require_like(f"{type(penalty).__name__}.{name}", found, model)
    return regulariser


def check_formulas(name: str, term: Formula, slope: Formula, lam: float, rounding: float) -> None:
    """`rounding` is the relative precision in which the formulas are evaluated."""
    u = _GRID
    values, slopes = term(u), slope(u)

    def refuse(bad: np.ndarray, complaint: Callable[[int], str]) -> None:
        if bad.any():
            raise ValueError(f"{name}.{complaint(int(bad.argmax()))} (with lam={lam:g}).")

    for formula, found in (("term", values), ("slope", slopes)):
        refuse(
            ~np.isfinite(found),
            lambda k, formula=formula, found=found: (  # type: ignore[misc]
                f"{formula} must be finite, but {formula}({u[k]:.3g}) is {found[k]}; guard it "
                "with xp.where, or shift u by a small constant"
            ),
        )
    # A formula such as log(u + ε) − log(ε) cancels, and errs by the rounding of its largest parts.
    noise = 64 * rounding * (np.abs(values) + np.abs(values[u <= 1e3]).max() + lam)
    refuse(
        np.abs(values[:1]) > noise[:1],
        lambda k: f"term must be 0 at u = 0, but it is {values[0]:.6g}; subtract that",
    )
    refuse(
        np.diff(values) < -noise[1:],
        lambda k: f"term must be rising, but it falls between u = {u[k]:.3g} and {u[k + 1]:.3g}",
    )
    chords, blur = np.diff(values) / np.diff(u), noise[1:] / np.diff(u)
    refuse(
        np.diff(chords) > blur[:-1] + _TOLERANCE * chords[:-1],
        lambda k: f"term must be concave, but it gets steeper near u = {u[k + 1]:.3g}",
    )

    # For a concave term, the slope lies between the differences on either side, even at a knot.
    h = max(_STEP, rounding**0.5) * np.r_[u[1], u[1:]]
    right = (term(u + h) - values) / h
    left = np.r_[np.inf, (values[1:] - term(u[1:] - h[1:])) / h[1:]]
    margin = noise / h + _TOLERANCE * np.abs(right) + 64 * rounding * np.abs(slopes[0])
    refuse(
        (slopes < right - margin) | (slopes > left + margin),
        lambda k: (
            f"slope must be the derivative of term, but slope({u[k]:.3g}) is {slopes[k]:.6g} where "
            f"finite differences of term give {right[k]:.6g}"
        ),
    )
    if not slopes[0] > 0 or slopes[0] < slopes[1] * (1 - _TOLERANCE):
        raise ValueError(
            f"{name}.slope(0) is the threshold, so it must be positive and the limit from the "
            f"right; it is {slopes[0]:.6g}, and slope({u[1]:.3g}) is {slopes[1]:.6g}."
        )
