"""A table's columns: found by name, told apart as numbers or factors, with every bad cell named."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._arrays.lazy import lazy
from .cells import Cells
from .header import MISSING
from .staging import File


class Factor(NamedTuple):
    levels: list[str]
    codes: np.ndarray  #: of each row; −1 for a gap


@dataclasses.dataclass
class Table:
    """A column is named by its place in `names`."""

    cells: Cells
    #: The columns that were found for the names asked for; and all others that may hold data.
    asked: dict[str, int]
    others: list[int]
    #: The columns that the file marks as factors.
    marked: set[int]

    @lazy
    def places(self) -> dict[int, int]:
        """Each column's place in `cells.numbers`, if it has one."""
        return {j: k for k, j in enumerate(self.cells.numeric)}

    @property
    def names(self) -> list[str]:
        return self.cells.names

    @property
    def file(self) -> File:
        return self.cells.dialect.path

    def name(self, j: int) -> str:
        return self.names[j] or f"column {j + 1}"

    def is_text(self, j: int) -> bool:
        return j in self.cells.texts and bool(is_mostly_text(self.cells.texts[j].numbers))

    def numbers(
        self, columns: Sequence[int], fix: str = "correct it, or remove the row"
    ) -> np.ndarray:
        """With NaN for a gap."""
        values = self.cells.numbers
        if list(columns) != self.cells.numeric:
            values = np.empty((len(values), len(columns)))
            own = [k for k, j in enumerate(columns) if j in self.places]
            values[:, own] = self.cells.numbers[:, [self.places[columns[k]] for k in own]]
            for k in set(range(len(columns))).difference(own):
                values[:, k] = self.cells.texts[columns[k]].numbers
        self.refuse_any(np.isinf(values), columns, fix)
        return values

    def whole_numbers(self, columns: Sequence[int]) -> np.ndarray:
        """`numbers`, with no gap."""
        self.refuse_any(np.isnan(values := self.numbers(columns)), columns)
        return values

    def refuse_any(self, bad: np.ndarray, columns: Sequence[int], *fix: str) -> None:
        if bad.any():
            row, k = divmod(int(bad.argmax()), len(columns))
            self.cells.refuse(row, columns[k], *fix)

    def factor(self, j: int) -> Factor:
        """Levels that are all numbers have one spelling each: 1 and 1.0, True and TRUE."""
        levels, values, codes = self.cells.texts[j]
        if not np.isinf(values).any():
            pairs = sorted(zip(levels, values.tolist(), strict=True), reverse=True)
            words = {value: level for level, value in pairs if level.isalpha()}
            levels = [words.get(value) or spelt(value) for value in values.tolist()]
        kept = sorted({level for level in levels if level.lower() not in MISSING})
        places = {level: k for k, level in enumerate(kept)}
        return Factor(kept, np.array([places.get(level, -1) for level in levels])[codes])


def is_mostly_text(values: np.ndarray) -> np.ndarray:
    """For each column. A few cells of text are slips in a column of numbers."""
    return np.isinf(values).sum(axis=0) > np.isfinite(values).sum(axis=0)


def spelt(value: float) -> str:
    return repr(value).removesuffix(".0")
