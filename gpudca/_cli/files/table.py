"""One table of typed columns, which every reader fills. A bad cell is refused by row and name."""

import collections
import dataclasses
import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple, NoReturn

import numpy as np

from ..._arrays.lazy import lazy
from .staging import File
from .values import NA, NUMBER, TEXT, TRUTH, Kind, Notation, TypedCell, accepts, number, spelt, tidy

#: A column's kind is judged by about this many of its distinct cells.
_JUDGED = 500
_CORRECT = "correct it, or remove the row"
_EXPECTED = {
    "amount": "an amount in {}",
    "share": "a share like 12%",
    "date": "a date like 2024-03-01",
    "duration": "a duration like 1:30:00",
}


class Column(NamedTuple):
    """Its distinct cells as they were typed or stored, and which of them each row has."""

    cells: list[str]
    codes: np.ndarray

    def rows(self, kept: np.ndarray) -> "Column":
        codes = self.codes[kept]
        is_used = np.bincount(codes, minlength=len(self.cells)) > 0
        return Column([self.cells[k] for k in np.flatnonzero(is_used)], is_used.cumsum()[codes] - 1)


class Factor(NamedTuple):
    levels: list[str]
    codes: np.ndarray  #: of each row; −1 for a missing value


@dataclasses.dataclass
class DataTable:
    """A column is named by its place in `names`."""

    file: File
    names: list[str]
    notation: Notation
    #: The file's line number of each row.
    lines: np.ndarray
    #: The columns of plain numbers, and their values: NaN for a missing value. Any other cell is
    #: infinite there, and is in `odd` by its column and line.
    numeric: list[int]
    block: np.ndarray
    columns: dict[int, Column]
    odd: dict[int, dict[int, str]] = dataclasses.field(default_factory=dict)
    #: The columns that the file itself stores as "text", or as a "factor".
    declared: dict[int, str] = dataclasses.field(default_factory=dict)
    #: The columns of durations that it stores as counts, and their unit in NumPy's spelling.
    ticks: dict[int, str] = dataclasses.field(default_factory=dict)
    #: The lines of rows that hold no data, such as totals; and of those with too few cells.
    passed_over: list[int] = dataclasses.field(default_factory=list)
    short: list[int] = dataclasses.field(default_factory=list)
    #: The columns that were found for the names asked for; and all others that may hold data.
    asked: dict[str, int] = dataclasses.field(default_factory=dict)
    others: list[int] = dataclasses.field(default_factory=list)
    #: Whether the format has nulls of its own; and the user's codes for a missing value.
    has_nulls: bool = False
    own_na: frozenset[str] = frozenset()
    #: Of a text file.
    delimiter: str = ""
    _kinds: dict[int, Kind] = dataclasses.field(default_factory=dict)

    @lazy
    def places(self) -> dict[int, int]:
        """Each column's place in `block`, if it has one."""
        return {j: k for k, j in enumerate(self.numeric)}

    def name(self, j: int) -> str:
        return self.names[j] or f"column {j + 1}"

    def keep(self, rows: np.ndarray) -> None:
        self.lines, self.block, self._kinds = self.lines[rows], self.block[rows], {}
        self.columns = {j: column.rows(rows) for j, column in self.columns.items()}

    def count_ticks(self, j: int) -> None:
        """Turn a column of durations into the plain counts that the file stores."""
        cells, codes = self.columns[j]
        per_day = float(np.timedelta64(1, "D") / np.array(1, f"timedelta64[{self.ticks[j]}]"))
        counts = np.rint([self.notation.read(cell)[1] * per_day for cell in cells])
        self.columns[j], self._kinds = Column(_as_cells(counts), codes), {}

    def column(self, j: int) -> Column:
        if j in self.columns:
            return self.columns[j]
        own = self.block[:, self.places[j]]
        values, codes = np.unique(own, return_inverse=True)
        cells = _as_cells(values)
        odd, is_odd = self.odd.get(j, {}), np.isinf(own)
        codes[is_odd] = len(cells) + np.arange(is_odd.sum())
        cells += [odd.get(line, "inf") for line in self.lines[is_odd].tolist()]
        return Column(cells, codes).rows(np.arange(len(own)))

    def cell(self, row: int, j: int) -> str:
        if j in self.columns:
            return self.columns[j].cells[self.columns[j].codes[row]]
        value = float(self.block[row, self.places[j]])
        return self.odd.get(j, {}).get(self.lines[row], spelt(value) if value == value else "")

    def kind(self, j: int) -> Kind:
        """What the column seems to hold; `NA` if nothing."""
        if j in self.places and j not in self.odd:
            return NUMBER
        if j not in self._kinds:
            self._kinds[j] = _guess(self.column(j), self.notation)
        return self._kinds[j]

    def values(self, j: int, kind: Kind) -> np.ndarray:
        """With NaN for a missing value, and infinity for a cell that is not of this kind."""
        cells, codes = self.column(j)
        found = np.full(len(cells), np.inf)
        if kind == NUMBER and not any(isinstance(cell, TypedCell) for cell in cells):
            found = self.notation.plain(cells)
        for k in np.flatnonzero(np.isinf(found)).tolist():
            own, value = self.notation.read(cells[k], kind.unit)
            found[k] = value if accepts(kind, cells[k], own, value) else np.inf
        return np.where(np.isin(found, self.notation.na_numbers), np.nan, found)[codes]

    def numbers(
        self, columns: Sequence[int], kinds: Mapping[int, Kind] | None = None, fix: str = _CORRECT
    ) -> np.ndarray:
        """With NaN for a missing value. Columns that have none of the `kinds` are plain numbers."""
        values, kinds = self.block, kinds or {}
        if list(columns) != self.numeric or self.odd or any(k != NUMBER for k in kinds.values()):
            is_plain = np.array(
                [
                    j in self.places and j not in self.odd and kinds.get(j, NUMBER) == NUMBER
                    for j in columns
                ],
                bool,
            )
            places = [self.places.get(j, 0) for j in columns]
            values = values[:, places] if self.numeric else np.empty((len(values), len(columns)))
            for k in np.flatnonzero(~is_plain).tolist():
                values[:, k] = self.values(columns[k], kinds.get(columns[k], NUMBER))
        if (is_bad := np.isinf(values)).any():
            row, k = divmod(int(is_bad.argmax()), len(columns))
            kind, text = kinds.get(columns[k], NUMBER), self.cell(row, columns[k])
            expected = _EXPECTED.get(kind.type, "a finite number").format(kind.unit)
            other = "." if self.notation.decimal == "," else ","
            if self.notation.read(text)[0] == TEXT and number(text, other) is not None:
                fix = f"pass --decimal {other}"
            if self.notation.read(text, kind.unit)[0].unit == "either":
                fix = "write it so, as it may have the day or the month first"
            self.refuse(row, columns[k], f"is not {expected}; {fix}")
        return values

    def whole_numbers(self, columns: Sequence[int]) -> np.ndarray:
        """`numbers`, with no missing value."""
        self.refuse_na(np.isnan(values := self.numbers(columns)), columns)
        return values

    def refuse_na(self, na: np.ndarray, columns: Sequence[int], fix: str = _CORRECT) -> None:
        if na.any():
            row, k = divmod(int(na.argmax()), len(columns))
            self.refuse(row, columns[k], f"is missing; {fix}")

    def refuse(self, row: int, j: int, cause: str) -> NoReturn:
        text, name = tidy(self.cell(row, j))[:60], repr(self.names[j]) if self.names[j] else j + 1
        shown = f"{text!r} " if text else ""
        raise ValueError(
            f"{self.file}, row {self.lines[row]}, column {name}: the cell {shown}{cause}."
        )

    def levels(self, j: int, known: Collection[str] = ()) -> Column:
        """Its cells as the names of levels; empty for a missing value.

        Text such as NA is a level if the format has nulls, or if it is among the `known` levels.
        """
        (cells, codes), notation = self.column(j), self.notation
        cells = [cell if isinstance(cell, TypedCell) else tidy(cell) for cell in cells]

        def is_missing(cell: str) -> bool:
            may_be_level = (self.has_nulls or cell in known) and not isinstance(cell, TypedCell)
            return cell.lower() in (self.own_na if may_be_level else notation.na)

        cells = ["" if is_missing(cell) else cell for cell in cells]
        if na_numbers := notation.na_numbers:
            cells = ["" if number(cell, notation.decimal) in na_numbers else cell for cell in cells]
        return Column(cells, codes)

    def factor(self, j: int) -> Factor:
        """Levels keep their spelling; but True is TRUE, and codes that all end in .0 lose that."""
        cells, codes = self.levels(j)
        if all(cell.lower() in ("true", "false", "") for cell in cells):
            usual = {cell.lower(): cell for cell in sorted(cells, reverse=True)}
            cells = [usual[cell.lower()] for cell in cells]
        if all(re.fullmatch(r"(-?\d+\.0)?", cell) for cell in cells):
            cells = [cell[:-2] for cell in cells]
        places = {level: k for k, level in enumerate(sorted(map(str, {*cells} - {""})))}
        return Factor(list(places), np.array([places.get(cell, -1) for cell in cells])[codes])


def _as_cells(values: np.ndarray) -> list[str]:
    """Empty for NaN."""
    return [TypedCell.of(spelt(v), NUMBER, v) if v == v else "" for v in values.tolist()]


def _guess(column: Column, notation: Notation) -> Kind:
    """A few cells of text are slips, and so is one word, such as "pending", beside many numbers."""
    counts, step = np.bincount(column.codes), 1 + len(column.cells) // _JUDGED
    kinds = [notation.read(cell)[0] for cell in column.cells[::step]]
    rows: collections.Counter[Kind] = collections.Counter()
    for kind, count in zip(kinds, counts[::step].tolist(), strict=True):
        rows[kind] += count
    words, others = kinds.count(TEXT), len(kinds) - kinds.count(TEXT) - kinds.count(NA)
    rows.pop(NA, 0)
    if rows.pop(TEXT, 0) > rows.total() and 2 * words >= others:
        return TEXT
    if not rows:
        return NA if step == 1 else NUMBER
    usual = rows.most_common(1)[0][0]
    if usual.type == "date":
        units = {notation.read(cell)[0] for cell in column.cells if step == 1 or cell[4:5] != "-"}
        known = [Kind("date", unit) for unit in ("day", "month", "either")]
        return next((kind for kind in known if kind in units), usual)
    amounts = [kind for kind, _ in rows.most_common() if kind.type == "amount"]
    if usual in (NUMBER, TRUTH) and len(rows) > 1:
        return amounts[0] if amounts else NUMBER
    return usual
