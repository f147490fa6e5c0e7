"""A caller's `fun` and `jac`, as one function of a flat x; and the check of its gradient."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..._arrays import Array, Place, autograd, checks, like, ops, to_numpy
from ..._problem.function import FunctionPoint, FunctionProblem, SmoothFunction

#: A gradient is wrong if the slope of f differs from it by this share of the KKT residual's scale.
_MATTERS = 0.01
#: That must show over steps of these lengths, relative to the shortest that outweighs the noise.
_LENGTHS = (1, 4, 16)
#: A wrong slope is the same over each, within this share; noise and bends are not.
_AGREEMENT = 0.25


class UserFunction:
    """The caller's code gets a copy of x, in the shape of x0."""

    def __init__(self, fun: Any, jac: Any, shape: tuple[int, ...], place: Place) -> None:
        if not callable(fun):
            raise TypeError(f"fun must be a function of x, got {fun!r}.")
        jac = None if jac is False else jac
        if not (jac is None or jac is True or callable(jac)):
            raise TypeError(f"jac must be True, a function or None, got {jac!r}.")
        if jac is None and place.backend != "torch":
            raise ValueError(
                "minimize needs a gradient. Pass jac=True if fun returns (value, gradient), a "
                "function as jac, or a torch tensor as x0 for autograd."
            )
        self._fun, self._jac, self._shape = fun, jac, shape
        self.is_by_autograd = jac is None

    def __call__(self, x: Array) -> tuple[float, Array]:
        """There is no gradient where the value is not finite."""

        def call(function: Callable[[Array], Any]) -> Any:
            return autograd.call(function, ops.namespace(x).reshape(ops.copy(x), self._shape))

        found, gradient = call(self._with_autograd if self.is_by_autograd else self._fun), None
        if not callable(self._jac):
            found, gradient = _pair(found)
        if not math.isfinite(value := _number(found)):
            return math.inf, None
        return value, self._flat(call(self._jac) if callable(self._jac) else gradient, x)

    def _with_autograd(self, x: Array) -> tuple[Any, Array]:
        import torch

        with torch.inference_mode(False), torch.enable_grad():
            x = x.clone().requires_grad_()
            if not math.isfinite(_number(value := self._fun(x))):
                return value, None
            gradient = None
            if getattr(value, "requires_grad", False):
                (gradient,) = torch.autograd.grad(value, x, allow_unused=True)
        if gradient is None:
            raise ValueError(
                "Autograd finds no path from x to the value of fun. Compute it with torch's "
                "operations, with no detach, item or numpy; or pass jac."
            )
        return value, gradient

    def _flat(self, gradient: Any, x: Array) -> Array:
        gradient = checks.as_array("The gradient", gradient)
        if tuple(gradient.shape) != self._shape:
            raise ValueError(
                f"The gradient must have the shape of x0, {self._shape}; got "
                f"{tuple(gradient.shape)}."
            )
        if not ops.is_complex(x):
            checks.real("The gradient at a real x", gradient)
        return ops.namespace(x).reshape(ops.copy(like(gradient, x)), x.shape)


def _pair(found: Any) -> tuple[Any, Any]:
    """Outside the domain, a lone infinity will do."""
    if isinstance(found, tuple | list) and len(found) == 2:
        return found[0], found[1]
    if (isinstance(found, float) or getattr(found, "ndim", 1) == 0) and not math.isfinite(
        _number(found)
    ):
        return found, None
    raise TypeError(
        f"With jac=True, fun must return (value, gradient); got {type(found).__name__}."
    )


def _number(value: Any) -> float:
    if isinstance(value, tuple):
        raise TypeError("fun returned a tuple; pass jac=True if that is (value, gradient).")
    array = checks.real("The value of fun", checks.as_array("The value of fun", value))
    if math.prod(array.shape) != 1:
        raise ValueError(f"fun must return one number, got shape {tuple(array.shape)}; sum it.")
    return float(ops.namespace(array).reshape(array, ()))


def check_gradient(problem: FunctionProblem, at: Any) -> None:
    """A wrong gradient can be stationary somewhere, so compare it with differences of the values.

    A right gradient costs one call for each direction.
    """
    f, scale = problem.smooth, float(np.min(to_numpy(problem.scale)))
    for direction in _directions(at, f.first.x):
        shortest = math.sqrt(f.noise(at) / f.typical_curvature)
        shortest = max(shortest, math.sqrt(f.rounding) * ops.norm(at.x))
        errors: list[float] = []
        for length in _LENGTHS:
            error = _slope_error(f, at, at.x + length * shortest * direction)
            if abs(error) <= _MATTERS * scale or (
                errors and abs(error / errors[0] - 1) > _AGREEMENT
            ):
                break
            errors.append(error)
        else:
            slope = float(ops.inner(at.gradient, direction))
            conjugate = " For a complex x it is ∂f/∂Re x + i ∂f/∂Im x." * ops.is_complex(at.x)
            raise ValueError(
                f"The gradient does not belong to fun: along one direction it gives the slope "
                f"{slope:.6g}, and differences of fun give {slope + errors[0]:.6g}. Check its "
                f"sign, factors and terms.{conjugate}"
            )


def _directions(at: FunctionPoint, x0: Array) -> Iterator[Array]:
    """Unit vectors that keep to any subspace of the iterates, such as the symmetric matrices."""
    left_out = ops.cast(at.gradient == 0, at.x.dtype)  # no step would show entries that it lacks
    for direction in -at.gradient, x0 - at.x, left_out:
        if peak := ops.max_abs(direction):
            yield direction / peak / ops.norm(direction / peak)


def _slope_error(f: SmoothFunction, at: FunctionPoint, x: Array) -> float:
    """The slope of the chord to x, less the mean of those that the gradients give at its ends.

    It is zero if the bend of f, or noise, can explain it.
    """
    move = x - at.x
    if not (length := ops.norm(move)) or (near := f.probe(x)).gradient is None:
        return 0.0
    before, after = ops.read([ops.inner(point.gradient, move) for point in (at, near)])
    error = near.value - at.value - (before + after) / 2
    return error / length if abs(error) > abs(after - before) / 2 + f.noise(at) else 0.0
