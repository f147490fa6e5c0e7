"""The rows that an estimator learns from."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._arrays import HOST, Place, memory, sparse, to_numpy, working_on
from .._operators.convert import Source
from .._operators.storage import in_memory
from .._running.setup.centring import spreads
from .reading import stays_as_it_is

#: Below this share of the columns, picking those in use is quicker than copying whole rows.
_FEW_COLUMNS = 0.25


class Sample(NamedTuple):
    """`targets` has an entry per problem: a vector, or a matrix if its outputs are solved together.

    So has `offsets`, with a column for each output in the second case.
    """

    #: Where the caller keeps it.
    X: Any
    targets: np.ndarray
    weights: np.ndarray
    #: What the targets were made from, with an entry for each row.
    labels: np.ndarray
    offsets: np.ndarray | None = None
    #: Where the solves run; and X as they all share it, if its rows are not to be copied.
    place: Place = HOST
    shared: Source | None = None
    #: Then, the rows of X that the other fields are of, if not all.
    picked: np.ndarray | None = None

    @property
    def source(self) -> Source:
        return self.shared or Source.of(self.X)

    @property
    def is_at_hand(self) -> bool:
        """Whether NumPy or SciPy can multiply by X as it is."""
        return self.shared is None or not stays_as_it_is(self.X)

    def rows(self, index: np.ndarray) -> "Sample":
        offsets = None if self.offsets is None else self.offsets[:, index]
        own = (self.targets[:, index], self.weights[index], self.labels[index], offsets)
        if self.shared is None:
            return Sample(self.X[index], *own)
        picked = index if self.picked is None else self.picked[index]
        return Sample(self.X, *own, self.place, self.shared, picked)

    def on_all_rows(self) -> "Sample":
        """As a solve takes it: the rows of X that are not picked have no weight."""
        if self.picked is None:
            return self
        places = self.places_of_all_rows()
        offsets = None if self.offsets is None else self.offsets[:, places]
        weights = np.bincount(self.picked, self.weights, len(places))
        own = (self.targets[:, places], weights, self.labels[places], offsets)
        return Sample(self.X, *own, self.place, self.shared)

    def places_of_all_rows(self) -> np.ndarray:
        """Among those that are picked. Any other row of X gets the first."""
        places = np.zeros(self.X.shape[0], np.int64)
        places[self.picked] = np.arange(len(self.weights))
        return places

    def own_rows(self) -> Any:
        """Of X, where it lives."""
        if self.picked is None:
            return self.X
        distinct, places = np.unique(self.picked, return_inverse=True)  # a dataset asks for that
        put = Place.of(self.X).put
        return self.X[put(distinct)][put(places)]

    def on_host(self) -> Any:
        """All of X, for NumPy or SciPy."""
        if self.is_at_hand:
            return self.X
        if sparse.is_sparse(self.X):
            return sparse.to_scipy(self.X)
        memory.require(HOST, 16 * self.source.entries, "standardize='groups', which copies X,")
        return HOST.put(in_memory(self.X), self.source.dtype())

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
        foresee([self])
        place = self.place if self.shared else self.source.home
        return self._on_operator(place, spreads, self.on_all_rows().shares)

    def times(self, coefs: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """Some rows of X, times each row of `coefs`, in a column each."""
        index = rows if self.picked is None else self.picked[rows]
        if not self.is_at_hand:
            return self._on_operator(self.place, lambda A, xs: A.widened().matmat(xs), coefs).T[
                index
            ]
        if self.shared is not None and isinstance(self.X, np.ndarray):  # it is large
            used = np.flatnonzero(coefs.any(axis=0))
            if len(used) < _FEW_COLUMNS * coefs.shape[1]:
                return self.X[np.ix_(np.arange(len(self.X))[index], used)] @ coefs[:, used].T
        X = self.X if self.picked is None and rows == slice(None) else self.X[index]
        return np.asarray(X @ coefs.T.astype(np.float64, copy=False))

    def gradient(self, residual: np.ndarray) -> np.ndarray:
        if self.picked is not None:
            residual = np.bincount(self.picked, residual, self.X.shape[0])
        if self.shared is None:
            return np.asarray(residual @ self.X)
        return self._on_operator(self.place, lambda A, r: A.widened().rmatvec(r), residual)

    def predictors(self, problem: int, coefs: np.ndarray, intercepts: Any) -> np.ndarray:
        """`coefs` and the answer have a row for each output."""
        z = self.times(coefs) + intercepts
        return (z if self.offsets is None else z + self.offsets[problem].reshape(len(z), -1)).T


def foresee(samples: Sequence[Sample]) -> None:
    """If their X is read in blocks, one pass then serves the set-up of all."""
    source, place = samples[0].shared, samples[0].place
    if source is not None and source.is_read_in_blocks:
        whole = [sample.on_all_rows() for sample in samples]
        targets = [np.moveaxis(one.targets, 1, -1).reshape(-1, len(one.weights)) for one in whole]
        with working_on(place):
            source.storage(place).foresee(
                [(one.shares, b) for one, b in zip(whole, targets, strict=True)]
            )
