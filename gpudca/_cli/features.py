"""How a table's columns become the matrix of a model, the same in `fit` and in `predict`."""

import dataclasses
from typing import Any

import numpy as np

from .._arrays import memory
from .._arrays.place import HOST
from .files.header import Names
from .files.table import Factor, Table
from .messages import listed

FILL_IN = "fill it in, or pass --missing drop or --missing mean"


@dataclasses.dataclass(frozen=True)
class Feature:
    """A number, or a factor with a column of zeros and ones for each of its levels."""

    name: str
    #: Of each of its columns, in the rows that were fitted: what fills a gap.
    means: list[float]
    levels: list[str] | None = None

    @property
    def titles(self) -> list[str]:
        return [self.name] if self.levels is None else [f"{self.name}={v}" for v in self.levels]


@dataclasses.dataclass(frozen=True)
class Columns:
    """A table's features before they are encoded. A factor's place in `numbers` is unused."""

    names: list[str]
    #: NaN for a gap. It is sparse only if there are neither gaps nor factors.
    numbers: Any
    factors: dict[int, Factor] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, table: Table, columns: list[int], factors: set[int], fix: str) -> "Columns":
        places = [k for k, j in enumerate(columns) if j not in factors]
        numbers = table.numbers([columns[k] for k in places], fix)
        if factors:
            numbers, own = np.zeros((len(numbers), len(columns))), numbers
            numbers[:, places] = own
        found = {k: table.factor(j) for k, j in enumerate(columns) if j in factors}
        return cls([table.name(j) for j in columns], numbers, found)

    def gaps(self) -> np.ndarray:
        if not isinstance(self.numbers, np.ndarray):
            return np.zeros((self.numbers.shape[0], 0), bool)
        gaps = np.isnan(self.numbers)
        for k, factor in self.factors.items():
            gaps[:, k] = factor.codes < 0
        return gaps

    def rows(self, kept: np.ndarray) -> "Columns":
        factors = {
            k: factor._replace(codes=factor.codes[kept]) for k, factor in self.factors.items()
        }
        return Columns(self.names, self.numbers if kept.all() else self.numbers[kept], factors)

    def features(self) -> list[Feature]:
        """As these rows have them."""
        means = np.asarray(self.numbers.mean(axis=0)).ravel()
        for k in np.flatnonzero(np.isnan(means)).tolist():
            known = self.numbers[~np.isnan(self.numbers[:, k]), k]
            means[k] = known.mean() if len(known) else 0.0
        found = [
            Feature(name, [mean]) for name, mean in zip(self.names, means.tolist(), strict=True)
        ]
        for k, (levels, codes) in self.factors.items():
            used, counts = np.unique(codes[codes >= 0], return_counts=True)
            found[k] = Feature(
                self.names[k], (counts / counts.sum()).tolist(), [levels[c] for c in used]
            )
        return found

    def matrix(self, features: list[Feature]) -> Any:
        """With the means in the gaps."""
        sizes, gaps = [len(feature.means) for feature in features], self.gaps()
        if not self.factors and not gaps.any():
            return self.numbers
        memory.require(HOST, 8 * len(gaps) * sum(sizes), "the table with a column for each level")
        matrix, starts = np.repeat(self.numbers, sizes, axis=1), np.cumsum([0, *sizes])
        for k, factor in self.factors.items():
            rows = np.flatnonzero(factor.codes >= 0)
            matrix[rows, starts[k] + _places(features[k], factor)[factor.codes[rows]]] = 1
        means = np.concatenate([feature.means for feature in features])
        np.copyto(matrix, means, where=np.repeat(gaps, sizes, axis=1))
        return matrix


def _places(feature: Feature, factor: Factor) -> np.ndarray:
    """Where each level of `factor` that occurs is among the model's."""
    known, places = Names(feature.levels or []), np.zeros(len(factor.levels), int)
    for code in np.unique(factor.codes[factor.codes >= 0]):
        if len(found := known.matches(level := factor.levels[code])) != 1:
            raise ValueError(
                f"Column {feature.name!r} has the level {level!r}, which the model has not seen; "
                f"it knows {listed(feature.levels or [])}."
            )
        places[code] = found[0]
    return places
