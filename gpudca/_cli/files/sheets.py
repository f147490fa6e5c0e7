"""Workbooks and Parquet files as CSV, so that one reader finds headers, gaps and factors in all."""

import csv
import warnings
import zipfile
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from ..._arrays import memory
from ..._arrays.place import HOST
from ..messages import listed, need, note
from .staging import File, reading

_ZIP, _OLD_EXCEL, _PARQUET = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"


class Converted(NamedTuple):
    file: File
    #: Whether the first row is known to be the header.
    is_headed: bool = False
    #: The columns that the file itself marks as factors.
    factors: tuple[str, ...] = ()


def is_workbook(file: File) -> bool:
    if not (file.start().startswith(_ZIP) and zipfile.is_zipfile(file.path)):
        return file.start().startswith(_OLD_EXCEL)
    with reading(file), zipfile.ZipFile(file.path) as archive:
        return "xl/workbook.xml" in archive.namelist()


def as_csv(file: File, sheet: str | None) -> Converted | None:
    """None for any other kind of file."""
    if is_workbook(file):
        return _workbook(file, sheet)
    if file.start().startswith(_ZIP):
        raise ValueError(f"{file} is an archive, or a workbook that is damaged or not Excel's.")
    if sheet is not None:
        raise ValueError(f"--sheet is for a workbook, and {file} is none.")
    return _parquet(file) if file.start().startswith(_PARQUET) else None


def _sheets(file: File, stream: Any) -> dict[str, Callable[[], Iterable[Any]]]:
    """For each name, its rows."""
    if file.start().startswith(_OLD_EXCEL):
        xlrd = need("xlrd", "Reading .xls files")
        book = xlrd.open_workbook(file_contents=stream.read(), on_demand=True)

        def value(cell: Any) -> Any:
            if cell.ctype == xlrd.XL_CELL_DATE:
                return xlrd.xldate_as_datetime(cell.value, book.datemode)
            if cell.ctype == xlrd.XL_CELL_ERROR:
                return xlrd.error_text_from_code[cell.value]
            return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

        def old_rows(name: str) -> Iterable[Any]:
            return ([value(cell) for cell in row] for row in book.sheet_by_name(name).get_rows())

        return {name: lambda name=name: old_rows(name) for name in book.sheet_names()}  # type: ignore[misc]
    with zipfile.ZipFile(file.path) as archive:
        memory.require(
            HOST, sum(part.file_size for part in archive.infolist()), f"unpacking {file}"
        )
    workbook = need("openpyxl", "Reading workbooks").load_workbook(
        stream, read_only=True, data_only=True
    )

    def rows(sheet: Any) -> Iterable[Any]:
        sheet.reset_dimensions()  # some programs declare a size that leaves rows out
        return sheet.iter_rows(values_only=True)

    return {sheet.title: lambda sheet=sheet: rows(sheet) for sheet in workbook.worksheets}  # type: ignore[misc]


def _text(value: Any) -> str:
    if isinstance(value, bool):
        return "TRUE" if value else "FALSE"
    return "" if value is None else str(value).removesuffix(".0" * isinstance(value, float))


def _workbook(file: File, wanted: str | None) -> Converted:
    with file.path.open("rb") as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions, which do not matter here
        with reading(file):
            sheets = _sheets(file, stream)
            filled = [n for n, rows in sheets.items() if any(any(map(_text, r)) for r in rows())]
        name = _chosen_sheet(file, list(sheets), filled, wanted)
        out = File(f"{file}, sheet {name!r}", file.scratch / "sheet.csv", file.scratch)
        with reading(file), out.path.open("w", encoding="utf-8", newline="") as text:
            writer, width, empty = csv.writer(text), 0, 0
            for row in sheets[name]():
                if not any(cells := list(map(_text, row))):
                    empty += 1  # kept only if a row with data follows
                    continue
                width = max(width, len(cells))  # a row ends at its last cell that is not empty
                writer.writerows([*[[""] * width] * empty, cells + [""] * (width - len(cells))])
                empty = 0
    return Converted(out)


def _chosen_sheet(file: File, names: list[str], filled: list[str], wanted: str | None) -> str:
    if wanted is None and len(filled) == 1:
        if len(names) > 1:
            note(f"sheet {filled[0]!r} of {file} is read; the others are empty.")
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


def _parquet(file: File) -> Converted:
    arrow, parquet, text = (
        need(f"pyarrow{p}", "Reading Parquet") for p in ("", ".parquet", ".csv")
    )
    with reading(file), parquet.ParquetFile(file.path) as table:
        schema, facts = table.schema_arrow, table.metadata
        stored = sum(facts.row_group(k).total_byte_size for k in range(facts.num_row_groups))
        memory.require(HOST, max(stored, 8 * facts.num_rows * facts.num_columns), f"reading {file}")
        fields = [field for field in schema if not field.name.startswith("__index_level_")]
        if unusable := [
            f for f in fields if arrow.types.is_nested(f.type) or "binary" in str(f.type)
        ]:
            note(f"left out of {file} as lists or bytes: {listed([f.name for f in unusable])}.")
            fields = [field for field in fields if field not in unusable]
        factors = {field.name for field in fields if arrow.types.is_dictionary(field.type)}
        columns = (schema.pandas_metadata or {}).get("columns", [])
        factors |= {str(c["name"]) for c in columns if c["pandas_type"] == "categorical"}
        # In its own shortest digits, a float32 would be read back as another float64.
        kinds = [
            arrow.float64() if arrow.types.is_floating(f.type) else arrow.string() for f in fields
        ]
        plain = arrow.schema(zip((field.name for field in fields), kinds, strict=True))
        out = file.beside("table.csv")
        with text.CSVWriter(out.path, plain) as writer:
            for batch in table.iter_batches(columns=plain.names):
                writer.write(batch.cast(plain))
    return Converted(out, True, tuple(factors))
