"""The rows of a text file, a block at a time: by a fast parser where it can, else cell by cell."""

import contextlib
import dataclasses
import importlib.util
import io
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import HOST, memory
from .dialect import SPACE, Dialect, Row
from .header import too_long
from .table import Column, DataTable
from .values import Notation, trim

_BLOCK_CHARACTERS = 2**23
#: Arrow's parser repays its import from this many bytes. It is slow on more columns than this.
_LEAST_FOR_ARROW, _WIDEST_FOR_ARROW = 2**21, 1000


class Chunk(NamedTuple):
    """As in a `DataTable`."""

    lines: Any
    block: np.ndarray
    columns: list[Column]
    odd: Sequence[tuple[int, int, str]] = ()
    blank: Sequence[int] = ()
    short: Sequence[int] = ()


def _encoded(cells: Sequence[str]) -> Column:
    if len(known := dict.fromkeys(cells)) == len(cells):
        return Column(list(cells), np.arange(len(cells)))
    places = dict(zip(known, itertools.count()))
    return Column(list(known), np.fromiter(map(places.__getitem__, cells), np.int64, len(cells)))


def _joined(parts: Sequence[Column]) -> Column:
    """The cells of a part from Arrow's parser are still its own, and it merges them sooner."""
    if all(isinstance(part.cells, list) for part in parts):
        cells, codes = _encoded([*itertools.chain(*(part.cells for part in parts))])
    else:
        import pyarrow

        each = (pyarrow.array(part.cells, pyarrow.string()).cast("large_string") for part in parts)
        whole = pyarrow.concat_arrays(list(each)).dictionary_encode()
        cells, codes = whole.dictionary.to_pylist(), np.from_dlpack(whole.indices)
    starts = np.cumsum([0, *(len(part.cells) for part in parts)])
    return Column(
        cells, np.concatenate([codes[k:][p.codes] for k, p in zip(starts, parts, strict=False)])
    )


@dataclasses.dataclass
class Chunks:
    dialect: Dialect
    notation: Notation
    names: list[str]
    #: The columns to read, in order, as plain numbers and as text.
    numeric: list[int]
    textual: list[int]

    def table(self, skipped: int) -> DataTable:
        """Of the rows after so many lines."""
        chunks, size = [], 0
        for chunk in self._after(skipped):
            chunks.append(chunk)
            size += 8 * len(chunk.lines) * (len(self.numeric) + len(self.textual))
            memory.require(HOST, size, f"joining up {self.dialect.path}")
        lines, blocks, columns, odd, blank, short = zip(*chunks, strict=True)
        texts = dict(zip(self.textual, map(_joined, zip(*columns, strict=True)), strict=True))
        lines = np.concatenate([np.asarray(own, np.int64) for own in lines])
        table = DataTable(
            self.dialect.path,
            self.names,
            self.notation,
            lines,
            self.numeric,
            np.concatenate(blocks),
            texts,
        )
        table.passed_over, table.short = [*itertools.chain(*blank)], [*itertools.chain(*short)]
        for j, line, cell in itertools.chain(*odd):
            table.odd.setdefault(j, {})[line] = cell
        return table

    def _after(self, skipped: int) -> Iterator[Chunk]:
        delimiter, size = self.dialect.delimiter, self.dialect.path.path.stat().st_size
        suits_arrow = delimiter != SPACE and delimiter.isascii() and size >= _LEAST_FOR_ARROW
        has_arrow = (
            suits_arrow
            and len(self.names) <= _WIDEST_FOR_ARROW
            and importlib.util.find_spec("pyarrow")
        )
        parse = self._by_arrow if has_arrow else self._by_numpy
        with self.dialect.lines(skipped) as file:
            while text := file.read(_BLOCK_CHARACTERS) + file.readline():
                lines = np.arange(text.count("\n") + (text[-1] != "\n")) + skipped + 1
                last, chunk = int(lines[-1]), None
                has_odd_quotes = text[text.rfind("\n", 0, -1) + 1 :].count('"') % 2
                if not (has_odd_quotes or (delimiter != SPACE and '"' in text and ' "' in text)):
                    with contextlib.suppress(ValueError):
                        chunk = parse(text, lines)
                if chunk is None:
                    rows = []  # the last may go on past these lines, inside a quote
                    for row in self.dialect.rows(itertools.chain(io.StringIO(text), file), skipped):
                        rows.append(row)
                        if row.last >= last:
                            break
                    chunk, last = self._cell_by_cell(rows), rows[-1].last
                yield chunk
                skipped = last

    # The fast parsers give None, or fail, unless each line is a full row that is not empty.

    def _by_numpy(self, text: str, lines: np.ndarray) -> Chunk | None:
        """It takes only plain numbers where numbers belong, and no missing values."""
        delimiter = self.dialect.delimiter
        has_commas = self.notation.decimal == ","
        width = len(self.names)
        if not self.numeric or text.isspace() or (has_commas and ("." in text or delimiter == ",")):
            return None
        # A row has a field for each run of numbers, and one for each other column.
        others = np.delete(np.arange(width), self.numeric).tolist()
        runs = {a + 1: b - a - 1 for a, b in itertools.pairwise([-1, *others, width]) if b > a + 1}
        fields = {a: (float, (size,)) for a, size in runs.items()} | dict.fromkeys(
            others, (object,)
        )
        records = np.loadtxt(
            (text.replace(",", ".") if has_commas else text).split("\n"),
            np.dtype([(str(j), *fields[j]) for j in sorted(fields)]),
            comments=None,
            delimiter=None if delimiter == SPACE else delimiter,
            quotechar='"',
            ndmin=1,
        )
        columns = [_encoded(records[str(j)].tolist()) for j in self.textual]
        for cells, _ in columns if has_commas else ():
            cells[:] = [cell.replace(".", ",") for cell in cells]
        block = np.hstack([records[str(start)] for start in runs])
        return Chunk(lines, block, columns) if len(records) == len(lines) else None

    def _by_arrow(self, text: str, lines: np.ndarray) -> Chunk | None:
        import pyarrow
        from pyarrow import csv

        names, data = [str(j) for j in range(len(self.names))], pyarrow.py_buffer(text.encode())
        as_text = pyarrow.dictionary(pyarrow.int32(), pyarrow.string())

        def read(numbers: Any) -> Any:
            types = {names[j]: numbers for j in self.numeric} | {
                names[j]: as_text for j in self.textual
            }
            convert = csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                check_utf8=False,
                null_values=[case(code) for code in self.notation.na for case in (str, str.upper)],
                decimal_point=self.notation.decimal,
            )
            layout = csv.ReadOptions(column_names=names)
            return csv.read_csv(
                data, layout, csv.ParseOptions(delimiter=self.dialect.delimiter), convert
            )

        def encoded(cells: Any) -> Any:
            whole = cells.combine_chunks()
            return Column(whole.dictionary, np.from_dlpack(whole.indices))

        try:
            table = read(pyarrow.float64())
        except pyarrow.ArrowInvalid:
            table = read(as_text)
        if len(table) != len(lines):
            return None
        block, odd = np.empty((len(self.numeric), len(lines))), []
        for j, cells, out in zip(self.numeric, table.columns, block, strict=False):
            if cells.type == as_text:
                distinct, codes = encoded(cells)
                distinct = distinct.to_pylist()
                out[:] = self.notation.plain(distinct)[codes]
                odd += [(j, lines[i], distinct[codes[i]]) for i in np.flatnonzero(np.isinf(out))]
            else:
                out[:] = cells.to_numpy()
        columns = [encoded(cells) for cells in table.columns[len(block) :]]
        is_empty = np.isnan(block).all(axis=0)
        for cells, codes in columns:
            is_empty &= codes == cells.index("").as_py() if is_empty.any() else False
        return None if is_empty.any() else Chunk(lines, block.T, columns, odd)

    def _cell_by_cell(self, rows: list[Row]) -> Chunk:
        filled, blank, short, width = [], [], [], len(self.names)
        for first, _, cells in rows:
            if any(map(trim, cells[width:])):
                too_long(self.dialect.path, first, width)
            if any(map(trim, cells)):
                filled.append((first, cells + [""] * (width - len(cells))))
                short += [first] * (len(cells) < width and self.dialect.delimiter == SPACE)
            elif max(len(cells), 1) >= width:
                blank.append(first)
        lines = [line for line, _ in filled]
        cells = [row[j] for _, row in filled for j in self.numeric]
        block = self.notation.plain(cells).reshape(len(filled), len(self.numeric))
        places = ((self.numeric[k], i) for i, k in zip(*np.nonzero(np.isinf(block)), strict=True))
        odd = [(j, lines[i], filled[i][1][j]) for j, i in places]
        columns = [_encoded([row[j] for _, row in filled]) for j in self.textual]
        return Chunk(lines, block, columns, odd, blank, short)
