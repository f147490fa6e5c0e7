"""The rows below a header, as numbers and as text."""

import dataclasses
from typing import NamedTuple, NoReturn

import numpy as np

from ..._arrays import memory
from ..._arrays.place import HOST
from .chunks import Chunks, parsed
from .dialect import Dialect, number, trim
from .header import MISSING, tidy


class Text(NamedTuple):
    """A column as its distinct cells, what each is as a number, and which each row has."""

    levels: list[str]
    values: np.ndarray
    codes: np.ndarray

    @property
    def numbers(self) -> np.ndarray:
        return self.values[self.codes]

    def rows(self, kept: np.ndarray) -> "Text":
        used, codes = np.unique(self.codes[kept], return_inverse=True)
        return Text([self.levels[k] for k in used], self.values[used], codes)


@dataclasses.dataclass
class Cells:
    dialect: Dialect
    names: list[str]
    decimal: str
    #: The file's line number of each row.
    lines: np.ndarray
    #: The columns that were read as numbers, and their values: NaN for a gap, infinity for text.
    numeric: list[int]
    numbers: np.ndarray
    texts: dict[int, Text]
    #: The lines of rows that hold no data: those with only empty cells, and totals.
    passed_over: list[int]

    @classmethod
    def read(cls, chunks: Chunks, names: list[str], skipped: int) -> "Cells":
        lines, blocks, size = [], [], 0
        blank: list[int] = []
        levels: list[dict[str, int]] = [{} for _ in chunks.textual]
        codes: list[list[int]] = [[] for _ in chunks.textual]
        for chunk in chunks.after(skipped):
            lines.append(np.array(chunk.lines, int))
            blocks.append(chunk.numbers)
            blank += chunk.blank
            for known, found, column in zip(levels, codes, chunk.texts, strict=True):
                found += [known.setdefault(cell, len(known)) for cell in column]
            size += 8 * len(chunk.lines) * (len(chunks.numeric) + len(chunks.textual))
            memory.require(HOST, size, f"joining up {chunks.dialect.path}")
        texts = {}
        for j, known, found in zip(chunks.textual, levels, codes, strict=True):
            tidied = [tidy(trim(cell)) for cell in known]
            texts[j] = Text(tidied, parsed(tidied, chunks.decimal), np.array(found))
        layout = chunks.dialect, names, chunks.decimal, np.concatenate(lines), chunks.numeric
        return cls(*layout, np.concatenate(blocks), texts, blank)

    def keep(self, rows: np.ndarray) -> None:
        self.lines, self.numbers = self.lines[rows], self.numbers[rows]
        self.texts = {j: text.rows(rows) for j, text in self.texts.items()}

    def refuse(self, row: int, column: int, fix: str = "correct it, or remove the row") -> NoReturn:
        line, name = self.lines[row], self.names[column]
        text = trim("".join(self.dialect.rows_at([line])[0][column : column + 1]))
        other = "." if self.decimal == "," else ","
        what = "is missing" if text.lower() in MISSING else "is not a finite number"
        if number(text, other) is not None and number(text, self.decimal) is None:
            fix = f"pass --decimal {other}"
        raise ValueError(
            f"{self.dialect.path}, row {line}, column {repr(name) if name else column + 1}: the "
            f"cell {f'{text[:60]!r} ' if text else ''}{what}; {fix}."
        )
