"""A matrix known only by its products, such as a SciPy LinearOperator or a PyLops operator."""

from collections.abc import Callable

import numpy as np

from .._arrays import Array, like, ops
from .._errors import warn
from .base import Operator
from .user_products import SINGLE, Products

#: An adjoint is refused beyond this relative error. One trial may pass by chance.
_ADJOINT_TOL, _ADJOINT_TRIALS = 1e-3, 2
#: It is warned of beyond this power of the rounding, which leaves room for long sums.
_ADJOINT_DIGITS = 2 / 3
_PROBES = 16
_SPREAD = 8.0  # what that many probes cannot tell apart from equal


class MatrixFree(Operator):
    has_columns = False

    def __init__(self, products: Products, model: Array, index: Array | None = None) -> None:
        self.products, self.model, self.index = products, model, index
        m, n = products.shape
        self.shape = (m, n if index is None else index.shape[0])
        self.entries = m + n
        # A real operator may drop an imaginary part, so it gets the two parts in turn.
        self._split = ops.is_complex(model) and "complex" not in products.dtype

    def _apply(self, product: Callable[[Array], Array], v: Array) -> Array:
        xp = ops.namespace(v)

        def once(part: Array) -> Array:
            result = product(part)
            return ops.cast(result if ops.is_complex(part) else ops.real(result), self.model.dtype)

        return once(xp.real(v)) + 1j * once(xp.imag(v)) if self._split else once(v)

    def matvec(self, x: Array) -> Array:
        if self.index is not None:
            x = ops.scatter(x, self.index, self.products.shape[1])
        return self._apply(self.products.matvec, x)

    def rmatvec(self, r: Array) -> Array:
        product = self._apply(self.products.rmatvec, r)
        return product if self.index is None else ops.take(product, self.index)

    def columns(self, index: Array) -> "MatrixFree":
        index = index if self.index is None else ops.take(self.index, index)
        return MatrixFree(self.products, self.model, index)

    def widened(self) -> "MatrixFree":
        """Its own products keep their precision."""
        return MatrixFree(self.products, ops.widen(self.model), self.index)

    def _probe(self, rng: np.random.Generator, size: int) -> Array:
        return like(rng.standard_normal(size), self.model)

    def check_adjoint(self) -> None:
        """Refuse a pair of products that do not belong to one matrix, or warn if they nearly do."""
        rng, worst = np.random.default_rng(0), 0.0

        def probe(size: int) -> Array:  # on real ones, a missing conjugate would not show
            v = self._probe(rng, size)
            return v + 1j * self._probe(rng, size) if ops.is_complex(v) else v

        for _ in range(_ADJOINT_TRIALS):
            x, r = probe(self.shape[1]), probe(self.shape[0])
            z, g, x, r = map(ops.widen, (self.matvec(x), self.rmatvec(r), x, r))
            left, right = float(ops.inner(z, r)), float(ops.inner(x, g))
            if not np.isfinite(left + right):
                raise ValueError("A must be finite, but its products hold NaN or infinity.")
            worst = max(worst, abs(left - right) / (ops.norm(z) + ops.norm(g) or 1.0))
            if worst > _ADJOINT_TOL:
                raise ValueError(
                    f"A.rmatvec must be the adjoint of A.matvec, but ⟨Ax, r⟩ = {left:.6g} and "
                    f"⟨x, Aᴴr⟩ = {right:.6g} for random x and r; correct rmatvec, which must "
                    "conjugate as well as transpose."
                )
        precision = "float32" if ops.is_single(self.model) else self.products.dtype
        rounding = float(np.finfo("float32" if precision in SINGLE else "float64").eps)
        if worst > rounding**_ADJOINT_DIGITS:
            warn(
                f"A.rmatvec differs from the adjoint of A.matvec by {worst:.0e} of its size, which "
                "is more than rounding. If it is wrong in some places, such as at the ends, so is "
                "x there. If A works in float32, give it that dtype.",
                UserWarning,
            )

    def square_sums(self, weights: Array | None, means: Array | None) -> Array:
        """An estimate from random probes; it only sets step sizes."""
        xp, rng, total = ops.namespace(self.model), np.random.default_rng(0), 0
        roots = None if weights is None else xp.sqrt(weights)
        for _ in range(_PROBES):
            r = ops.times(self._probe(rng, self.shape[0]), roots)
            g = self.rmatvec(r)
            total += ops.modulus_squared(g if means is None else g - ops.conj(means) * xp.sum(r))
        estimate: Array = total / _PROBES
        typical = xp.mean(estimate)
        alike = (estimate < _SPREAD * typical) & (_SPREAD * estimate > typical)
        return ops.cast(xp.where(alike, typical, estimate), ops.real_dtype(self.model))
