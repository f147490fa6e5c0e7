"""The multinomial loss."""

import dataclasses

import numpy as np

from .._arrays.ops import Array
from .coupled import CoupledLoss, Likelihood

_NEWTON_STEPS = 100
#: The intercepts are right once each class's fitted total is this near to its own.
_MATCHED = 1e-13
#: A long Newton step is cut to one; but totals that are off by more than this are rescaled instead.
_NEAR = 0.1


@dataclasses.dataclass(frozen=True)
class Multinomial(CoupledLoss):
    """``ℓ = log Σₖ exp(zₖ) − Σₖ bₖ zₖ``, where each row of ``b`` has the shares of the classes."""

    smoothness = 0.5

    def outputs(self, b: Array) -> int:
        return int(b.shape[1])

    def bound(self, b: np.ndarray, weights: np.ndarray) -> Likelihood:
        for i in np.flatnonzero((b < 0).any(axis=1) | (np.abs(b.sum(axis=1) - 1) > 1e-6))[:1]:
            raise ValueError(
                f"The multinomial loss needs class shares that sum to one, but row {i} of B "
                f"is {b[i]}; give each class a column of zeros and ones."
            )
        return _Softmax(np.ascontiguousarray(b.T / b.sum(axis=1)), weights)


def _probabilities(z: np.ndarray) -> np.ndarray:
    odds = np.exp(z - z.max(axis=0))
    return odds / odds.sum(axis=0)


@dataclasses.dataclass(frozen=True)
class _Softmax(Likelihood):
    shares: np.ndarray
    weights: np.ndarray

    def value(self, z: np.ndarray) -> float:
        z = z - z.max(axis=0)
        return float(self.weights @ (np.log(np.exp(z).sum(axis=0)) - (self.shares * z).sum(axis=0)))

    def residual(self, z: np.ndarray) -> np.ndarray:
        return (_probabilities(z) - self.shares) * self.weights

    def curvature(self, z: np.ndarray) -> np.ndarray:
        p = _probabilities(z)
        return p * (1 - p) * self.weights

    def gram(self, z: np.ndarray, columns: np.ndarray) -> np.ndarray:
        p = _probabilities(z)
        deviations = columns - np.einsum("jki,ki->ji", columns, p)[:, None]
        deviations = (deviations * np.sqrt(p * self.weights)).reshape(len(columns), -1)
        return deviations @ deviations.T

    def best_intercepts(self, z: np.ndarray, start: np.ndarray) -> np.ndarray:
        """They sum to zero. A class with no row would go to −∞, and stops at rounding."""
        c, least = start, _MATCHED * self.weights.sum()
        totals = np.maximum(self.shares @ self.weights, least)
        for _ in range(_NEWTON_STEPS):
            p = _probabilities(z + c[:, None])
            fitted = np.maximum(p @ self.weights, np.finfo(float).tiny)
            if not np.abs(fitted - totals).max() > len(c) * least:
                break
            hessian = np.diag(fitted * (1 + _MATCHED)) - (p * self.weights) @ p.T
            step = np.linalg.solve(
                hessian + np.outer(totals, totals) / totals.sum(), totals - fitted
            )
            if not np.abs(step).max() <= 1:
                scaling = np.log(totals / fitted)
                step = scaling if np.abs(scaling).max() > _NEAR else step / np.abs(step).max()
            c = c + step
        return c - c.mean()
