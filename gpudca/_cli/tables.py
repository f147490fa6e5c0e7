"""Reading a table of numbers from delimited text, with every bad cell named."""

import contextlib
import dataclasses
import difflib
import lzma
import pathlib
import re
import unicodedata
import zlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np

from .._arrays import memory
from .._arrays.place import Place
from .common import need, note
from .dialect import SPACE, Dialect, Row, is_number, number, trim, usual_width

_CELLS_PER_CHUNK, _ROWS_PER_CHUNK = 2**21, (256, 2**18)
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "?", "."}


class Table(NamedTuple):
    names: list[str]
    values: np.ndarray
    target_name: str = ""
    target: np.ndarray | None = None  #: numbers, or labels


def _tidy(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).split())


def _loose(name: str) -> str:
    return _tidy(unicodedata.normalize("NFKC", name)).casefold()


def _matches(wanted: str, names: Sequence[str]) -> list[int]:
    """An exact match wins; otherwise spaces and letter case do not count."""
    exact = [j for j, name in enumerate(names) if _tidy(name) == _tidy(wanted)]
    return exact or [j for j, name in enumerate(names) if _loose(name) == _loose(wanted)]


def _column(flag: str, wanted: str, names: list[str], path: pathlib.Path) -> int:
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


def _named_header(dialect: Dialect, target: str) -> Row:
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


def _optional_header(dialect: Dialect, sure: bool) -> tuple[Row | None, int]:
    """The header of a matrix, if any, and how many lines come before its numbers."""
    rows, width = dialect.sample, usual_width(dialect.sample)

    def is_data(row: Row) -> bool:
        if re.match(r"#(?![A-Z/0]+[!?]$|N/A$)", row.cells[0]):  # a comment, not a spreadsheet error
            return False
        lone_gap = width == 1 and row.cells[0].lower() in _MISSING | {"inf", "-inf"}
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


@dataclasses.dataclass
class _Reader:
    dialect: Dialect
    skipped: int
    names: list[str]
    decimal: str = "."

    def refuse(self, row: int, column: int, cell: object, fix: str = "") -> NoReturn:
        text = "" if cell != cell else trim(str(cell))  # pandas marks an empty cell as NaN
        what = "is missing" if text.lower() in _MISSING else "is not a finite number"
        name = self.names[column] if column < len(self.names) else ""
        where = f"row {self.skipped + row + 1}, column {repr(name) if name else column + 1}"
        other = "." if self.decimal == "," else ","
        fix = f"pass --decimal {other}" if number(text, other) is not None else fix
        raise ValueError(
            f"{self.dialect.path}, {where}: the cell {f'{text!r} ' if text else ''}{what}; "
            f"{fix or 'correct it, or remove the row'}."
        )

    def chunks(self, as_text: Sequence[int]) -> Iterator[Any]:
        """Frames indexed by row, without the empty rows. One spare column catches long rows."""
        pandas, width = need("pandas", "Reading text files"), len(self.names)
        with self.dialect.open() as file:
            for _ in range(self.skipped):
                file.readline()
            frames = pandas.read_csv(
                file,
                sep=r"\s+" if self.dialect.delimiter == SPACE else self.dialect.delimiter,
                decimal=self.decimal,
                header=None,
                names=range(width + 1),
                dtype=dict.fromkeys([*as_text, width], object),
                keep_default_na=False,
                na_values=[""],
                skip_blank_lines=False,
                skipinitialspace=True,
                float_precision="round_trip",
                low_memory=False,
                chunksize=int(np.clip(_CELLS_PER_CHUNK // width, *_ROWS_PER_CHUNK)),
            )
            for frame in frames:
                empty = frame.isna().to_numpy(copy=True)
                for j, dtype in enumerate(frame.dtypes):
                    if dtype.kind not in "biuf" and not empty[:, j].all():
                        empty[:, j] |= [
                            isinstance(c, str) and not trim(c) for c in frame[j].tolist()
                        ]
                for i in np.flatnonzero(~empty[:, width])[:1]:
                    self.too_long(self.skipped + frame.index[i] + 1)
                yield frame[~empty.all(axis=1)], empty[~empty.all(axis=1)]

    def too_long(self, row: int) -> NoReturn:
        raise ValueError(
            f"{self.dialect.path}, row {row}: more cells than the {len(self.names)} columns; "
            "quote cells that hold the delimiter, or pass --delimiter."
        )

    def _parsed(self, cells: Sequence[object]) -> np.ndarray:
        values = [number(c, self.decimal) if isinstance(c, str) else c for c in cells]
        return np.array(values, dtype=np.float64)

    def numbers(self, frame: Any, columns: list[int], can_ignore: bool) -> np.ndarray:
        kinds = [dtype.kind for dtype in frame.dtypes]
        plain = [k for k, j in enumerate(columns) if kinds[j] in "biuf"]
        values = np.empty((len(frame), len(columns)))
        values[:, plain] = frame[[columns[k] for k in plain]].to_numpy(dtype=np.float64)
        for k in set(range(len(columns))).difference(plain):
            values[:, k] = self._parsed(frame[columns[k]].tolist())
        if not (finite := np.isfinite(values)).all():
            i, k = divmod(int(np.argmin(finite)), len(columns))
            whole = can_ignore and not finite[:, k].any()
            fix = f"leave the column out with --ignore {self.names[columns[k]]!r}" if whole else ""
            self.refuse(frame.index[i], columns[k], frame[columns[k]].iloc[i], fix)
        return values

    def target(self, cells: Any, column: int) -> np.ndarray:
        """Numbers if most cells are, else labels."""
        codes, distinct = cells.fillna("").factorize()
        labels = np.array([_tidy(trim(cell)) for cell in distinct], dtype=object)
        values = self._parsed(list(labels))
        numeric = np.isfinite(values)[codes].mean() > 0.5
        bad = ~np.isfinite(values) if numeric else np.array([c.lower() in _MISSING for c in labels])
        for i in np.flatnonzero(bad[codes])[:1]:
            self.refuse(cells.index[i], column, cells.iloc[i])
        if numeric:
            return np.asarray(values[codes])
        spellings: dict[str, str] = {}
        for label in labels:
            if (other := spellings.setdefault(_loose(label), label)) != label:
                raise ValueError(
                    f"{self.dialect.path}, column {self.names[column]!r}: the labels {other!r} and "
                    f"{label!r} differ only in letter case; spell each class one way."
                )
        return np.asarray(labels[codes])


@contextlib.contextmanager
def _named_errors(path: pathlib.Path) -> Iterator[None]:
    try:
        yield
    except UnicodeError as error:
        raise ValueError(f"{path} cannot be decoded ({error}); pass --encoding.") from None
    except (EOFError, zlib.error, lzma.LZMAError) as error:
        raise ValueError(f"{path} is damaged or cut short ({error}).") from None


def read_table(
    path: pathlib.Path,
    options: Any,
    target: str | None = None,
    ignore: Sequence[str] = (),
    alone: bool = False,
) -> Table:
    """With a `target`, a table with a header; without, a matrix that may have one.

    `alone` reads the target only.
    """
    pandas = need("pandas", "Reading text files")
    with _named_errors(path):
        dialect = Dialect.of(path, options)
        if target is None:
            header, skipped = _optional_header(dialect, sure=options.skip_rows is not None)
        else:
            skipped = (header := _named_header(dialect, target)).last
        body = [row for row in dialect.sample if row.first > skipped]
        if not body:
            raise ValueError(f"{path} has a header but no rows of data.")
        reader = _Reader(dialect, skipped, _names(header, body))
        aim = [] if target is None else [_column("--target", target, reader.names, path)]
        ignored = [_column("--ignore", name, reader.names, path) for name in ignore]
        blank, labels = _unnamed_columns(reader, body, header is not None)
        left_out = {*aim, *ignored, *blank, *labels}
        columns = [j for j in range(len(reader.names)) if j not in left_out and not alone]
        if not alone:
            _require_distinct([reader.names[j] for j in columns], path, named=target is not None)
        reader.decimal = options.decimal or dialect.decimal(body, columns + aim)

        blocks, targets, size = [], [], 0
        try:
            for frame, empty in reader.chunks(as_text=[*aim, *ignored, *labels]):
                for i, k in np.argwhere(~empty[:, blank])[:1]:
                    reader.refuse(frame.index[i], blank[k], "", "the column is empty further up")
                blocks.append(reader.numbers(frame, columns, can_ignore=target is not None))
                targets += [frame[j].copy() for j in aim]
                memory.require(Place(), size := size + blocks[-1].nbytes, f"joining up {path}")
        except pandas.errors.ParserError as error:
            if line := re.search(r"in line (\d+)", str(error)):
                reader.too_long(skipped + int(line[1]))
            raise ValueError(f"{path} cannot be parsed; is a quote left open? ({error})") from None
    table = Table([reader.names[j] or f"column {j + 1}" for j in columns], np.concatenate(blocks))
    for j in aim:
        values = reader.target(pandas.concat(targets), j)
        table = table._replace(target_name=reader.names[j], target=values)
    return table


def _names(header: Row | None, body: list[Row]) -> list[str]:
    """One per column; empty where the file gives none."""
    width = usual_width(body)
    if header is None:
        return [""] * width
    names = [_tidy(cell) for cell in header.cells]
    if len(names) == width - 1 and all(row.cells[-1] for row in body):
        first = [row.cells[0] for row in body]
        counting = first == [str(i + 1) for i in range(len(first))]
        if counting or not any(map(is_number, first)):
            return ["", *names]  # R leaves the row names out of the header
    trailing = len(names) < width and not any(any(row.cells[len(names) :]) for row in body)
    return names + [""] * (width - len(names)) * trailing


def _unnamed_columns(reader: _Reader, body: list[Row], headed: bool) -> tuple[list[int], list[int]]:
    """Those that are empty, as margins and trailing delimiters leave; and the row labels."""
    for row in body:
        if any(row.cells[len(reader.names) :]):
            reader.too_long(row.first)
    unnamed = [j for j, name in enumerate(reader.names) if not name]
    blank = [j for j in unnamed if not any(any(row.cells[j : j + 1]) for row in body)]
    first = min(set(range(len(reader.names))).difference(blank))
    if not headed or first not in unnamed:
        return blank, []
    cells = [row.cells[first] for row in body if first < len(row.cells)]
    if len(set(cells)) < len(cells) or any(is_number(c) and not c.isdigit() for c in cells):
        return blank, []  # repeats or fractions: data that lost their name
    note(f"column {first + 1} of {reader.dialect.path} has no name, and is taken as row labels.")
    return blank, [first]


def _require_distinct(names: list[str], path: pathlib.Path, named: bool) -> None:
    if not names:
        raise ValueError(f"{path} has no column left to use as a feature.")
    seen: set[str] = set()
    for name in filter(None, names if named else ()):
        if name in seen:
            raise ValueError(f"{path} has two columns named {name!r}; rename one.")
        seen.add(name)
