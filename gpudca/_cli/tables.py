"""Reading a table of numbers from delimited text, with every bad cell named."""

import contextlib
import dataclasses
import lzma
import pathlib
import re
import zlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np

from .._arrays import memory
from .._arrays.place import Place
from .common import need
from .dialect import SPACE, Dialect, number, trim
from .header import (
    MISSING,
    column_names,
    find_column,
    loose,
    named_header,
    optional_header,
    require_distinct,
    tidy,
    too_long,
    unnamed_columns,
)

_CELLS_PER_CHUNK, _ROWS_PER_CHUNK = 2**21, (256, 2**18)


class Table(NamedTuple):
    names: list[str]
    values: np.ndarray
    target_name: str = ""
    target: np.ndarray | None = None  #: numbers, or labels


@dataclasses.dataclass
class _Reader:
    dialect: Dialect
    skipped: int
    names: list[str]
    decimal: str = "."

    def refuse(self, row: int, column: int, cell: object, fix: str = "") -> NoReturn:
        text = "" if cell != cell else trim(str(cell))  # pandas marks an empty cell as NaN
        what = "is missing" if text.lower() in MISSING else "is not a finite number"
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
                    too_long(self.dialect.path, self.skipped + frame.index[i] + 1, width)
                yield frame[~empty.all(axis=1)], empty[~empty.all(axis=1)]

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
        labels = np.array([tidy(trim(cell)) for cell in distinct], dtype=object)
        values = self._parsed(list(labels))
        numeric = np.isfinite(values)[codes].mean() > 0.5
        bad = ~np.isfinite(values) if numeric else np.array([c.lower() in MISSING for c in labels])
        for i in np.flatnonzero(bad[codes])[:1]:
            self.refuse(cells.index[i], column, cells.iloc[i])
        if numeric:
            return np.asarray(values[codes])
        spellings: dict[str, str] = {}
        for label in labels:
            if (other := spellings.setdefault(loose(label), label)) != label:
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
            header, skipped = optional_header(dialect, sure=options.skip_rows is not None)
        else:
            skipped = (header := named_header(dialect, target)).last
        body = [row for row in dialect.sample if row.first > skipped]
        if not body:
            raise ValueError(f"{path} has a header but no rows of data.")
        reader = _Reader(dialect, skipped, column_names(header, body))
        aim = [] if target is None else [find_column("--target", target, reader.names, path)]
        ignored = [find_column("--ignore", name, reader.names, path) for name in ignore]
        blank, labels = unnamed_columns(path, reader.names, body, header is not None)
        left_out = {*aim, *ignored, *blank, *labels}
        columns = [j for j in range(len(reader.names)) if j not in left_out and not alone]
        if not alone:
            require_distinct([reader.names[j] for j in columns], path, named=target is not None)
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
                too_long(path, skipped + int(line[1]), len(reader.names))
            raise ValueError(f"{path} cannot be parsed; is a quote left open? ({error})") from None
    table = Table([reader.names[j] or f"column {j + 1}" for j in columns], np.concatenate(blocks))
    for j in aim:
        values = reader.target(pandas.concat(targets), j)
        table = table._replace(target_name=reader.names[j], target=values)
    return table
