"""The rows that an estimator learns from."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from .._arrays.place import HOST, Place, to_numpy
from .._arrays.settings import working_on
from .._operators.convert import Source
from .._running.setup.centring import spreads


class Sample(NamedTuple):
    """`targets` has an entry per problem: a vector, or a matrix if its outputs are solved together.

    So has `offsets`, with a column for each output in the second case.
    """

    #: Where the caller keeps it.
    X: Any
    targets: np.ndarray
    weights: np.ndarray
    offsets: np.ndarray | None = None
    #: Where the solves run; and for a GPU, the copy of X that they all share.
    place: Place = HOST
    shared: Source | None = None
    #: For an X on a GPU, whose rows are not copied: those that the other fields are of.
    picked: np.ndarray | None = None

    @property
    def source(self) -> Source:
        return self.shared or Source.of(self.X)

    @property
    def is_on_host(self) -> bool:
        return not Place.of(self.X).is_cuda

    def on(self, place: Place) -> "Sample":
        if not place.is_cuda:
            return self
        return self._replace(place=place, shared=dataclasses.replace(self.source, uploads={}))

    def rows(self, index: np.ndarray) -> "Sample":
        """To predict for, or on the CPU to learn from."""
        offsets = None if self.offsets is None else self.offsets[:, index]
        own = (self.targets[:, index], self.weights[index], offsets)
        if self.is_on_host:
            return Sample(self.X[index], *own)
        return Sample(self.X, *own, self.place, self.shared, index)

    def training(self, index: np.ndarray) -> "Sample":
        """Beside a GPU, the other rows stay and have no weight."""
        if self.is_on_host and not self.place.is_cuda:
            return self.rows(index)
        return self._replace(weights=self.weights * np.bincount(index, minlength=len(self.weights)))

    def outputs(self, index: np.ndarray) -> "Sample":
        """With only some, whether they are problems of their own or not."""
        axis = 2 if self.targets.ndim == 3 else 0
        offsets = None if self.offsets is None else self.offsets.take(index, axis)
        return self._replace(targets=self.targets.take(index, axis), offsets=offsets)

    def offset(self, problem: int) -> np.ndarray | None:
        return None if self.offsets is None else self.offsets[problem]

    @property
    def shares(self) -> np.ndarray:
        return self.weights / self.weights.sum()

    def _on_operator(self, place: Place, work: Any, given: np.ndarray) -> np.ndarray:
        with working_on(place):
            operator = self.source.operator(place, self.source.dtype())
            return to_numpy(work(operator, place.put(np.ascontiguousarray(given), "float64")))

    def spreads(self) -> np.ndarray:
        """The columns' standard deviations."""
        return self._on_operator(
            self.place if self.shared else self.source.home, spreads, self.shares
        )

    def times(self, coefs: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """Some rows of X, times each row of `coefs`, in a column each."""
        if self.is_on_host:
            X = self.X if rows == slice(None) else self.X[rows]
            return np.asarray(X @ coefs.T.astype(np.float64, copy=False))
        z = self._on_operator(self.source.home, lambda A, xs: A.widened().matmat(xs), coefs).T
        return (z if self.picked is None else z[self.picked])[rows]

    def gradient(self, residual: np.ndarray) -> np.ndarray:
        if self.is_on_host:
            return np.asarray(residual @ self.X)
        return self._on_operator(self.source.home, lambda A, r: A.widened().rmatvec(r), residual)

    def predictors(self, problem: int, coefs: np.ndarray, intercepts: Any) -> np.ndarray:
        """`coefs` and the answer have a row for each output."""
        z = self.times(coefs) + intercepts
        return (z if self.offsets is None else z + self.offsets[problem].reshape(len(z), -1)).T
