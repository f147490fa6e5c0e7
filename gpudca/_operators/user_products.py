"""The two products of a user's operator, and the numbers that they map from and to."""

from typing import Any

import numpy as np

from .._arrays import Array, Place, autograd, ops

#: An imaginary part below this share of the whole is rounding, as a pair of FFTs leaves it.
_ROUNDING = 1e-5


class Products:
    """Each returns a new vector in the place of its argument, real or complex as it came."""

    def __init__(self, operator: Any, dtype: str) -> None:
        self.operator, self.dtype = operator, dtype
        self.shape = tuple(int(size) for size in operator.shape)
        #: That of its own output: as PyLops declares it, or as `matvec` last gave it.
        self.output_shape = tuple(getattr(operator, "dimsd", ()))

    def matvec(self, x: Array) -> Array:
        return self._apply("matvec", x, self.shape[0])

    def rmatvec(self, r: Array) -> Array:
        return self._apply("rmatvec", r, self.shape[1])

    def _apply(self, name: str, v: Array, size: int) -> Array:
        try:
            result = autograd.call(getattr(self.operator, name), ops.copy(v))
        except (NotImplementedError, AttributeError) as error:
            raise TypeError(
                f"A must define {name}, but calling it failed ({error}); give the operator "
                "both matvec (A x) and rmatvec (Aᴴ r)."
            ) from error
        if name == "matvec" and getattr(result, "ndim", 1) > 1:
            self.output_shape = tuple(result.shape)
        # Copied, because an operator may hand back its argument or reuse a buffer.
        return ops.copy(ops.namespace(v).reshape(Place.of(v).put(result), (size,)))


class Stacked(Products):
    """An operator from real to complex vectors, as the real one [Re A; Im A]."""

    def __init__(self, products: Products, shares: Array | None = None) -> None:
        """With `shares`, which sum to one, each product is less its mean under them."""
        self.products, self.shares = products, shares
        self.output_shape = products.output_shape
        self.shape = (2 * products.shape[0], products.shape[1])
        self.dtype = "float32" if products.dtype in ("float32", "complex64") else "float64"

    def matvec(self, x: Array) -> Array:
        z = self.products.matvec(x)
        return stack(z if self.shares is None else z - ops.namespace(z).sum(self.shares * z))

    def rmatvec(self, r: Array) -> Array:
        m = self.products.shape[0]
        r = ops.to_complex(r[:m]) + 1j * ops.to_complex(r[m:])
        if self.shares is not None:
            r = ops.cast(r - self.shares * ops.namespace(r).sum(r), r.dtype)
        return ops.real(self.products.rmatvec(r))


def stack(z: Array) -> Array:
    xp, z = ops.namespace(z), ops.to_complex(z)
    return xp.concat([xp.real(z), xp.imag(z)])


def _imaginary_share(v: Array) -> float:
    return ops.norm(ops.namespace(v).imag(v)) / (ops.norm(v) or 1.0) if ops.is_complex(v) else 0.0


def read_operator(operator: Any, place: Place) -> Products:
    """A declared dtype does not say whether the unknowns are real, so try both products."""
    declared = ops.precision(getattr(operator, "dtype", None))
    is_complex, is_single = "complex" in declared, declared in ("float32", "complex64")
    products, rng = Products(operator, declared), np.random.default_rng(0)

    def probe(size: int, imaginary: bool) -> Array:
        v = rng.standard_normal(size) + (1j * rng.standard_normal(size) if imaginary else 0)
        return place.put(v, ("complex64" if imaginary else "float32") if is_single else None)

    m, n = products.shape
    output = products.matvec(probe(n, is_complex))
    if not (is_complex or _imaginary_share(output) > _ROUNDING):
        if _imaginary_share(products.rmatvec(probe(m, False))) > _ROUNDING:
            raise ValueError(
                "A.rmatvec must be the adjoint of A.matvec, but it gives complex vectors where "
                "matvec gives real ones; take its real part, or declare a complex dtype."
            )
        return products
    if "float" in declared or _imaginary_share(products.rmatvec(probe(m, True))) == 0:
        return Stacked(products)
    products.dtype = declared if is_complex else "complex128"
    return products
