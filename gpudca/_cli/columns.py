"""What `fit` decides about a table's columns: which are features, and what kind each is."""

import collections
import re

import numpy as np

from .files.table import Column, DataTable
from .files.tables import ZERO_LED
from .files.values import (
    FIRST_YEAR,
    MISSING,
    NA,
    NUMBER,
    TEXT,
    Kind,
    TypedCell,
    has_two_digit_year,
    loose,
)
from .messages import listed, note

#: Text is a column of identifiers if this share of its rows is distinct; or if half is, and that
#: is more than so many levels.
_DISTINCT, _MANY_LEVELS = 0.9, 10
#: Distinct whole numbers are identifiers under such a name.
_IDENTIFIER = re.compile(
    r"(?i:(.*[\W_])?(([efipsu]|pat|u?subj)?id|index|row|no\.|nr\.?)|id[\W_].*)|.*[a-z](ID|Id)"
)
#: PLINK's names for a person, family, sample, father and mother. All but the first may repeat.
_PLINK = ("IID", "FID", "SID", "PAT", "MAT")
#: In AA, Aa and aa the letter case is the meaning.
_GENOTYPE = re.compile(r"([a-z])/?\1", re.IGNORECASE)
_UNITS = {
    "amount": "amounts in {}",
    "share": "shares, so that 12% is 0.12",
    "date": "dates, in days since 1970-01-01",
    "duration": "durations, in days",
}


def note_units(table: DataTable, kinds: dict[int, Kind]) -> None:
    for kind in dict.fromkeys(kind for kind in kinds.values() if kind.type in _UNITS):
        names = listed([table.name(j) for j in kinds if kinds[j] == kind])
        first = f", with the {kind.unit} first" * (kind.type == "date" and bool(kind.unit))
        note(f"read from {table.file} as {_UNITS[kind.type].format(kind.unit)}{first}: {names}.")
    dates = (j for j, kind in kinds.items() if kind.type == "date")
    if short := [
        table.name(j) for j in dates if any(map(has_two_digit_year, table.column(j).cells))
    ]:
        note(
            f"two-digit years in {listed(short)} are taken as {FIRST_YEAR} to {FIRST_YEAR + 99}; "
            "write four digits if any is of another century, as a date of birth may be."
        )


def _is_too_varied(table: DataTable, j: int) -> bool:
    cells, codes = table.column(j)
    if len(cells) < _DISTINCT * len(codes) or len(cells) < _MANY_LEVELS**2:  # else no need to look
        cells, codes = table.factor(j)
    rows = np.count_nonzero(codes >= 0)
    return bool(len(cells) >= _DISTINCT * rows or len(cells) > max(rows / 2, _MANY_LEVELS))


def _kind(table: DataTable, j: int) -> Kind:
    """`TEXT` also for codes that look like numbers, and for dates that cannot be told."""
    kind, where = table.kind(j), f"{table.file}, column {table.name(j)!r}"
    if kind.unit == "either":
        note(
            f"{where} is taken as text: its dates may have the day or the month first. "
            "Write them like 2024-03-01."
        )
        return TEXT
    if kind != NUMBER or j not in table.columns:
        return kind
    typed = [cell for cell in table.levels(j).cells if cell and not isinstance(cell, TypedCell)]
    if table.declared.get(j) == "text" or any(map(ZERO_LED.fullmatch, typed)):
        typed = [cell for cell in typed if cell.lower() not in MISSING]
        how = "is stored as text" if j in table.declared else "has leading zeros"
        if all(cell.isdecimal() for cell in typed) and not _is_too_varied(table, j):
            note(
                f"{where} {how}, and is taken as a factor; store plain numbers if it is a quantity."
            )
            return TEXT
        note(f"{where} {how}, but is taken as numbers; name it with --categorical if it has codes.")
    return kind


def _holds_identifiers(table: DataTable, j: int, kind: Kind) -> bool:
    if table.names[j].lstrip("#") in _PLINK and {"IID", "#IID"}.intersection(table.names):
        return True
    if kind == TEXT:
        return _is_too_varied(table, j)
    is_lost_index = j == 0 and table.names[j] == "X"  # R's name for it
    if kind != NUMBER or not (is_lost_index or _IDENTIFIER.fullmatch(table.names[j])):
        return False
    values = table.values(j, kind)
    if is_lost_index:
        return np.array_equal(values, np.arange(1, len(values) + 1))
    return bool((values == values.round()).all()) and len(np.unique(values)) == len(values)


def _merge_spellings(table: DataTable, j: int) -> None:
    """Levels that differ only in letter case take their commonest spelling."""
    cells, codes = table.levels(j)
    for cell in sorted(
        {cell.rstrip(".,;:") for cell in cells if cell.endswith(tuple(".,;:"))} & {*cells} - {""}
    )[:1]:
        note(
            f"{table.file}, column {table.name(j)!r}: {cell!r} also occurs with a mark at its "
            "end, which makes another level; spell each one way."
        )
    usual: dict[str, str] = {}
    for k in np.argsort(-np.bincount(codes), kind="stable"):
        usual.setdefault(loose(cells[k]), cells[k])
    if not (
        changed := [[cell, usual[loose(cell)]] for cell in cells if cell != usual[loose(cell)]]
    ):
        return
    found = (
        f"{table.file}, column {table.name(j)!r}: {listed(changed[0])} differ only in letter case"
    )
    if any(_GENOTYPE.fullmatch(level) for level, _ in changed):
        raise ValueError(f"{found}; spell each one way, or pass --categorical to keep them apart.")
    note(f"{found}; such levels are taken as one, unless the column is named by --categorical.")
    table.columns[j] = Column([usual[loose(cell)] for cell in cells], codes)


def usable_columns(table: DataTable, factors: set[int], wanted: set[int]) -> dict[int, Kind]:
    """The features, in order. The declared `factors` and the `wanted` are never left out."""
    columns = {*table.others, *factors, *wanted}
    factors = factors | {j for j, how in table.declared.items() if how == "factor" and j in columns}
    kinds = dict.fromkeys(sorted(columns), NUMBER)
    for j in sorted(columns.intersection([*table.columns, *table.odd, *factors])):
        kinds[j] = TEXT if j in factors else _kind(table, j)
    blank = {table.numeric[k] for k in np.flatnonzero(np.isnan(table.block).all(axis=0))}
    blank |= {j for j in factors if not any(table.levels(j).cells)}
    empty = [j for j, kind in kinds.items() if kind is NA or j in blank]
    others = sorted(set(table.others).difference(factors, empty))
    identifiers = [j for j in others if _holds_identifiers(table, j, kinds[j])]
    if empty:
        note(f"left out of {table.file} as empty: {listed([table.name(j) for j in empty])}.")
    if identifiers:
        names = listed([table.name(j) for j in identifiers])
        note(
            f"left out of {table.file} as identifiers, or too varied to be a factor without "
            f"--categorical: {names}."
        )
    for j in empty + identifiers:
        del kinds[j]
    if not kinds:
        raise ValueError(f"{table.file} has no column left to use as a feature.")
    name, count = collections.Counter(map(table.name, kinds)).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{table.file} has two columns named {name!r}; rename one.")
    for j in (j for j, kind in kinds.items() if kind == TEXT and j not in factors):
        _merge_spellings(table, j)
    return kinds
