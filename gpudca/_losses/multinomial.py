"""The multinomial loss."""

import dataclasses

import numpy as np

from .._arrays import Array, blas
from .likelihood import CoupledLoss, Likelihood

_SMOOTHNESS = 0.5


@dataclasses.dataclass(frozen=True)
class Multinomial(CoupledLoss):
    """``ℓ = log Σₖ exp(zₖ) − Σₖ bₖ zₖ``, where each row of ``b`` has the shares of the classes."""

    _name = "multinomial"
    _tasks = ("classification",)
    smoothness = _SMOOTHNESS

    def outputs(self, b: Array) -> int:
        return int(b.shape[1])

    def bound(self, b: np.ndarray, weights: np.ndarray) -> Likelihood:
        for i in np.flatnonzero((b < 0).any(axis=1) | (np.abs(b.sum(axis=1) - 1) > 1e-6))[:1]:
            raise ValueError(
                f"The multinomial loss needs class shares that sum to one, but row {i} of B "
                f"is {b[i]}; give each class a column of zeros and ones."
            )
        return Softmax(np.ascontiguousarray(b.T / b.sum(axis=1)), weights)


def refuse_common_offset(loss: object, offset: Array) -> None:
    """`offset` has a column for each class, or one for all."""
    if isinstance(loss, Multinomial) and offset.shape[1] == 1:
        raise ValueError(
            "One offset for all classes cancels in a multinomial fit. Give offset a column for "
            "each class, or for two classes use loss='logistic'."
        )


class Softmax(Likelihood):
    ignores_shifts = True

    def __init__(self, shares: np.ndarray, weights: np.ndarray) -> None:
        super().__init__(*shares.shape)
        self.shares, self.weights, self._damping = shares, np.ascontiguousarray(weights), 0.0
        self._kept, self._classes = np.empty(shares.shape), np.arange(len(shares))
        self._top, self._total = np.empty((2, len(weights)))

    def _probabilities(self, z: Array, out: Array) -> None:
        """It leaves each row's largest predictor in `_top`, and the sum of its odds in `_total`."""
        top, total = self._top, self._total
        top[:] = z[0]
        total[:] = 0.0
        for k in range(1, len(z)):
            top[:] = np.maximum(top, z[k])
        for k in range(len(z)):
            out[k] = np.exp(z[k] - top)
            total += out[k]
        out /= total

    def evaluate(self, z: Array, residual: Array) -> float:
        weights, shares = self.weights, self.shares
        self._probabilities(z, residual)
        residual[:] = (residual - shares) * weights
        return weights @ np.log(self._total) + (weights * shares * (self._top - z)).sum()

    def freeze(self, z: Array, damping: float) -> None:
        self._probabilities(z, self._kept)
        self._damping = damping * _SMOOTHNESS

    def curve(self, direction: Array, hv: Array) -> None:
        mean, probabilities = self._total, self._kept
        mean[:] = 0.0
        for k in range(len(direction)):
            mean += probabilities[k] * direction[k]
        hv[:] = self.weights * (probabilities * (direction - mean) + self._damping * direction)

    def _curve_shifts(self, system: Array) -> None:
        classes, weighted = len(system), self._hv
        weighted[:] = -self.weights * self._kept
        blas.products(system[:, :classes], self._kept, self._classes, weighted)
        for k in range(classes):
            system[k, k] = 0.0  # a row sums to zero, and 1 − p would lose digits
            system[k, k] = self._damping * self.weights.sum() - system[k, :classes].sum()

    def orderings(self) -> tuple[np.ndarray, np.ndarray]:
        """A row's own class against each of the others."""
        (classes, m), (own, rows) = self.shares.shape, np.nonzero(self.shares * self.weights)
        others = (own[:, None] + np.arange(1, classes)) % classes
        return (own * m + rows).repeat(classes - 1), (others * m + rows[:, None]).ravel()

    def diagonal(self) -> np.ndarray:
        return self._kept * (1 - self._kept) * self.weights
