"""The rows that an estimator learns from."""

from typing import Any, NamedTuple

import numpy as np

from .._arrays.place import HOST
from .._operators.convert import Source
from .._running.setup.centring import spreads


class Sample(NamedTuple):
    """Rows of positive weight.

    `targets` has an entry per problem: a vector, or a matrix if its outputs are solved together.
    So has `offsets`, with a column for each output in the second case.
    """

    X: Any
    targets: np.ndarray
    weights: np.ndarray
    offsets: np.ndarray | None = None

    def rows(self, index: np.ndarray) -> "Sample":
        offsets = None if self.offsets is None else self.offsets[:, index]
        return Sample(self.X[index], self.targets[:, index], self.weights[index], offsets)

    def problems(self, index: np.ndarray) -> "Sample":
        offsets = None if self.offsets is None else self.offsets[index]
        return self._replace(targets=self.targets[index], offsets=offsets)

    def offset(self, problem: int) -> np.ndarray | None:
        return None if self.offsets is None else self.offsets[problem]

    @property
    def shares(self) -> np.ndarray:
        return self.weights / self.weights.sum()

    def spreads(self) -> np.ndarray:
        """The columns' standard deviations."""
        source = Source.of(self.X)
        with np.errstate(all="ignore"):
            return spreads(source.operator(HOST, source.dtype()), self.shares)

    def predictors(self, problem: int, coefs: np.ndarray, intercepts: Any) -> np.ndarray:
        """`coefs` and the answer have a row for each output."""
        z = np.asarray(self.X @ coefs.T.astype(np.float64)) + intercepts
        return (z if self.offsets is None else z + self.offsets[problem].reshape(len(z), -1)).T
