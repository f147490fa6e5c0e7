"""The two products of a user's operator, and the numbers that they map from and to."""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from .._arrays import Array, Place, autograd, checks, ops
from .._arrays.tally import Tally
from .._errors import warn

#: An imaginary part below this share of the whole is rounding, as a pair of FFTs leaves it.
_ROUNDING = 1e-5
SINGLE = ("float32", "complex64")

Map = Callable[[Array], Array]


class Products:
    """Each returns a new vector in the place of its argument, real or complex as it came."""

    #: False if it is linear only over the reals, as the real part of a matrix product is.
    is_complex_linear = True
    #: Whether it maps real vectors to complex ones.
    has_real_unknowns = False

    def __init__(self, operator: Any, dtype: str) -> None:
        self.operator, self.dtype, self.tally = operator, dtype, Tally()
        self.shape = tuple(int(size) for size in operator.shape)
        #: Of its own vectors, by product: as PyLops declares them, or as they last came.
        self.shapes = {
            "matvec": tuple(map(int, getattr(operator, "dimsd", ()))),
            "rmatvec": tuple(map(int, getattr(operator, "dims", ()))),
        }
        #: Maps that follow `matvec`, in order; and their adjoints.
        self._maps: tuple[tuple[Map, Map], ...] = ()

    def then(self, forward: Map, adjoint: Map) -> Self:
        other = copy.copy(self)
        other._maps = (*self._maps, (forward, adjoint))
        return other

    def matvec(self, x: Array) -> Array:
        z = self._apply("matvec", x, self.shape[0])
        for forward, _ in self._maps:
            z = forward(z)
        return z

    def rmatvec(self, r: Array) -> Array:
        for _, adjoint in reversed(self._maps):
            r = adjoint(r)
        return self._apply("rmatvec", r, self.shape[1])

    def _apply(self, name: str, v: Array, size: int) -> Array:
        own = ops.single(v) if self.dtype in SINGLE else ops.widest(v)
        self.tally.add()
        try:
            result = autograd.call(getattr(self.operator, name), ops.copy(ops.cast(v, own)))
        except (NotImplementedError, AttributeError) as error:
            raise TypeError(
                f"A must define {name}, but calling it failed ({error}); give the operator "
                "both matvec (A x) and rmatvec (Aᴴ r)."
            ) from error
        if isinstance(result, np.ma.MaskedArray):
            checks.refuse_masks(f"The result of A.{name}", result)
        if getattr(result, "ndim", 1) > 1:
            self.shapes[name] = tuple(result.shape)
        # Copied, because an operator may hand back its argument or reuse a buffer.
        return ops.copy(ops.namespace(v).reshape(Place.of(v).put(result), (size,)))


class Stacked(Products):
    """An operator from real to complex vectors, as the real one [Re A; Im A]."""

    def __init__(self, products: Products) -> None:
        self.products, self.shapes, self.tally = products, products.shapes, products.tally
        self.shape = (2 * products.shape[0], products.shape[1])
        self.dtype = "float32" if products.dtype in SINGLE else "float64"

    def matvec(self, x: Array) -> Array:
        is_taken = self.products.has_real_unknowns
        return stack(self.products.matvec(x if is_taken else ops.to_complex(x)))

    def rmatvec(self, r: Array) -> Array:
        m = self.products.shape[0]
        return ops.real(self.products.rmatvec(ops.to_complex(r[:m]) + 1j * ops.to_complex(r[m:])))


def stack(z: Array) -> Array:
    xp, z = ops.namespace(z), ops.to_complex(z)
    return xp.concat([xp.real(z), xp.imag(z)])


def _imaginary_share(v: Array) -> float:
    return ops.norm(ops.namespace(v).imag(v)) / (ops.norm(v) or 1.0) if ops.is_complex(v) else 0.0


def _declared_dtype(operator: Any, place: Place) -> str:
    """torch mixes no precisions, so an operator that declares none may take only float32."""
    declared = getattr(operator, "dtype", None)
    if declared is None and place.backend == "torch":
        try:
            Products(operator, "float64").matvec(place.put(np.zeros(operator.shape[1])))
        except RuntimeError:
            return "float32"
    return ops.precision(declared)


def read_operator(operator: Any, place: Place) -> Products:
    """A declared dtype does not say whether the unknowns are real, so try both products."""
    declared = _declared_dtype(operator, place)
    is_complex, is_single = "complex" in declared, declared in SINGLE
    products, rng = Products(operator, declared), np.random.default_rng(0)

    def probe(size: int, imaginary: bool) -> Array:
        v = rng.standard_normal(size) + (1j * rng.standard_normal(size) if imaginary else 0)
        return place.put(v, ("complex64" if imaginary else "float32") if is_single else None)

    m, n = products.shape
    output = products.matvec(probe(n, is_complex))
    has_real_output = _imaginary_share(output) <= _ROUNDING
    takes_complex = ops.is_complex(output) and (is_complex or not has_real_output)
    back = products.rmatvec(probe(m, takes_complex))
    has_real_adjoint = _imaginary_share(back) <= (_ROUNDING if has_real_output else 0)
    if has_real_output and has_real_adjoint and not is_complex:
        return products
    if not has_real_output and "float" in declared and not has_real_adjoint:
        _warn_of_default_dtype(operator)
    if has_real_adjoint or ("float" in declared and not has_real_output):
        products.has_real_unknowns, products.is_complex_linear = True, False
        return products if ops.is_complex(output) else products.then(ops.to_complex, ops.real)

    products.dtype = "complex64" if is_single else "complex128"
    x = probe(n, True)
    z, turned = ops.to_complex(products.matvec(x)), products.matvec(1j * x)
    products.is_complex_linear = not ops.norm(turned - 1j * z) > _ROUNDING**0.5 * ops.norm(z)
    return products if ops.is_complex(output) else products.then(ops.to_complex, ops.real)


def _warn_of_default_dtype(operator: Any) -> None:
    """PyLops says float64 unless it is told otherwise, whatever its entries are."""
    if any(base.__module__.startswith("pylops.") for base in type(operator).__mro__):
        warn(
            f"A gives complex vectors, but its dtype is {operator.dtype}, so x is taken as real. "
            "For a complex x, give its parts dtype='complex128'. For a real x, use "
            "A.toreal(forw=False).",
            UserWarning,
        )
