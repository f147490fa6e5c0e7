"""What one cell is: a number, a truth value, an amount, a share, a date, a duration, or text."""

import datetime
import math
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "nat", "<na>", "null", "?", "."})
TYPES = ("number", "truth", "amount", "share", "date", "duration", "text")
EPOCH, DAY = datetime.datetime(1970, 1, 1), datetime.timedelta(1)
#: A year of two digits lies in the hundred years from this one, as in POSIX.
FIRST_YEAR = 1969
#: A stray byte-order mark, a space of no width, and the end of a DOS file.
INVISIBLE = "\ufeff\u200b\x1a"
_SPACES = "[ \u00a0\u202f\u2009'’]"
_CURRENCY = r"[A-Z]{0,2}\$|[€£¥₹₩₽₺]|EUR|USD|GBP|CHF|JPY"
_AMOUNT = re.compile(rf"(?P<sign>[-+−(]?)({_CURRENCY})?\s?(?P<size>.*?\d)\s?({_CURRENCY}|%)?\)?")
_CLOCK = r"(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?"
_DATE = re.compile(
    rf"(\w+)([-/. ]) ?(\w+)[-/., ]+(\d\d?|\d{{4}})"
    rf"(?:[ T,]+{_CLOCK} ?([ap]m)? ?(Z|UTC|[-+][\d:]+)?)?",
    re.IGNORECASE,
)
_DURATION = re.compile(rf"(?:(-?\d+(?:\.\d+)?) days?,? ?\+?)?(?:(-?){_CLOCK})?")
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {n: k for k, name in enumerate(_MONTH_NAMES.split(), 1) for n in (name, name[:3])}
_TRUTH = {"true": 1.0, "false": 0.0}


class Kind(NamedTuple):
    """The `unit` of an amount is its currency. That of a date like 03/04/2024 is what comes first:
    "day", "month", or "either" if nothing says. Dates and durations count days.
    """

    type: str = "number"
    unit: str = ""


NUMBER, TRUTH, SHARE, DATE = Kind(), Kind("truth"), Kind("share"), Kind("date")
DURATION, TEXT, NA = Kind("duration"), Kind("text"), Kind("gap")


class TypedCell(str):
    """A cell whose file says what it is. As text, it is how that is shown."""

    kind: Kind
    value: float

    @classmethod
    def of(cls, text: str, kind: Kind, value: float) -> "TypedCell":
        cell = cls(text)
        cell.kind, cell.value = kind, value
        return cell


def trim(cell: str) -> str:
    return cell.strip().strip(INVISIBLE).strip()


def tidy(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", trim(name)).split())


def loose(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).split()).casefold()


def spelt(value: float) -> str:
    return repr(value).removesuffix(".0")


def _grammar(decimal: str) -> re.Pattern[str]:
    point, group = (r"\.", ",") if decimal == "." else (",", r"\.")
    grouped = rf"[1-9]\d{{0,2}}(?:(?:{group}|{_SPACES})\d{{3}})+"
    return re.compile(rf"[-+−]?(?:(?:{grouped}|\d+)(?:{point}\d*)?|{point}\d+)(?:[eE][-+−]?\d+)?")


_NUMBER = {decimal: _grammar(decimal) for decimal in ".,"}


def number(cell: str, decimal: str) -> float | None:
    """The value of a plain number as a person typed it, or None."""
    if not _NUMBER[decimal].fullmatch(cell := trim(cell)):
        return None
    digits = re.sub(rf"{_SPACES}|[{'.' if decimal == ',' else ','}]", "", cell)
    return float(digits.replace(",", ".").replace("−", "-"))


def _amount(cell: str, decimal: str) -> tuple[Kind, float] | None:
    if not (found := _AMOUNT.fullmatch(cell)) or bool(found[2]) == bool(found[4]):
        return None
    if (size := number(found["size"], decimal)) is None or ("(" in cell) != (")" in cell):
        return None
    size = size if found["sign"] in ("", "+") else -size
    return (SHARE, size / 100) if found[4] == "%" else (Kind("amount", found[2] or found[4]), size)


def _hours(hours: str | None, minutes: str | None, seconds: str | None) -> float:
    return (
        float(hours or 0)
        + float(minutes or 0) / 60
        + float((seconds or "0").replace(",", ".")) / 3600
    )


def _date(cell: str, first: str) -> tuple[Kind, float] | None:
    if not (found := _DATE.fullmatch(cell)):
        return None
    a, mark, b, year, *clock, half, zone = found.groups()
    kind, is_plain = DATE, a.isdecimal() and b.isdecimal() and mark != " "
    if is_plain and len(a) == 4:
        year, month, day = a, int(b), int(year)
    elif len(year) == 1 or (is_plain and len(a + b + year) < 6 and mark != "/"):
        return None  # such as the version 1.2.10
    elif b.lower() in _MONTHS and a.isdecimal():
        month, day = _MONTHS[b.lower()], int(a)
    elif a.lower() in _MONTHS and b.isdecimal():
        month, day = _MONTHS[a.lower()], int(b)
    elif is_plain:
        shown = "day" if int(a) > 12 or mark == "." else "month" if int(b) > 12 else first
        kind = DATE if int(a) == int(b) or mark == "." else Kind("date", shown or "either")
        month, day = (int(b), int(a)) if shown == "day" else (int(a), int(b))
    else:
        return None
    try:
        full_year = int(year) if len(year) == 4 else FIRST_YEAR + (int(year) - FIRST_YEAR) % 100
        days = (datetime.datetime(full_year, month, day) - EPOCH) / DAY
        east = (
            datetime.time.fromisoformat(f"00:00{zone}").utcoffset()
            if zone and zone[0] in "+-"
            else None
        )
    except (ValueError, OverflowError):
        return None
    hours = _hours(*clock) % 12 + 12 * (half.lower() == "pm") if half else _hours(*clock)
    return kind, days + hours / 24 - (east / DAY if east else 0.0)


def has_two_digit_year(cell: str) -> bool:
    found = None if isinstance(cell, TypedCell) else _DATE.fullmatch(trim(cell))
    return found is not None and len(found[1]) < 4 and len(found[4]) == 2


def _duration(cell: str) -> tuple[Kind, float] | None:
    """3:45 alone may be hours or minutes, and is none."""
    if not (found := _DURATION.fullmatch(cell)) or not (found[1] or found[5]):
        return None
    return DURATION, float(found[1] or 0) + (-1 if found[2] else 1) * _hours(
        *found.groups()[2:]
    ) / 24


class Notation(NamedTuple):
    """How a file's text is read. `na` are in lower case, and may be numbers."""

    decimal: str = "."
    na: frozenset[str] = MISSING

    @property
    def na_numbers(self) -> list[float]:
        found = (number(code, self.decimal) or number(code, ".") for code in self.na - MISSING)
        return [value for value in found if value is not None]

    def read(self, cell: str, first: str = "") -> tuple[Kind, float]:
        """NaN for a missing value, and infinity for text. An ambiguous date has this `first`."""
        if (text := trim(cell)).lower() in self.na:
            return NA, math.nan
        if isinstance(cell, TypedCell):
            return cell.kind, cell.value
        if (value := number(text, self.decimal)) is not None:
            return NUMBER, value
        if text.lower() in _TRUTH:
            return TRUTH, _TRUTH[text.lower()]
        found = len(text) < 50 and (
            _date(text, first) or _amount(text, self.decimal) or _duration(text)
        )
        return found or (TEXT, math.inf)

    def plain(self, cells: Sequence[str]) -> np.ndarray:
        """The plain numbers among text, with NaN where one is missing and infinity for the rest."""
        values, joined = np.full(len(cells), np.nan), "\0".join(cells)
        points = cells if self.decimal == "." else joined.replace(",", ".").split("\0")
        # Python's float is quick, but reads 1_000, and knows no other decimal mark.
        if (
            "_" not in joined
            and (self.decimal == "." or "." not in joined)
            and len(points) == len(cells)
        ):
            values = np.fromiter(map(_float_or_nan, points), float, len(cells))
        others = np.flatnonzero(~np.isfinite(values)).tolist()
        known = {cell: self.read(cell) for cell in {cells[k] for k in others}}
        found = (known[cells[k]] for k in others)
        values[others] = [value if kind in (NUMBER, NA) else math.inf for kind, value in found]
        return values


def _float_or_nan(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.nan


_NOTATIONS = Notation("."), Notation(",")


def decimal_marks(cell: str) -> list[str]:
    """Those under which it is a number, an amount or a share. $ and £ prefer the point."""
    kinds = {one.decimal: one.read(cell)[0].type for one in _NOTATIONS}
    found = [mark for mark, kind in kinds.items() if kind in ("number", "amount", "share")]
    return found[:1] if "$" in cell or "£" in cell else found


def is_number(cell: str) -> bool:
    """Or anything else that has a value."""
    return any(notation.read(cell)[0] not in (TEXT, NA) for notation in _NOTATIONS)


def accepts(column: Kind, cell: str, kind: Kind, value: float) -> bool:
    """Whether a cell of this kind can stand in such a column, with no doubt about its unit."""
    if kind in (column, NA):
        return kind.unit != "either"
    if column.type == kind.type == "date":
        return not kind.unit or not (column.unit or kind.unit == "either")
    if column == SHARE:
        return kind == NUMBER and (isinstance(cell, TypedCell) or value == 0)
    if column.type == "amount":
        return kind == NUMBER
    return column in (NUMBER, TRUTH) and kind.type in ("number", "truth", "amount")
