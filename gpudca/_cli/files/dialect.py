"""How a delimited text file was saved: its encoding, delimiter and decimal mark."""

import codecs
import collections
import contextlib
import csv
import dataclasses
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, TextIO

from ..messages import note
from .staging import File
from .values import INVISIBLE, is_number, trim

#: The sample has so many characters; or so many lines, unless they are very long.
_SAMPLE_CHARACTERS, _SAMPLE_LINES, _SAMPLE_MOST = 2**17, 30, 2**21
#: The dialect is judged by this many cells of a row, and a line this long has more.
_CELLS, _LONG_LINE = 200, 2**14
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
#: Runs of spaces; the name is that of `--delimiter`.
SPACE = "space"
_TO_TRIM = re.compile(rf"[\s{INVISIBLE}]")
csv.field_size_limit(2**31 - 1)


class Row(NamedTuple):
    first: int  #: line numbers, from 1; a quoted cell may span several
    last: int
    cells: list[str]


def _decodes(path: File, encoding: str) -> bool:
    decoder = codecs.getincrementaldecoder(encoding)()
    with path.path.open("rb") as file:
        try:
            while block := file.read(2**20):
                decoder.decode(block)
            decoder.decode(b"", final=True)
        except UnicodeError:
            return False
    return True


def _encoding(path: File, given: str | None) -> str:
    with path.path.open("rb") as file:
        start = file.read(4096)
    if given is not None:
        try:
            "".encode(given)
        except LookupError:
            raise ValueError(f"--encoding {given} is unknown; try utf-8 or cp1252.") from None
        return "utf-8-sig" if codecs.lookup(given).name == "utf-8" else given
    if marked := next((name for mark, name in _MARKS.items() if start.startswith(mark)), None):
        return marked
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > max(len(start) // 8, 4 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    if even or odd:
        raise ValueError(f"{path} is not a text file; save the table as CSV.")
    if _decodes(path, "utf-8"):
        return "utf-8"
    text = start.decode("utf-8", "replace").rstrip("\ufffd")
    if sum(not c.isascii() for c in text) > 5 * max(1, text.count("\ufffd")):
        raise ValueError(f"{path} is UTF-8 with damaged bytes; repair them, or pass --encoding.")
    # The numbers are the same in every code page; only names can come out wrong.
    legacy = "cp1252" if _decodes(path, "cp1252") else "latin-1"
    note(f"{path} is not UTF-8 and is read as {legacy}; if names look wrong, pass --encoding.")
    return legacy


def _split(lines: Iterable[str], delimiter: str) -> Any:
    """A `csv.reader`."""
    if delimiter == SPACE:
        lines, delimiter = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines), " "
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _rows(lines: list[str], delimiter: str, skipped: int) -> list[Row]:
    reader, rows, last = _split(lines, delimiter), [], skipped
    try:
        for cells in reader:
            first, last = last + 1, skipped + reader.line_num
            if _TO_TRIM.search("".join(cells)):
                cells = list(map(trim, cells))
            if any(cells):
                rows.append(Row(first, last, cells))
    except csv.Error:  # this is not the delimiter
        return []
    return rows


def usual_width(rows: list[Row]) -> int:
    """The commonest number of cells, with later rows counting more than titles."""
    widths = collections.Counter(len(row.cells) for row in rows[len(rows) // 2 :][::-1])
    return widths.most_common(1)[0][0] if widths else 0


def _beginnings(lines: list[str]) -> list[str]:
    """Very long lines, cut to their first cells at what seems to be the delimiter."""
    if len(lines[-1] if lines else "") < _LONG_LINE:
        return lines
    mark = next((c for c in "\t;|" if c in lines[-1]), max(", ", key=lines[-1].count))
    return [mark.join(line.split(mark, _CELLS)[:_CELLS]).rstrip("\n") + "\n" for line in lines]


def _delimiter(lines: list[str], decimal: str | None, names: set[str]) -> str:
    """The one that sets `names` apart, and splits the rows evenly into the most numbers.

    It is a comma only if it must be.
    """

    def merit(delimiter: str) -> tuple[bool, bool, float]:
        rows = _rows(lines, delimiter, 0)
        width, body = usual_width(rows), rows[len(rows) // 2 :]
        cells = [cell for row in body[:20] for cell in row.cells[:_CELLS] if cell]
        even = sum(len(row.cells) == width for row in body) / max(len(body), 1)
        share = sum(map(is_number, cells)) / max(len(cells), 1)
        is_split = width > 1 and (share > 0 or (even == 1 and delimiter != SPACE))
        wide = (row for row in rows[:_SAMPLE_LINES] if 1 < width <= len(row.cells) + 1)
        has_name = any(cell.casefold() in names for row in wide for cell in row.cells)
        return is_split, has_name, round(even * share, 1)

    commas = "," if decimal != "," or any('"' in line for line in lines) else ""
    return max(("\t", ";", "|", SPACE, *commas), key=merit)


@dataclasses.dataclass(frozen=True)
class Dialect:
    path: File
    encoding: str
    delimiter: str = ","
    #: The non-empty rows at the top of the file.
    sample: list[Row] = dataclasses.field(default_factory=list)

    @contextlib.contextmanager
    def lines(self, skipped: int) -> Iterator[TextIO]:
        """The file, opened after its first lines."""
        with self.path.path.open(encoding=self.encoding) as file:
            for _ in zip(range(skipped), file, strict=False):
                pass
            yield file

    def rows(self, lines: Iterable[str], skipped: int) -> Iterator[Row]:
        """Of `lines`, which follow so many others. Empty rows are among them."""
        is_open = False

        def watched() -> Iterator[str]:
            nonlocal is_open
            yield from itertools.islice(lines, None)  # which closes nothing
            is_open = True  # if a row still follows, the end came inside its quote

        reader, last = _split(watched(), self.delimiter), skipped
        with contextlib.suppress(csv.Error):
            for cells in reader:
                if is_open:
                    break
                first, last = last + 1, skipped + reader.line_num
                yield Row(first, last, cells)
            else:
                return
        raise ValueError(
            f"{self.path}, row {last + 1}: a quote is left open; close it, or remove it."
        )

    @classmethod
    def of(cls, path: File, options: Any, names: Iterable[str] = ()) -> "Dialect":
        """`names` are those of some columns."""
        dialect, skipped = cls(path, _encoding(path, options.encoding)), options.skip_rows or 0
        with dialect.lines(skipped) as file:
            lines = file.readlines(_SAMPLE_CHARACTERS)
            while len(lines) < _SAMPLE_LINES and sum(map(len, lines[3:])) < _SAMPLE_MOST:
                if not (line := file.readline()):
                    break
                lines.append(line)
        delimiter = {"tab": "\t", r"\t": "\t", " ": SPACE}.get(options.delimiter, options.delimiter)
        if lines and (hint := re.fullmatch(r'"?sep=(.)"?\n', lines[0], re.IGNORECASE)):  # Excel's
            delimiter, lines, skipped = delimiter or hint[1], lines[1:], skipped + 1
        known = {name.casefold() for name in names}
        delimiter = delimiter or _delimiter(_beginnings(lines[:400]), options.decimal, known)
        if delimiter != SPACE and len(delimiter) != 1:
            raise ValueError(
                f"--delimiter must be one character, 'tab' or 'space'; got {delimiter!r}."
            )
        if not (sample := _rows(lines, delimiter, skipped)):
            raise ValueError(f"{path} has no rows.")
        return dataclasses.replace(dialect, delimiter=delimiter, sample=sample)
