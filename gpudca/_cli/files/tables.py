"""Reading a table: its header, its row labels, and which columns are plain numbers."""

import argparse
import dataclasses
import itertools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..messages import listed, note
from . import parquet, sheets
from .chunks import Chunks
from .decimals import Habit, decimal_mark
from .dialect import Dialect, Row
from .extra_rows import drop_extra_rows
from .header import Names, are_labels, column_names, named_header, optional_header, possible_names
from .staging import File
from .table import DataTable
from .values import MISSING, Notation, is_number, trim

#: A first column that counts this many rows may be an index.
_COUNTED = 5
#: This many cells tell which columns are plain numbers, and by which decimal mark.
_SAMPLE_CELLS = 2**13
#: A target with more distinct numbers than this in the sample is no column of labels.
_MOST_LABELS = 200
#: So many of the first columns are read in any case, as they may say that a row is a total.
_MARGIN = 2
ZERO_LED = re.compile(r"0\d+")


@dataclasses.dataclass(frozen=True)
class Request:
    """What a command wants of a table. With no name at all, a header is optional."""

    #: The names that must be found, each with what to call it; and those that may be.
    asked: Mapping[str, str] = dataclasses.field(default_factory=dict)
    optional: Sequence[str] = ()
    #: Of those: the ones that hold codes, and not numbers; others to keep as they were typed; the
    #: ones to leave unread; and one that may hold labels.
    codes: Sequence[str] = ()
    as_typed: Sequence[str] = ()
    ignored: Sequence[str] = ()
    target: str | None = None
    #: Those that may be written as COLUMN=VALUE.
    with_values: Sequence[str] = ()
    with_others: bool = True
    #: For a model: its own codes for a missing value, how its table was written, and which text is
    #: data.
    na: Sequence[str] = ()
    habit: Habit | None = None
    is_data: Callable[[str, str], bool] | None = None


def _grid(file: File, options: Any, names: list[str]) -> Dialect | sheets.Sheet | parquet.Parquet:
    if (skipped := options.skip_rows or 0) < 0:
        raise ValueError(f"--skip-rows must be at least 0, got {skipped}.")
    if sheets.is_workbook(file):
        return sheets.Sheet(file, options.sheet, skipped, names)
    if file.start().startswith(sheets.ZIP):
        raise ValueError(f"{file} is an archive, or a workbook that is damaged or not Excel's.")
    if options.sheet is not None:
        raise ValueError(f"--sheet is for a workbook, and {file} is none.")
    is_parquet = file.start().startswith(parquet.MAGIC)
    return parquet.Parquet(file) if is_parquet else Dialect.of(file, options, names)


def _row_labels(
    file: File, names: list[str], body: list[Row], options: Any, is_headed: bool
) -> list[int]:
    """The columns that label the rows: the first, and any unnamed ones that follow it."""
    filled = (
        j for j, name in enumerate(names) if name or any(any(r.cells[j : j + 1]) for r in body)
    )
    first, found = next(filled, 0), []
    if options.row_labels is not None:
        return [first] * options.row_labels
    for j in range(first, len(names) - 1 if is_headed else min(first + 1, len(names) - 1)):
        cells = [cell for row in body for cell in row.cells[j : j + 1]]
        is_counted = any(cells == [str(i + k) for i in range(len(cells))] for k in (0, 1))
        is_text = not any(is_number(cell) or cell.lower() in MISSING for cell in cells)
        if not is_headed and is_counted and len(cells) >= _COUNTED:
            doubt = f"the first column of {file} counts the rows"
            if options.skip_rows:
                raise ValueError(f"{doubt.capitalize()}; pass --row-labels or --no-row-labels.")
            note(f"{doubt}, and is taken as data; pass --row-labels to leave it out.")
        if names[j] or not (is_headed or is_text):
            break
        start = f"column {j + 1} of {file} has no name of its own, and is taken as"
        if not are_labels(cells):
            note(f"{start} data; pass --row-labels to leave it out.")
            break
        note(f"{start} row labels; pass --no-row-labels if it is data.")
        found.append(j)
    return found


def _sampled(body: list[Row], columns: list[int]) -> tuple[list[Row], list[str]]:
    rows = body[: max(1, _SAMPLE_CELLS // max(len(columns), 1))]
    return rows, [row.cells[j] if j < len(row.cells) else "" for row in rows for j in columns]


def _written(table: DataTable, columns: list[int]) -> Iterator[tuple[str, int, str]]:
    """Some of the cells of these columns that are not plain numbers."""
    for j in (j for j in columns if j in table.columns):
        cells, codes = table.columns[j]
        rows = range(min(len(codes), max(1, _SAMPLE_CELLS // len(table.columns))))
        yield from ((cells[codes[i]], table.lines[i], table.name(j)) for i in rows)


def _mostly_numbers(columns: list[int], values: np.ndarray) -> list[int]:
    """A few cells of text are slips in a column of numbers."""
    is_kept = np.isinf(values).sum(axis=0) <= np.isfinite(values).sum(axis=0)
    return list(itertools.compress(columns, is_kept.tolist()))


def _from_text(
    dialect: Dialect,
    skipped: int,
    body: list[Row],
    names: list[str],
    numeric: list[int],
    wanted: set[int],
    notation: Notation,
) -> DataTable:
    rows, cells = _sampled(body, numeric)
    codes = {
        numeric[k % len(numeric)]
        for k, c in enumerate(cells)
        if c[:1] == "0" and ZERO_LED.fullmatch(c)
    }
    numeric = _mostly_numbers(numeric, notation.plain(cells).reshape(len(rows), -1))
    numeric = [j for j in numeric if j not in codes]
    while True:  # the sample may have missed that a column is text
        textual = sorted(wanted.difference(numeric))
        table = Chunks(dialect, notation, names, numeric, textual).table(skipped)
        if not table.odd or (numeric := _mostly_numbers(numeric, table.block)) == table.numeric:
            return table


def _without_margins(table: DataTable, columns: list[int]) -> list[int]:
    """Remarks, margins and trailing delimiters leave columns with no name and few cells or none."""
    if not (unnamed := [j for j in columns if not table.names[j]]):
        return columns
    counts = dict(
        zip(table.numeric, (table.block == table.block).sum(axis=0).tolist(), strict=True)
    )
    for j in set(unnamed).difference(counts):
        counts[j] = np.count_nonzero(table.factor(j).codes >= 0)
    few = len(table.lines) / 2 if any(table.names) else 1
    if remarks := [table.name(j) for j in unnamed if 0 < counts[j] < few]:
        note(f"left out of {table.file} as remarks, with no name and few cells: {listed(remarks)}.")
    return [j for j in columns if table.names[j] or counts[j] >= few]


def read_table(file: File, options: argparse.Namespace, request: Request) -> DataTable:
    try:
        return _read(file, options, request)
    except UnicodeError as error:
        raise ValueError(f"{file} cannot be decoded ({error}); pass --encoding.") from None


def _read(file: File, options: Any, request: Request) -> DataTable:
    known, is_sure = [*request.asked, *request.optional], options.skip_rows is not None
    known += [name for word in request.with_values for name in possible_names(word)]
    grid, header = _grid(file, options, known), None
    if isinstance(grid, parquet.Parquet) or known:
        is_first = isinstance(grid, parquet.Parquet)
        header = grid.sample[0] if is_first else named_header(grid, known, is_sure)
    header, skipped = (header, header.last) if header else optional_header(grid, is_sure)
    if not (body := [row for row in grid.sample if row.first > skipped]):
        raise ValueError(f"{grid.path} has a header but no rows of data.")
    lookup = Names(names := column_names(header, body))
    bare = {word: lookup.split(word)[0] for word in request.with_values}
    found = {
        word: lookup.find(what, bare.get(word, word), grid.path)
        for word, what in request.asked.items()
    }
    needed = set(found.values())
    found |= {name: own[0] for name in request.optional if len(own := lookup.columns(name)) == 1}
    others = []
    if request.with_others:
        taken = {*needed, *_row_labels(grid.path, names, body, options, header is not None)}
        others = [j for j in range(len(names)) if j not in taken]
    ignored = {found[name] for name in request.ignored if name != request.target}
    wanted = {*others, *found.values()}.difference(ignored).union(range(len(names))[:_MARGIN])
    codes = {found[name] for name in request.codes if name in found}
    typed = codes.union(found[name] for name in request.as_typed if name in found)
    if request.target is not None:
        aim = found[request.target]
        typed |= {aim} if len(set(_sampled(body, [aim])[1])) <= _MOST_LABELS else set()
    numeric = sorted(wanted - typed)
    telling = sorted({*others, *needed} - ignored - codes)[:_SAMPLE_CELLS]

    own_na = frozenset(trim(code).lower() for code in (*request.na, *getattr(options, "na", ())))
    na = MISSING | own_na
    if isinstance(grid, Dialect):
        rows, cells = _sampled(body, telling)
        places = itertools.product(
            (row.first for row in rows), [names[j] or str(j + 1) for j in telling]
        )
        written: Any = ((cell, *place) for cell, place in zip(cells, places, strict=True))
    else:
        table = grid.table(skipped, names, numeric, sorted(typed))
        written = _written(table, telling)
    decimal = options.decimal or decimal_mark(grid.path, written, grid.delimiter, request.habit)
    if isinstance(grid, Dialect):
        table = _from_text(grid, skipped, body, names, numeric, wanted, Notation(decimal, na))
    table.notation, table.delimiter, table.asked = Notation(decimal, na), grid.delimiter, found
    table.own_na = own_na
    if table.notation.na_numbers:
        table.block[np.isin(table.block, table.notation.na_numbers)] = np.nan
    titles, is_data = {j: name for name, j in found.items()}, request.is_data
    is_known = None if is_data is None else lambda j, cell: is_data(titles.get(j, names[j]), cell)
    drop_extra_rows(table, options.skip_footer, header is not None, is_known)
    table.others = _without_margins(table, others)
    return table
