"""A table's rows, a block at a time: by NumPy's parser where it can, else cell by cell."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .dialect import SPACE, Dialect, Row, number, trim
from .header import MISSING, too_long

_BLOCK_CHARACTERS = 2**20


class Chunk(NamedTuple):
    #: The file's line number of each row.
    lines: Sequence[int]
    #: NaN for a gap, and infinity for anything else that is no number.
    numbers: np.ndarray
    texts: list[list[str]]
    #: The lines of rows that have every cell, all empty.
    blank: Sequence[int] = ()


def parsed(cells: Sequence[str], decimal: str) -> np.ndarray:
    """As in `Chunk.numbers`."""
    values, joined = np.full(len(cells), np.nan), "\0".join(cells)
    plain = cells if decimal == "." else joined.replace(",", ".").split("\0")
    # Python's float is quick, but reads 1_000, and knows no other decimal mark.
    if "_" not in joined and (decimal == "." or "." not in joined) and len(plain) == len(cells):
        values = np.fromiter(map(_float_or_nan, plain), float, len(cells))
    others = np.flatnonzero(~np.isfinite(values)).tolist()
    known = {cell: _as_typed(cell, decimal) for cell in {cells[k] for k in others}}
    values[others] = [known[cells[k]] for k in others]
    return values


def _float_or_nan(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return np.nan


def _as_typed(cell: str, decimal: str) -> float:
    if (value := number(cell, decimal)) is not None:
        return value
    return np.nan if trim(cell).lower() in MISSING else np.inf


@dataclasses.dataclass
class Chunks:
    dialect: Dialect
    decimal: str
    width: int
    #: The columns to read, in order, as numbers and as text.
    numeric: list[int]
    textual: list[int]

    def __post_init__(self) -> None:
        # A row for NumPy has a field for each run of numbers, and one for each other column.
        others = np.setdiff1d(np.arange(self.width), self.numeric, assume_unique=True).tolist()
        self._runs = [
            (a + 1, b) for a, b in itertools.pairwise([-1, *others, self.width]) if b > a + 1
        ]
        fields = {a: (float, (b - a,)) for a, b in self._runs} | dict.fromkeys(others, (object,))
        self._record = np.dtype([(str(j), *fields[j]) for j in sorted(fields)])

    def after(self, skipped: int) -> Iterator[Chunk]:
        with self.dialect.lines(skipped) as file:
            while lines := file.readlines(_BLOCK_CHARACTERS):
                last = skipped + len(lines)
                if (chunk := self._plain(lines, skipped)) is None:
                    rows = []  # the last may go on past these lines, inside a quote
                    for row in self.dialect.rows(itertools.chain(lines, file), skipped):
                        rows.append(row)
                        if row.last >= last:
                            break
                    chunk, last = self._cell_by_cell(rows), rows[-1].last
                yield chunk
                skipped = last

    def _plain(self, lines: list[str], skipped: int) -> Chunk | None:
        """None unless each line is a full row, with plain numbers where numbers belong."""
        text, delimiter = "".join(lines), self.dialect.delimiter
        has_commas = self.decimal == ","
        has_odd_quotes = lines[-1].count('"') % 2 or (delimiter != SPACE and ' "' in text)
        if not self.numeric or text.isspace() or has_odd_quotes:
            return None
        if has_commas and ("." in text or delimiter == ","):
            return None
        try:
            records = np.loadtxt(
                [line.replace(",", ".") for line in lines] if has_commas else lines,
                self._record,
                comments=None,
                delimiter=None if delimiter == SPACE else delimiter,
                quotechar='"',
                ndmin=1,
            )
        except ValueError:
            return None
        if len(records) != len(lines):
            return None
        texts = [records[str(j)].tolist() for j in self.textual]
        if has_commas:
            texts = [[cell.replace(".", ",") for cell in column] for column in texts]
        numbers = np.hstack([records[str(start)] for start, _ in self._runs])
        return Chunk(range(skipped + 1, skipped + 1 + len(lines)), numbers, texts)

    def _cell_by_cell(self, rows: list[Row]) -> Chunk:
        filled, blank = [], []
        for row in rows:
            if any(map(trim, row.cells)):
                filled.append(row if len(row.cells) == self.width else self._evened(row))
            elif max(len(row.cells), 1) >= self.width:
                blank.append(row.first)
        cells = [cell for row in filled for a, b in self._runs for cell in row.cells[a:b]]
        numbers = parsed(cells, self.decimal).reshape(len(filled), len(self.numeric))
        texts = [[row.cells[j] for row in filled] for j in self.textual]
        return Chunk([row.first for row in filled], numbers, texts, blank)

    def _evened(self, row: Row) -> Row:
        cells, width = row.cells, self.width
        if any(map(trim, cells[width:])):
            too_long(self.dialect.path, row.first, width)
        if len(cells) < width and cells[-1].count("\n") > 1:
            raise ValueError(f"{self.dialect.path}, row {row.first}: is a quote left open?")
        return row._replace(cells=cells[:width] + [""] * (width - len(cells)))
