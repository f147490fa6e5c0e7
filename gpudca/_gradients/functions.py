"""A solve and its first derivatives as functions of torch, for autograd and for `torch.func`.

The two derivatives are linear in their vectors, and each is the other's transpose. So they can be
differentiated in those vectors, as `torch.autograd.functional.jvp` does. Any other second
derivative is refused.
"""

from collections.abc import Callable
from typing import Any

import torch

from .._arrays import Place, working_on
from .equations import Derivative

#: A, B, the strengths and the weights.
_INPUTS = 4


class _Mappable(torch.autograd.Function):
    @classmethod
    def vmap(cls, info: Any, axes: tuple[Any, ...], *given: Any) -> tuple[Any, Any]:
        """One after another."""
        pairs, found = list(zip(given, axes, strict=True)), []
        for k in range(info.batch_size):
            own = (v.select(axis, k) if isinstance(axis, int) else v for v, axis in pairs)
            found.append(cls.apply(*own))
        if torch.is_tensor(found[0]):
            return torch.stack(found), 0
        parts = [None if own[0] is None else torch.stack(own) for own in zip(*found, strict=True)]
        return tuple(parts), tuple(None if part is None else 0 for part in parts)


class _NoSecondDerivative(_Mappable):
    """The identity. Autograd reaches its derivative only if that is really needed."""

    @staticmethod
    def forward(v: Any) -> Any:
        return v.view_as(v)

    @staticmethod
    def setup_context(context: Any, given: Any, output: Any) -> None:
        """It keeps nothing."""

    @staticmethod
    def backward(context: Any, vector: Any) -> Any:
        raise RuntimeError("autograd.solve has no second derivatives; differentiate it only once.")

    jvp = backward


#: It makes the `Derivative` at a point: the inputs, x and the intercepts.
Maker = Callable[..., Derivative]


def _kept_point(context: Any) -> list[Any]:
    return [None if v is None else _NoSecondDerivative.apply(v) for v in context.saved_tensors]


def _keep(context: Any, maker: Maker, point: tuple[Any, ...]) -> None:
    context.maker = maker
    context.save_for_backward(*point)
    context.save_for_forward(*point)


class Solve(_Mappable):
    """It keeps its inputs and its answer, and nothing of the iterations."""

    @staticmethod
    def forward(solve: Any, maker: Maker, *inputs: Any) -> tuple[Any, Any]:
        """`solve` gives x and the intercepts."""
        return solve(*(None if v is None else v.detach() for v in inputs))

    @staticmethod
    def setup_context(context: Any, given: Any, output: Any) -> None:
        _keep(context, given[1], (*given[2:], *output))
        context.mark_non_differentiable(output[1])

    @staticmethod
    def backward(context: Any, gradient: Any, _: Any) -> tuple[Any, ...]:
        is_wanted = context.needs_input_grad[2:]
        return None, None, *_Vjp.apply(context.maker, is_wanted, gradient, *_kept_point(context))

    @staticmethod
    def jvp(context: Any, *tangents: Any) -> tuple[Any, None]:
        return _Jvp.apply(context.maker, *tangents[2:], *_kept_point(context)), None


class _Vjp(_Mappable):
    @staticmethod
    def forward(maker: Maker, is_wanted: Any, gradient: Any, *point: Any) -> tuple[Any, ...]:
        with working_on(Place.of(gradient)):
            found = maker(*point).vjp(gradient, is_wanted)
        return tuple(
            v if v is None else v.to(own.dtype) for v, own in zip(found, point, strict=False)
        )

    @staticmethod
    def setup_context(context: Any, given: Any, output: Any) -> None:
        _keep(context, given[0], given[3:])

    @staticmethod
    def backward(context: Any, *tangents: Any) -> tuple[Any, ...]:
        point = context.saved_tensors
        return None, None, _Jvp.apply(context.maker, *tangents, *point), *[None] * len(point)


class _Jvp(_Mappable):
    @staticmethod
    def forward(maker: Maker, *given: Any) -> Any:
        with working_on(Place.of(given[-2])):
            tangents = [None if v is None else v.detach() for v in given[:_INPUTS]]
            return maker(*given[_INPUTS:]).jvp(tangents)

    @staticmethod
    def setup_context(context: Any, given: Any, output: Any) -> None:
        _keep(context, given[0], given[1 + _INPUTS :])

    @staticmethod
    def backward(context: Any, gradient: Any) -> tuple[Any, ...]:
        point, is_wanted = context.saved_tensors, context.needs_input_grad[1 : 1 + _INPUTS]
        found = _Vjp.apply(context.maker, is_wanted, gradient, *point)
        return None, *found, *[None] * len(point)
