"""The nonzeros, and the factor W of their inverse Hessian, which follows them at O(k²) a change.

W need not be triangular, so that a solve is two matrix products, and a removal one reflection.
"""

import math

import numpy as np

from ...._arrays import blas
from ...._arrays.ops import Array
from ..features import Features
from ..quadratics import Gram, LeastSquares

#: A sum of products errs by about this much of the sum of their sizes.
ROUNDING = 4 * 2.0**-52
#: Below this unexplained share of a column, the difference of two squares has too few digits.
_NEARLY_DEPENDENT = 1e-4


class Support(Features):
    """The active set, of `count` nonzeros. The first `size` of them are in the factor.

    The others are held at a bound, or are about to be taken in.
    """

    def __init__(self, loss: Gram | LeastSquares, room: int, capacity: int) -> None:
        """The factor can hold `capacity` variables."""
        super().__init__(room, Features.ROWS + 2)
        self.loss, self.count = loss, 0
        #: The gradient is that of the loss and the ridge term.
        self.x, self.gradient = self.table[Features.ROWS :]
        self.features, self.order = np.zeros(room, np.int64), np.arange(capacity)
        #: W, whose leading block has WᵀW = G⁻¹ for the Hessian G of those variables.
        self.factor = np.empty((capacity, capacity))
        #: For each feature: infinite if it is active or is idle, else zero.
        self.excluded = np.zeros(len(loss.columns))
        #: What `project` found.
        self.regression, self._left, self._right = np.empty((3, capacity))

    @property
    def is_full(self) -> bool:
        return self.size == len(self.factor)

    def open(self, features: Features, j: int, x: float, gradient: float) -> None:
        """Give feature j the first place outside the factor."""
        place = self.count
        self.count += 1
        self.features[place], self.excluded[j] = j, math.inf
        self.table[: Features.ROWS, place] = features.table[:, j]
        self.x[place], self.gradient[place] = x, gradient
        self.bring_forward(place)

    def refresh_gradient(self) -> None:
        """From scratch. In between, the moves keep it up to date without reading a column."""
        features, x = self.features[: self.count], self.x[: self.count]
        self.loss.refresh(features, x)
        self.loss.gradients(self.gradient[: self.count], features)
        self.gradient[: self.count] += self.ridges[: self.count] * x

    def project(self) -> float:
        """Regress the first variable outside the factor on those inside.

        Returns the curvature that is left over: zero if it is lost in rounding.
        """
        k, loss = self.size, self.loss
        u, length = self.regression[:k], self.lengths[k]
        loss.curvatures(self._left[:k], self.features[:k], self.features[k])
        rest = length * length - blas.there_and_back(u, self.factor, self._left[:k])
        if loss.has_columns and rest < _NEARLY_DEPENDENT * length * length:
            rest = self._project_again(loss)  # type: ignore[arg-type]
        cancelled = length + self.lengths[:k] @ abs(u)
        return rest if rest > ROUNDING * cancelled * cancelled else 0.0

    def _project_again(self, loss: LeastSquares) -> float:
        """With the columns at hand, regress what is left once more, as in Gram–Schmidt."""
        k, left = self.size, loss.spare
        u, gradient, correction = self.regression[:k], self._left[:k], self._right[:k]
        left[:] = -loss.columns[self.features[k]]
        blas.add(left, loss.columns, self.features[:k], u)
        blas.dots(gradient, loss.columns, self.features[:k], left)
        gradient += self.ridges[:k] * u
        rest = left @ left + self.ridges[k] + self.ridges[:k] @ (u * u)
        rest -= blas.there_and_back(correction, self.factor, gradient)
        u -= correction
        return float(rest)

    def append(self, rest: float) -> None:
        """Take the variable of the last `project` into the factor."""
        k, factor = self.size, self.factor
        factor[k, k] = 1 / math.sqrt(rest)
        factor[k, :k] = -factor[k, k] * self.regression[:k]
        factor[:k, k] = 0.0
        self.size += 1

    def _move(self, source: int, target: int) -> None:
        self.features[target] = self.features[source]
        self.table[:, target] = self.table[:, source]

    def bring_forward(self, place: int) -> None:
        """Make it the first outside the factor."""
        if place != self.size:
            self._move(self.size, self.count)
            self._move(place, self.size)
            self._move(self.count, place)

    def remove(self, place: int) -> None:
        """The first variable outside the factor stays the first, unless it is the one to go."""
        k, count, factor = self.size, self.count, self.factor
        if self.features[place] >= 0:
            self.excluded[self.features[place]] = 0.0
        self.count -= 1
        if place >= k:
            self._move(count - 1, place)
            return
        # Reflect W so that only its last row involves this variable, and drop that row.
        last, normal, product = k - 1, self._left[:k], self._right[:k]
        normal[:] = factor[:k, place]
        normal[last] += math.copysign(math.sqrt(normal @ normal), normal[last])
        product[:] = 0.0
        blas.add(product, factor, self.order[:k], normal)
        product *= 2 / (normal @ normal)
        blas.subtract_outer(factor, normal, product)
        factor[:k, place] = factor[:k, last]
        self.size -= 1
        self._move(last, place)
        if count > k:
            self._move(k, last)
            self._move(count - 1, k)

    def first_place(self, start: int, stop: int, at_bound: bool) -> int:
        """That is at a bound, or that is not; −1 if there is none."""
        x = self.x[start:stop]
        found = ((x <= self.lows[start:stop]) | (x >= self.highs[start:stop])) == at_bound
        return start + int(found.argmax()) if found.any() else -1

    def remove_stopped(self) -> bool:
        """Drop the zeros, and hold variables at a bound outside the factor. True if any was."""
        size, count = self.size, self.count
        while (self.x[: self.count] == 0).any():
            self.remove(int((self.x[: self.count] == 0).argmax()))
        while True:
            place = self.first_place(0, self.size, True)
            if place < 0:
                return self.size < size or self.count < count
            feature = self.features[place]
            self._move(place, self.count)
            self.count += 1
            self.remove(place)
            self.excluded[feature] = math.inf

    def scatter(self, out: Array) -> None:
        """x, for all features."""
        out[:] = 0.0
        out[self.features[: self.count]] = self.x[: self.count]
