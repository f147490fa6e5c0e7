"""How a table's columns become a model's, the same in `fit` and in `predict`."""

import collections
import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .._arrays import HOST, memory
from .files.header import Names
from .files.table import DataTable, Factor
from .files.values import NA, TEXT, Kind, Notation, TypedCell

FILL_IN = "fill it in, or pass --missing drop or --missing mean"
UNSEEN = -2
#: The matrix is sparse if it has more entries than this, and the second number times its nonzeros.
_SMALL, _SPARSE = 2**16, 4
#: What a sparse matrix takes for each entry while it is made.
_BYTES_PER_ENTRY = 40


@dataclasses.dataclass(frozen=True)
class Feature:
    """One column of numbers; or a factor, with a column of zeros and ones for each level."""

    name: str
    #: Of each of its columns, in the rows that were fitted: what fills a missing value.
    means: list[float]
    levels: list[str] | None = None
    #: Its `Kind`.
    type: str = "number"
    unit: str = ""

    @property
    def kind(self) -> Kind:
        return Kind(self.type, self.unit)

    @property
    def titles(self) -> list[str]:
        return [self.name] if self.levels is None else [f"{self.name}={v}" for v in self.levels]


def level_codes(
    table: DataTable, j: int, levels: Sequence[str], by_value: bool = False
) -> np.ndarray:
    """Each row's place among `levels`: −1 for a missing value, or `UNSEEN`.

    A cell goes by its spelling, though 10.0 is 10 among whole numbers. Failing that it goes by its
    value, if it has no spelling of its own in a workbook or Parquet file.
    """
    known, values = Names(levels), collections.defaultdict(list)
    for place, level in enumerate(levels):
        values[Notation().read(level)[1]].append(place)
    are_whole = all(re.fullmatch(r"-?\d+", level) for level in levels)

    def code(cell: str) -> int:
        found, (kind, value) = known.matches(cell), table.notation.read(cell)
        if not found and are_whole:
            found = known.matches(cell.removesuffix(".0"))
        may_respell = by_value or isinstance(cell, TypedCell)
        if not found and may_respell and kind not in (TEXT, NA):
            found = values.get(value, [])
        return -1 if not cell else found[0] if len(found) == 1 else UNSEEN

    cells, codes = table.levels(j, set(levels))
    return np.array([code(cell) for cell in cells])[codes]


@dataclasses.dataclass(frozen=True)
class FeatureColumns:
    """Features before they are encoded. `numbers` has those that are no factors, in order."""

    names: list[str]
    kinds: list[Kind]
    #: NaN for a missing value.
    numbers: np.ndarray
    factors: dict[int, Factor]

    @classmethod
    def of(cls, table: DataTable, kinds: dict[int, Kind], fix: str) -> "FeatureColumns":
        numbers = table.numbers([j for j, kind in kinds.items() if kind != TEXT], kinds, fix)
        factors = {k: table.factor(j) for k, (j, kind) in enumerate(kinds.items()) if kind == TEXT}
        return cls([table.name(j) for j in kinds], list(kinds.values()), numbers, factors)

    def na(self) -> np.ndarray:
        places = np.array(list(self.factors), int) - np.arange(len(self.factors))
        na = np.insert(np.isnan(self.numbers), places, False, axis=1)
        for k, factor in self.factors.items():
            na[:, k] = factor.codes < 0
        return na

    def rows(self, kept: np.ndarray) -> "FeatureColumns":
        """Only the levels that these have."""
        factors = {}
        for k, (levels, codes) in self.factors.items():
            is_used = np.bincount(codes[kept] + 1, minlength=len(levels) + 1)[1:] > 0
            places = np.r_[is_used.cumsum() - 1, -1]
            factors[k] = Factor([levels[c] for c in np.flatnonzero(is_used)], places[codes[kept]])
        return dataclasses.replace(
            self, numbers=self.numbers if kept.all() else self.numbers[kept], factors=factors
        )

    def features(self) -> list[Feature]:
        means = self.numbers.mean(axis=0)
        for k in np.flatnonzero(np.isnan(means)).tolist():
            known = self.numbers[~np.isnan(self.numbers[:, k]), k]
            means[k] = known.mean() if len(known) else 0.0
        found, each_mean = [], iter(means.tolist())
        for k, (name, kind) in enumerate(zip(self.names, self.kinds, strict=True)):
            if k in self.factors:
                levels, codes = self.factors[k]
                counts = np.bincount(codes[codes >= 0])
                found.append(Feature(name, (counts / max(counts.sum(), 1)).tolist(), levels, *kind))
            else:
                found.append(Feature(name, [next(each_mean)], None, *kind))
        return found

    def filled(self, features: list[Feature]) -> np.ndarray:
        """`numbers`, with the means in the missing values."""
        if not (na := np.isnan(self.numbers)).any():
            return self.numbers
        return np.where(na, [f.means[0] for f in features if f.levels is None], self.numbers)

    def matrix(self, features: list[Feature]) -> Any:
        numbers, sizes = self.filled(features), np.array([len(f.means) for f in features])
        if not self.factors:
            return numbers
        rows, starts = len(numbers), np.cumsum(sizes) - sizes
        in_na = (np.count_nonzero(codes < 0) * sizes[k] for k, (_, codes) in self.factors.items())
        entries, what = rows * len(sizes) + sum(in_na), "the table with a column for each level"
        is_sparse = rows * sizes.sum() > max(_SMALL, _SPARSE * entries)
        memory.require(
            HOST, _BYTES_PER_ENTRY * entries if is_sparse else 8 * rows * sizes.sum(), what
        )
        places = np.delete(starts, list(self.factors))
        parts = {k: _indicators(codes, features[k].means) for k, (_, codes) in self.factors.items()}
        if is_sparse:
            order = np.concatenate([places, *(starts[k] + np.arange(sizes[k]) for k in parts)])
            whole = scipy.sparse.hstack([scipy.sparse.csc_array(numbers), *parts.values()], "csc")
            return scipy.sparse.csr_array(whole[:, np.argsort(order)])
        matrix = np.empty((rows, sizes.sum()))
        matrix[:, places] = numbers
        for k, part in parts.items():
            matrix[:, starts[k] : starts[k] + sizes[k]] = part.toarray()
        return matrix


def _indicators(codes: np.ndarray, means: list[float]) -> Any:
    """A row for each level, and a last one for a missing value; picked by the codes."""
    each = scipy.sparse.vstack(
        [scipy.sparse.eye_array(len(means)), scipy.sparse.csr_array([means])], "csr"
    )
    return each[codes].tocsc()
