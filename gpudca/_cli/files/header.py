"""Finding the header of a table, and its columns by name."""

import collections
import difflib
import itertools
import re
from collections.abc import Sequence
from typing import NoReturn, Protocol

from ..._arrays.lazy import lazy
from ..messages import listed, note
from .dialect import Row, usual_width
from .staging import File
from .values import MISSING, is_number, loose, number, tidy, trim

#: A header is judged by this many columns from each end, and by this many rows below it.
_ENDS, _BELOW = 100, 40
#: Numbers that are this many times any below them may be names, such as wavelengths.
_FAR_LARGER = 20
#: What pandas and R call a column of row labels, once they have read it back as data.
_LOST_NAME = re.compile(r"unnamed: \d+(\.\d+)?|\.\.\.1|row\.?names|level_0|__index_level_0__")


class Grid(Protocol):
    """A file's first rows that are not empty."""

    @property
    def path(self) -> File: ...

    @property
    def sample(self) -> list[Row]: ...


def too_long(path: File, row: int, width: int) -> NoReturn:
    raise ValueError(
        f"{path}, row {row}: more cells than the {width} columns; quote cells that hold the "
        "delimiter, or pass --delimiter."
    )


def possible_names(word: str) -> list[str]:
    """What COLUMN may be in COLUMN=VALUE, the longest first. Either part may hold a '='."""
    parts = word.split("=")
    return ["=".join(parts[:count]) for count in range(len(parts), 0, -1)]


class Names:
    """Looks up names. An exact match wins; otherwise spaces and letter case do not count."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names

    @lazy
    def _places(self) -> dict[str, list[int]]:
        places = collections.defaultdict(list)
        for j, name in enumerate(self.names):
            places[loose(name)].append(j)
        return places

    @lazy
    def _exact(self) -> dict[str, int]:
        """Empty if a name is repeated."""
        places = dict(zip(self.names, itertools.count()))
        return places if len(places) == len(self.names) else {}

    def matches(self, wanted: str) -> list[int]:
        if wanted in self._exact:
            return [self._exact[wanted]]
        found = self._places.get(loose(wanted), [])
        return [j for j in found if tidy(self.names[j]) == tidy(wanted)] or found

    def columns(self, wanted: str) -> list[int]:
        """Also by its place, if it has no name; and with or without a comment's '#'."""
        if found := self.matches(wanted):
            return found
        if place := re.fullmatch(r"column ([1-9]\d*)", wanted):
            return [j for j in range(len(self.names))[int(place[1]) - 1 :][:1] if not self.names[j]]
        bare = wanted.lstrip("# ")
        return [j for other in {bare, f"#{bare}", f"# {bare}"} - {""} for j in self.matches(other)]

    def split(self, word: str) -> tuple[str, str | None]:
        """The parts of COLUMN=VALUE. There is no value if the whole word is a column's name."""
        names = possible_names(word)
        name = next((name for name in names if self.columns(name)), names[-1])
        return name, None if name == word else word[len(name) + 1 :]

    def find(self, what: str, wanted: str, path: File) -> int:
        if len(found := self.columns(wanted)) == 1:
            return found[0]
        if found:
            places = " and ".join(str(j + 1) for j in found)
            raise ValueError(
                f"{what} {wanted!r} is ambiguous: it names columns {places} of {path}."
            )
        close = difflib.get_close_matches(wanted, self.names[: _ENDS**2], n=1)
        hint = f"Did you mean {close[0]!r}? " if close else ""
        raise ValueError(
            f"{what} {wanted!r} is not a column of {path}. {hint}Its header has "
            f"{listed(list(self.names))}."
        )


def _uncommented(row: Row) -> Row:
    """NumPy writes its header behind a '#'."""
    first, *rest = row.cells
    if first[:1] != "#" or first.startswith("# of ") or trim(first[1:]) in filter(None, rest):
        return row
    return row._replace(cells=([trim(first[1:])] if first != "#" else []) + rest)


class _Body:
    """What the rows of data look like, judged by the later rows of the sample."""

    def __init__(self, rows: list[Row]) -> None:
        self.width = width = usual_width(rows)
        self.rows = rows[max(1, len(rows) // 2) :][:_BELOW] or rows
        ends = sorted({*range(min(width, _ENDS)), *range(max(0, width - _ENDS), width)})
        columns = {j: [c for row in self.rows for c in row.cells[j : j + 1] if c] for j in ends}
        self.used = [j for j, cells in columns.items() if 4 * len(cells) > len(self.rows)]
        self.numeric = [
            j for j in self.used if 2 * sum(map(is_number, columns[j])) > len(columns[j])
        ]

    def is_complete(self, row: Row) -> bool:
        """Row labels may have no name, and R then leaves out their cell too."""
        filled = sum(bool(cell) for j in self.used for cell in row.cells[j : j + 1])
        return filled >= max(len(self.used) - 1, min(2, len(self.used)))

    def names_in(self, row: Row) -> list[str]:
        """Its cells that are text, above a column of numbers."""
        cells = (cell for j in self.numeric for cell in row.cells[j : j + 1])
        return [cell for cell in cells if not is_number(cell) and cell.lower() not in MISSING]


def named_header(grid: Grid, known: Sequence[str], sure: bool) -> Row:
    """The row that has one of the `known` names, which tells it from any title above."""
    rows = grid.sample
    body = _Body(grid.sample)
    wanted = {loose(name).lstrip("# ") for name in known}
    if len(rows) == 1:
        raise ValueError(f"{grid.path} has one row only; it needs a header and rows of data.")
    rows = [_uncommented(r) if len(_uncommented(r).cells) >= body.width else r for r in rows]

    def names(row: Row) -> set[str]:
        return wanted.intersection(
            re.sub("\0#[# ]*", "\0", loose("\0".join(["", *row.cells]))).split("\0")[1:]
        )

    def may_head(row: Row) -> bool:
        is_wide = len(row.cells) >= body.width - 1 and sum(map(bool, row.cells)) > 1
        return body.is_complete(row) or (is_wide and bool(names(row)))

    first = next((k for k, row in enumerate(rows) if may_head(row)), 0)
    above = [rows[first], *itertools.takewhile(body.names_in, rows[first + 1 :])]
    later = [r for r in rows[first + 1 : _BELOW] if 2 * len(body.names_in(r)) > len(body.numeric)]
    named = [row for row in (*above[::-1], *later) if may_head(row) and names(row)]
    header = max(named, key=lambda row: len(names(row)), default=None)
    header = header or max(above, key=lambda row: len(body.names_in(row)))
    recurs = any(names(header) & names(row) for row in rows[first + 1 : first + _BELOW])
    is_data = recurs or all(map(is_number, names(header)))
    if is_data and body.numeric and not (sure or body.names_in(header) or _is_counted(header)):
        raise ValueError(
            f"Row {header.first} of {grid.path} ({listed(header.cells, 4)}) looks like data. "
            f"Add a header, or pass --skip-rows {header.first - 1} if it is one."
        )
    return header


def _is_counted(row: Row) -> bool:
    """pandas numbers the columns that have no name."""
    cells = [cell for cell in row.cells if cell]
    return cells == [str(j) for j in range(len(cells))]


def _values(row: Row) -> list[float]:
    """The numbers at its start."""
    return [value for cell in row.cells[:_ENDS] if (value := number(cell, ".")) is not None]


def _steps(row: Row) -> list[float]:
    return [round(b - a, 9) for a, b in itertools.pairwise(_values(row))]


def _is_ordered(row: Row) -> bool:
    steps = _steps(row)
    return min(steps, default=1) > 0 or max(steps, default=1) < 0


def _stands_out(row: Row, below: list[Row]) -> bool:
    """Whether its numbers are in order, and unlike those below: even, whole or far larger."""
    steps, own = _steps(row), _values(row)
    others = [value for other in below for value in _values(other)]
    if len(steps) < 3 or not _is_ordered(row) or all(v.is_integer() for v in others):
        return False
    is_even = len(set(steps)) == 1 and all(len(set(_steps(other))) > 1 for other in below)
    is_larger = min(map(abs, own)) > _FAR_LARGER * max(map(abs, others))
    return is_even or is_larger or (len(steps) > 3 and all(v.is_integer() for v in own))


def _has_numbers_as_names(grid: Grid, body: _Body, start: int, sure: bool) -> bool:
    """Such as wavelengths. It stops if the row may as well be data."""
    row, below = grid.sample[start], grid.sample[start + 1 : start + 6]
    numbers, words = len(_values(row)), body.names_in(row)
    if not below or (not words and sure):
        return False
    if words:
        is_named = all(w[0].isalpha() and w.lower() not in ("inf", "infinity") for w in words)
        is_usual = {word.lower() for word in words} <= {"b", "y"}
        return is_named and (is_usual or len(words) > numbers or (_is_ordered(row) and numbers > 4))
    labels = [other.cells[0] for other in below]
    if not row.cells[0] and all(labels) and are_labels(labels) and _is_ordered(row):
        return True
    is_whole = all(cell.lstrip("-").isdigit() for other in below for cell in other.cells[:_ENDS])
    if _stands_out(row, below) or (_is_counted(row) and start == 0 and not is_whole):
        raise ValueError(
            f"Row {row.first} of {grid.path} ({', '.join(row.cells[:4])}) may be a header or "
            f"data; pass --skip-rows {row.first} for a header, or --skip-rows {row.first - 1} "
            "for data."
        )
    if _is_counted(row) and start == 0 and len(row.cells) > 1:
        note(
            f"row {row.first} of {grid.path} counts the columns like a header, and is taken as "
            f"data; pass --skip-rows {row.first} to leave it out."
        )
    return False


def optional_header(grid: Grid, sure: bool) -> tuple[Row | None, int]:
    """The header of a matrix, if any, and how many lines come before its numbers."""
    rows, body = grid.sample, _Body(grid.sample)

    def is_data(row: Row) -> bool:
        if re.match(r"#(?![A-Z/0]+[!?]$|N/A$)", row.cells[0]):  # a comment, not a spreadsheet error
            return False
        lone_na = body.width == 1 and row.cells[0].lower() in MISSING | {"inf", "-inf"}
        return lone_na or (
            2 * len(row.cells) > body.width and any(map(is_number, row.cells[:_ENDS]))
        )

    if (start := next((k for k, row in enumerate(rows) if is_data(row)), None)) is None:
        raise ValueError(f"{grid.path} has no row of numbers.")
    start += _has_numbers_as_names(grid, body, start, sure)
    if start:
        note(f"the numbers of {grid.path} are read from row {rows[start].first} on.")
    header = _uncommented(rows[start - 1]) if start else None
    is_named = header is not None and sum(map(bool, header.cells)) >= body.width - 1
    return header if is_named else None, rows[start].first - 1


def column_names(header: Row | None, body: list[Row]) -> list[str]:
    """One per column; empty where the file gives none."""
    width = usual_width(body)
    if header is None:
        return [""] * width
    names, joined = header.cells, "\0".join(header.cells).lower()
    if not joined.isascii() or re.search(r"\s\s|[^\S ]", joined) or _LOST_NAME.search(joined):
        names = ["" if _LOST_NAME.fullmatch(cell.lower()) else tidy(cell) for cell in names]
    if len(names) == width - 1 and any(len(row.cells) == width and row.cells[-1] for row in body):
        first = [row.cells[0] for row in body]
        if len(set(first)) == len(first) and are_labels(first):
            return ["", *names]  # R leaves the row names out of the header
    trailing = len(names) < width and not any(any(row.cells[len(names) :]) for row in body)
    return [*map(str, names)] + [""] * (width - len(names)) * trailing


def are_labels(cells: list[str]) -> bool:
    """Fractions or negative numbers are data that lost their name; but R repeats row 2 as 2.1."""
    numbers = [
        cell for cell in cells if number(cell, ".") is not None or number(cell, ",") is not None
    ]
    repeats = [cell for cell in numbers if not cell.isdigit()]
    are_repeats = all(re.fullmatch(r"[1-9]\d*\.[1-9]\d?", cell) for cell in repeats)
    is_like_r = are_repeats and len(set(cells)) == len(cells) >= 1.5 * len(repeats)
    return not repeats or is_like_r
