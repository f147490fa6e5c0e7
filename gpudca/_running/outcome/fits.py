"""The outcomes of solves on one set of data, as arrays. A `Result` is made only on demand."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._arrays import Array, Place, ops, working_on
from .result import Result


@dataclasses.dataclass(frozen=True)
class Fits:
    """All but `labels` have an entry for each solve."""

    #: In the caller's library and on the caller's device. Several outputs have a row each.
    xs: Array
    intercepts: np.ndarray  #: likewise
    lams: np.ndarray  #: of objects, as a penalty may have no strength
    losses: np.ndarray
    objectives: np.ndarray
    stationarities: np.ndarray
    n_iters: np.ndarray
    seconds: np.ndarray
    #: These hold objects. A status is None while the solve must go on. A cause says why it did
    #: not converge, and a separation why it has no finite minimiser.
    statuses: np.ndarray
    causes: np.ndarray
    separations: np.ndarray
    histories: np.ndarray
    routes: np.ndarray
    n_products: np.ndarray
    #: What really ran, by the names that `Result` has.
    labels: dict[str, Any]

    @classmethod
    def unchecked(
        cls, xs: Array, lams: np.ndarray, n_iters: np.ndarray, labels: dict[str, Any], **known: Any
    ) -> "Fits":
        """What is not `known` is NaN or None, until `certify` has seen them."""
        count = len(lams)
        columns = dict.fromkeys(_NUMBERS, np.full(count, np.nan))
        columns |= dict.fromkeys(_OBJECTS, np.full(count, None))
        columns["intercepts"] = np.zeros(tuple(xs.shape[:-1]))
        return cls(xs=xs, lams=lams, n_iters=n_iters, labels=labels, **columns | known)

    def __len__(self) -> int:
        return len(self.lams)

    @property
    def converged(self) -> np.ndarray:
        return self.statuses == "converged"

    @property
    def unfinished(self) -> np.ndarray:
        """The rows whose solves must go on."""
        return np.flatnonzero(~self.statuses.astype(bool))

    def changed(self, **columns: Any) -> "Fits":
        return Fits(**vars(self) | columns)

    def rows(self, index: slice | np.ndarray) -> "Fits":
        columns = {name: getattr(self, name)[index] for name in _ON_HOST}
        return self.changed(xs=ops.take_rows(self.xs, index), **columns)

    @staticmethod
    def joined(parts: Sequence["Fits"]) -> "Fits":
        parts = [part for part in parts if len(part)]
        if len(parts) == 1:
            return parts[0]
        columns = {name: np.concatenate([vars(part)[name] for part in parts]) for name in _ON_HOST}
        with working_on(Place.of(parts[0].xs)):
            xs = ops.namespace(parts[0].xs).concat([part.xs for part in parts])
        return parts[0].changed(xs=xs, **columns)

    def lower_of(self, others: "Fits", rows: np.ndarray) -> "Fits":
        """`others` are second tries at those rows. Each row counts the time of both."""
        places, seconds = np.arange(len(self)), self.seconds.copy()
        is_lower = others.converged & (others.objectives < self.objectives[rows])
        places[rows[is_lower]] = len(self) + np.flatnonzero(is_lower)
        seconds[rows] += others.seconds
        with working_on(Place.of(self.xs)):
            return Fits.joined([self, others]).rows(places).changed(seconds=seconds)

    def by_output(self) -> "Fits":
        """One solve of several outputs, as a solve of each."""
        xs = ops.namespace(self.xs).reshape(self.xs, (-1, self.xs.shape[-1]))
        columns = {name: getattr(self, name).repeat(xs.shape[0]) for name in _ON_HOST}
        return self.changed(**columns | {"xs": xs, "intercepts": self.intercepts.ravel()})

    def results(self) -> tuple[Result, ...]:
        """Their coefficients are rows of `xs`."""
        intercepts = self.intercepts.tolist() if self.intercepts.ndim == 1 else self.intercepts
        columns = [getattr(self, name).tolist() for name in _IN_A_RESULT.values()]
        return tuple(
            Result(
                x=self.xs[k, ...],
                intercept=c,
                **dict(zip(_IN_A_RESULT, row, strict=True)),
                **self.labels,
            )
            for k, (c, *row) in enumerate(zip(intercepts, *columns, strict=True))
        )

    @property
    def result(self) -> Result:
        """Of the only solve."""
        (only,) = self.results()
        return only

    @property
    def trouble(self) -> str | None:
        """What the caller should be warned of about the first solve, if anything."""
        parts = (self.causes[0], self.separations[0])
        return " ".join(filter(None, parts)) or None

    def summary(self, what: str) -> str | None:
        """One warning for all solves."""
        failed, parts = np.flatnonzero(~self.converged), []
        if len(failed):
            parts.append(f"{len(failed)} of {len(self)} {what} did not converge. The first:")
            parts.append(str(self.rows(failed[:1]).trouble))
        endless = np.flatnonzero(self.separations)
        if len(endless) and not self.separations[failed[:1]].any():
            parts.append(f"At {len(endless)} of {len(self)} {what}: {self.separations[endless[0]]}")
        return " ".join(parts) or None


_NUMBERS = ("losses", "objectives", "stationarities", "seconds")
_OBJECTS = ("statuses", "causes", "separations", "histories", "routes", "n_products")
_ON_HOST = ("intercepts", "lams", "n_iters", *_NUMBERS, *_OBJECTS)
_IN_A_RESULT = {
    "objective": "objectives",
    "stationarity": "stationarities",
    "n_iter": "n_iters",
    "status": "statuses",
    "seconds": "seconds",
    "history": "histories",
    "lam": "lams",
    "route": "routes",
    "n_products": "n_products",
}


class ResultsOnDemand:
    """A dataclass's field of results, which may be given as `Fits` and is made when it is read."""

    def __get__(self, instance: Any, owner: type | None = None) -> tuple[Result, ...]:
        if instance is None:
            raise AttributeError("results")  # so that the field has no default
        if isinstance(fits := vars(instance)["results"], Fits):
            with working_on(Place.of(fits.xs)):
                vars(instance)["results"] = fits.changed(xs=ops.copy(fits.xs)).results()
        found: tuple[Result, ...] = vars(instance)["results"]
        return found

    def __set__(self, instance: Any, value: Fits | tuple[Result, ...]) -> None:
        vars(instance)["results"] = value


class HoldsResults:
    """For a class with such a field."""

    results: Any

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"results": self.results}

    def _converged(self) -> list[bool]:
        if isinstance(held := vars(self)["results"], Fits):
            return list(held.converged.tolist())
        return [result.converged for result in held]
