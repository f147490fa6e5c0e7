"""Reading a table: its header, its row labels, and which columns are text."""

import argparse
import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..messages import note
from .cells import Cells
from .chunks import Chunks, parsed
from .dialect import Dialect, Row, is_number
from .extra_rows import drop_extra_rows
from .header import MISSING, Names, are_labels, column_names, named_header, optional_header
from .sheets import as_csv
from .staging import File
from .table import Table, is_mostly_text

#: A first column that counts this many rows may be an index.
_COUNTED = 5
#: This many cells tell which columns are text.
_SAMPLE_CELLS = 2**14
#: A target with more distinct numbers than this in the sample is no column of labels.
_MOST_LABELS = 200


@contextlib.contextmanager
def _decoding(file: File) -> Iterator[None]:
    try:
        yield
    except UnicodeError as error:
        raise ValueError(f"{file} cannot be decoded ({error}); pass --encoding.") from None


def _row_labels(
    file: File, names: list[str], body: list[Row], options: Any, is_headed: bool
) -> list[int]:
    """The columns that label the rows: the first, and any unnamed ones that follow it."""
    filled = (
        j for j in range(len(names)) if names[j] or any(any(r.cells[j : j + 1]) for r in body)
    )
    first, found = next(filled), []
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
        if names[j] or not (are_labels(cells) if is_headed else is_text):
            break
        note(f"column {j + 1} of {file} has no name of its own, and is taken as row labels.")
        found.append(j)
    return found


def _sampled(body: list[Row], columns: list[int], decimal: str) -> np.ndarray:
    rows = [row.cells for row in body[: max(1, _SAMPLE_CELLS // max(len(columns), 1))]]
    cells = [row[j] if j < len(row) else "" for row in rows for j in columns]
    return parsed(cells, decimal).reshape(len(rows), -1)


def _without_text(columns: list[int], values: np.ndarray) -> list[int]:
    return [
        j
        for j, is_text in zip(columns, is_mostly_text(values).tolist(), strict=True)
        if not is_text
    ]


def _header(
    dialect: Dialect, asked: list[str], is_first: bool, is_sure: bool
) -> tuple[Row | None, int]:
    """It, if there is one, and how many lines come before the data."""
    if not (asked or is_first):
        return optional_header(dialect, is_sure)
    header = dialect.sample[0] if is_first else named_header(dialect, asked, is_sure)
    return header, header.last


def read_table(
    file: File,
    options: argparse.Namespace,
    asked: Mapping[str, str],
    *,
    target: str | None = None,
    factors: Sequence[str] = (),
    ignored: Sequence[str] = (),
    with_others: bool = True,
) -> Table:
    """`asked` has the names to find, each with what to call it. With none, a header is optional.

    Of those, `factors` are kept as they were typed, and so is a `target` that may hold labels.
    """
    if converted := as_csv(file, options.sheet):
        own = {"encoding": "utf-8", "delimiter": ",", "decimal": options.decimal or "."}
        file, options = converted.file, argparse.Namespace(**vars(options) | own)
    with _decoding(file):
        dialect = Dialect.of(file, options, asked)
        is_first = converted is not None and converted.is_headed
        header, skipped = _header(dialect, list(asked), is_first, options.skip_rows is not None)
        if not (body := [row for row in dialect.sample if row.first > skipped]):
            raise ValueError(f"{file} has a header but no rows of data.")
        lookup = Names(names := column_names(header, body))
        found = {name: lookup.find(what, name, file) for name, what in asked.items()}
        others = []
        if with_others:
            taken = {*found.values(), *_row_labels(file, names, body, options, header is not None)}
            others = [j for j in range(len(names)) if j not in taken]
        marked = {
            j for name in (converted.factors if converted else ()) for j in lookup.matches(name)
        }
        aim = [] if target is None else [found[target]]
        wanted = {*others, *found.values()}.difference(found[name] for name in ignored).union(aim)
        numeric = sorted(
            wanted.difference((found[name] for name in factors), marked.intersection(others))
        )
        decimal = options.decimal or dialect.decimal(body, numeric)
        if aim and len(np.unique(_sampled(body, aim, decimal))) <= _MOST_LABELS:
            numeric = [j for j in numeric if j not in aim]
        numeric = _without_text(numeric, _sampled(body, numeric, decimal))
        while True:  # the sample may have missed that a column is text
            chunks = Chunks(
                dialect, decimal, len(names), numeric, sorted(wanted.difference(numeric))
            )
            cells = Cells.read(chunks, names, skipped)
            if (numeric := _without_text(numeric, cells.numbers)) == cells.numeric:
                break
        drop_extra_rows(cells, options.skip_footer, header is not None)
    # Margins and trailing delimiters leave columns with no name and no cell.
    empty = (numeric[k] for k in np.flatnonzero(np.isnan(cells.numbers).all(axis=0)))
    blank = {j for j in empty if not names[j]}
    return Table(cells, found, [j for j in others if j not in blank], marked)
