"""A workbook's sheet as a rectangle of cells, each of the type that it is stored in."""

import datetime
import functools
import io
import re
import warnings
import zipfile
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._arrays import HOST, memory
from ..messages import listed, need, note
from .dialect import Row
from .staging import File, reading
from .table import Column, DataTable
from .values import (
    DATE,
    DAY,
    DURATION,
    EPOCH,
    NUMBER,
    TRUTH,
    Notation,
    TypedCell,
    loose,
    spelt,
    trim,
)

ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
#: The header is looked for in so many rows; and the bytes that a cell takes while it is read.
_SAMPLE_ROWS, _CELL_BYTES = 200, 64


def is_workbook(file: File) -> bool:
    if not (file.start().startswith(ZIP) and zipfile.is_zipfile(file.path)):
        return file.start().startswith(_OLD_EXCEL)
    with reading(file), zipfile.ZipFile(file.path) as archive:
        return "xl/workbook.xml" in archive.namelist()


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return trim(value)
    if isinstance(value, bool):
        return TypedCell.of("TRUE" if value else "FALSE", TRUTH, float(value))
    if isinstance(value, int | float):
        return TypedCell.of(spelt(value), NUMBER, float(value))
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(EPOCH, value) - EPOCH
    if isinstance(value, datetime.timedelta):
        return TypedCell.of(str(value), DURATION, value / DAY)
    days = (datetime.datetime.fromisoformat(str(value)) - EPOCH) / DAY
    return TypedCell.of(str(value).removesuffix(" 00:00:00"), DATE, days)


class Sheet:
    delimiter = ""

    def __init__(self, file: File, wanted: str | None, skipped: int, columns: list[str]) -> None:
        """Unless one is `wanted`, it is the only one with data, or with any of these `columns`."""
        with reading(file):
            sheets = _old_sheets(file) if file.start().startswith(_OLD_EXCEL) else _sheets(file)
            rows = {name: read() for name, read in sheets.items() if wanted is None}
        filled = [name for name, own in rows.items() if any(v != "" for row in own for v in row)]
        named = [name for name in filled if _has_any(rows[name][:_SAMPLE_ROWS], columns)]
        name = _chosen(file, list(sheets), named or filled, wanted)
        with reading(file):
            self._rows = rows.get(name) or sheets[name]()
        self.path = File(f"{file}, sheet {name!r}", file.path, file.scratch)
        shown = ((k, row) for k, row in enumerate(self._rows, 1) if k > skipped and _is_filled(row))
        self.sample = [
            Row(k, k, [*map(_cell, row)])
            for (k, row), _ in zip(shown, range(_SAMPLE_ROWS), strict=False)
        ]
        if not self.sample:
            raise ValueError(f"{self.path} has no rows.")

    def table(
        self, skipped: int, names: list[str], numeric: list[int], textual: list[int]
    ) -> DataTable:
        is_filled = np.array([*map(_is_filled, self._rows)])
        lines = np.flatnonzero(is_filled[skipped:]) + skipped + 1
        rows, plain, columns = [self._rows[line - 1] for line in lines], {}, {}
        for j, may_be_plain in (
            dict.fromkeys(numeric, True) | dict.fromkeys(textual, False)
        ).items():
            values = [row[j] for row in rows]
            if may_be_plain and all(type(v) in (int, float) or v == "" for v in values):
                plain[j] = [np.nan if v == "" else v for v in values]
            else:
                known: dict[Any, int] = {}
                codes = [known.setdefault((v, isinstance(v, bool)), len(known)) for v in values]
                columns[j] = Column([_cell(v) for v, _ in known], np.array(codes))
        block = np.array([*plain.values()], float).reshape(len(plain), len(rows)).T
        table = DataTable(self.path, names, Notation(), lines, list(plain), block, columns)
        table.passed_over = (np.flatnonzero(~is_filled[skipped : lines[-1]]) + skipped + 1).tolist()
        return table


def _has_any(rows: list[Any], names: list[str]) -> bool:
    return bool({loose(str(value)) for row in rows for value in row} & {*map(loose, names)})


def _is_filled(row: list[Any]) -> bool:
    return any(not isinstance(value, str) or trim(value) for value in row)


def _old_sheets(file: File) -> dict[str, Callable[[], list[Any]]]:
    xlrd = need("xlrd", "Reading .xls files")
    book = xlrd.open_workbook(
        file_contents=file.path.read_bytes(), on_demand=True, logfile=io.StringIO()
    )

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            found = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return found.time() if cell.value < 1 else found
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def rows(name: str) -> list[Any]:
        return [[value(cell) for cell in row] for row in book.sheet_by_name(name).get_rows()]

    return {name: functools.partial(rows, name) for name in book.sheet_names()}


def _require_room(file: File) -> None:
    """Calamine fills in the whole rectangle, and ends the process if that does not fit."""
    with zipfile.ZipFile(file.path) as archive:
        size = sum(part.file_size for part in archive.infolist())
        memory.require(HOST, size, f"unpacking {file}")
        for part in filter(re.compile(r".*sheet.*\.xml").fullmatch, archive.namelist()):
            text = archive.read(part)
            height = max(map(int, {*re.findall(rb""" r=["'][A-Za-z]*(\d+)""", text)}), default=0)
            letters = {*re.findall(rb""" r=["']([A-Za-z]{2,})""", text), b"Z"}
            width = max(sum(c % 32 * 26**k for k, c in enumerate(own[::-1])) for own in letters)
            memory.require(HOST, _CELL_BYTES * height * width, f"the rectangle of cells in {file}")


def _sheets(file: File) -> dict[str, Callable[[], list[Any]]]:
    calamine = need("python_calamine", "Reading workbooks")
    _require_room(file)
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(file.path.read_bytes()))

    def rows(name: str) -> list[Any]:
        # Calamine warns that it will stop loading merged ranges, which are not used. Its older
        # releases lack the keyword that says so.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            sheet = book.get_sheet_by_name(name)
        return list(sheet.to_python(skip_empty_area=False))

    sheets = (s for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet)
    return {sheet.name: functools.partial(rows, sheet.name) for sheet in sheets}


def _chosen(file: File, names: list[str], filled: list[str], wanted: str | None) -> str:
    if wanted is None and len(filled) == 1:
        if len(names) > 1:
            note(f"sheet {filled[0]!r} of {file} is read, as no other has the table.")
        return filled[0]
    if wanted is None:
        problem = f"has several sheets: {listed(filled)}; pass --sheet" if filled else "is empty"
        raise ValueError(f"{file} {problem}.")
    found = [name for name in names if name.casefold() == wanted.strip().casefold()]
    if not found and wanted.isdecimal() and 0 < int(wanted) <= len(names):
        return names[int(wanted) - 1]
    if not found:
        raise ValueError(f"--sheet {wanted!r} is not in {file}, which has {listed(names)}.")
    return found[0]
