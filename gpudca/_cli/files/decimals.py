"""The decimal mark of a table's text. 1,234 alone bears out neither."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from .staging import File
from .values import TypedCell, decimal_marks

#: Most cells are like this, and say nothing new.
_HAS_A_POINT = re.compile(r"-?(0\.\d+|\d+\.(\d\d?|\d{4,}))(e-?\d+)?")


class Habit(NamedTuple):
    """Of the file that a model was fitted to. A workbook's delimiter is empty."""

    decimal: str
    delimiter: str


def decimal_mark(
    file: File, cells: Iterable[tuple[str, int, str]], delimiter: str, habit: Habit | None
) -> str:
    """`cells` have their text, row and column.

    With a `habit`, a cell that could be either has one value or is refused, whatever the rest are.
    """
    found: dict[str, str] = {}
    for cell, line, name in cells:
        if "." in found and _HAS_A_POINT.fullmatch(cell):
            continue
        if ("." in cell or "," in cell) and not isinstance(cell, TypedCell):
            marks = "".join(decimal_marks(cell))
            marks = (
                "usually ." if marks == ".," and not ("," in cell or delimiter == ";") else marks
            )
            found.setdefault(marks, f"{cell!r} in row {line}, column {name!r}")
    proven = [mark for mark in ".," if mark in found]
    if len(proven) == 2:
        raise ValueError(
            f"{file} mixes decimal points ({found['.']}) and decimal commas ({found[',']}); make "
            "them agree, or name a column of codes with --categorical."
        )
    assumed = habit.decimal if habit and habit.delimiter == delimiter else None
    doubt = found.get(".,") or found.get("usually .")
    assumed = assumed or (None if ".," in found else ".")
    if doubt and (not (proven or assumed) or (habit and assumed and proven not in ([], [assumed]))):
        raise ValueError(
            f"{file} is ambiguous: {doubt} may have a decimal mark or a thousands separator; pass "
            "--decimal . or --decimal ,"
        )
    return proven[0] if proven else assumed or "."
