"""Finding the header of a table, and its columns by name."""

import difflib
import pathlib
import re
import unicodedata
from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from .common import note
from .dialect import Dialect, Row, is_number, trim, usual_width

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "?", "."}


def too_long(path: pathlib.Path, row: int, width: int) -> NoReturn:
    raise ValueError(
        f"{path}, row {row}: more cells than the {width} columns; quote cells that hold the "
        "delimiter, or pass --delimiter."
    )


def tidy(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).split())


def loose(name: str) -> str:
    return tidy(unicodedata.normalize("NFKC", name)).casefold()


def _matches(wanted: str, names: Sequence[str]) -> list[int]:
    """An exact match wins; otherwise spaces and letter case do not count."""
    exact = [j for j, name in enumerate(names) if tidy(name) == tidy(wanted)]
    return exact or [j for j, name in enumerate(names) if loose(name) == loose(wanted)]


def find_column(flag: str, wanted: str, names: list[str], path: pathlib.Path) -> int:
    found = _matches(wanted, names)
    if len(found) == 1:
        return found[0]
    if found:
        places = " and ".join(str(j + 1) for j in found)
        raise ValueError(f"{flag} {wanted!r} is ambiguous: it names columns {places} of {path}.")
    close = difflib.get_close_matches(wanted, names, n=1)
    shown = ", ".join(map(repr, names[:12])) + (", ..." if len(names) > 12 else "")
    hint = f"did you mean {close[0]!r}?" if close else f"its header has {shown}."
    raise ValueError(f"{flag} {wanted!r} is not a column of {path}; {hint}")


def _uncommented(row: Row) -> Row:
    """NumPy writes its header behind a '#'."""
    first, *rest = row.cells
    return (
        row._replace(cells=([trim(first[1:])] if first != "#" else []) + rest)
        if first[:1] == "#"
        else row
    )


def named_header(dialect: Dialect, target: str) -> Row:
    """The row that names the target, which tells it from any title above."""
    rows, width = dialect.sample, usual_width(dialect.sample)
    full = [row for row in rows if sum(map(bool, row.cells)) > 1 and len(row.cells) >= width - 1]
    full = [_uncommented(r) if len(_uncommented(r).cells) >= width else r for r in full]
    named = [row for row in full if _matches(target, row.cells)]
    if len(rows) == 1:
        raise ValueError(f"{dialect.path} has one row only; it needs a header and rows of data.")
    if not full:
        raise ValueError(f"{dialect.path} has no row of two or more cells; pass --delimiter.")
    # Of a title and a header that both hold the name, the header is the one that data follow.
    data = next((row.first for row in full[1:] if any(map(is_number, row.cells))), np.inf)
    above = [row for row in named if row.first < data]
    return (
        above[-1] if above else next(iter(named), None) or [r for r in full if r.first < data][-1]
    )


def optional_header(dialect: Dialect, sure: bool) -> tuple[Row | None, int]:
    """The header of a matrix, if any, and how many lines come before its numbers."""
    rows, width = dialect.sample, usual_width(dialect.sample)

    def is_data(row: Row) -> bool:
        if re.match(r"#(?![A-Z/0]+[!?]$|N/A$)", row.cells[0]):  # a comment, not a spreadsheet error
            return False
        lone_gap = width == 1 and row.cells[0].lower() in MISSING | {"inf", "-inf"}
        return lone_gap or (2 * len(row.cells) > width and any(map(is_number, row.cells)))

    start = next((k for k, row in enumerate(rows) if is_data(row)), None)
    if start is None:
        raise ValueError(f"{dialect.path} has no row of numbers.")
    cells = [cell for cell in rows[start].cells if cell]
    counted = cells == [str(j) for j in range(len(cells))] and start == 0 and not sure
    below = [cell for row in rows[1:6] for cell in row.cells]
    if counted and not all(cell.lstrip("-").isdigit() for cell in below):
        raise ValueError(
            f"Row {rows[0].first} of {dialect.path} ({', '.join(cells[:4])}) may be a header or "
            "data; pass --skip-rows 1 for a header, or --skip-rows 0 for data."
        )
    if start:
        note(f"the numbers of {dialect.path} are read from row {rows[start].first} on.")
    header = _uncommented(rows[start - 1]) if start else None
    named = (
        header is not None
        and len(header.cells) >= width - 1
        and sum(map(bool, header.cells)) >= width - 1
    )
    return header if named else None, rows[start].first - 1


def column_names(header: Row | None, body: list[Row]) -> list[str]:
    """One per column; empty where the file gives none."""
    width = usual_width(body)
    if header is None:
        return [""] * width
    names = [tidy(cell) for cell in header.cells]
    if len(names) == width - 1 and all(row.cells[-1] for row in body):
        first = [row.cells[0] for row in body]
        counting = first == [str(i + 1) for i in range(len(first))]
        if counting or not any(map(is_number, first)):
            return ["", *names]  # R leaves the row names out of the header
    trailing = len(names) < width and not any(any(row.cells[len(names) :]) for row in body)
    return names + [""] * (width - len(names)) * trailing


def unnamed_columns(
    path: pathlib.Path, names: list[str], body: list[Row], headed: bool
) -> tuple[list[int], list[int]]:
    """Those that are empty, as margins and trailing delimiters leave; and the row labels."""
    for row in body:
        if any(row.cells[len(names) :]):
            too_long(path, row.first, len(names))
    unnamed = [j for j, name in enumerate(names) if not name]
    blank = [j for j in unnamed if not any(any(row.cells[j : j + 1]) for row in body)]
    first = min(set(range(len(names))).difference(blank))
    if not headed or first not in unnamed:
        return blank, []
    cells = [row.cells[first] for row in body if first < len(row.cells)]
    if len(set(cells)) < len(cells) or any(is_number(c) and not c.isdigit() for c in cells):
        return blank, []  # repeats or fractions: data that lost their name
    note(f"column {first + 1} of {path} has no name, and is taken as row labels.")
    return blank, [first]


def require_distinct(names: list[str], path: pathlib.Path, named: bool) -> None:
    if not names:
        raise ValueError(f"{path} has no column left to use as a feature.")
    seen: set[str] = set()
    for name in filter(None, names if named else ()):
        if name in seen:
            raise ValueError(f"{path} has two columns named {name!r}; rename one.")
        seen.add(name)
