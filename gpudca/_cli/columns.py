"""Which columns of a table are features, and which of those are factors."""

import collections
import re

import numpy as np

from .files.header import loose
from .files.table import Table
from .messages import listed, note

#: Text is a column of identifiers if this share of its rows is distinct; or if half is, and that
#: is more than so many levels.
_DISTINCT, _MANY_LEVELS = 0.9, 10
#: Distinct whole numbers are identifiers under such a name.
_IDENTIFIER = re.compile(r"(?i:(.*[\W_])?(id|index|row|no\.|nr\.?)|id[\W_].*)|.*[a-z](ID|Id)")
#: In AA, Aa and aa the letter case is the meaning.
_GENOTYPE = re.compile(r"([a-z])/?\1", re.IGNORECASE)


def _holds_words(table: Table, j: int) -> bool:
    """Many numbers beside one word, such as "pending", are a column of numbers."""
    if not table.is_text(j):
        return False
    distinct = table.cells.texts[j].values
    return bool(2 * np.isinf(distinct).sum() >= np.isfinite(distinct).sum())


def _holds_identifiers(table: Table, j: int) -> bool:
    if _holds_words(table, j):
        levels, codes = table.factor(j)
        rows = np.count_nonzero(codes >= 0)
        return bool(len(levels) >= _DISTINCT * rows or len(levels) > max(rows / 2, _MANY_LEVELS))
    is_lost_index = j == 0 and table.names[j] == "X"  # R's name for it
    if j not in table.places or not (is_lost_index or _IDENTIFIER.fullmatch(table.names[j])):
        return False
    values = table.cells.numbers[:, table.places[j]]
    if is_lost_index:
        return np.array_equal(values, np.arange(1, len(values) + 1))
    return bool((values == values.round()).all()) and len(np.unique(values)) == len(values)


def _merge_spellings(table: Table, j: int) -> None:
    """Levels that differ only in letter case take their commonest spelling."""
    text, name = table.cells.texts[j], table.name(j)
    usual: dict[str, str] = {}
    for k in np.argsort(-np.bincount(text.codes), kind="stable"):
        usual.setdefault(loose(text.levels[k]), text.levels[k])
    levels = [usual[loose(level)] for level in text.levels]
    if not (
        changed := [pair for pair in zip(text.levels, levels, strict=True) if len({*pair}) > 1]
    ):
        return
    found = f"{table.file}, column {name!r}: {listed(list(changed[0]))} differ only in letter case"
    if any(_GENOTYPE.fullmatch(level) for level, _ in changed):
        raise ValueError(f"{found}; spell each one way, or pass --categorical to keep them apart.")
    note(f"{found}; such levels are taken as one, unless the column is named by --categorical.")
    table.cells.texts[j] = text._replace(levels=levels)


def usable_columns(table: Table, declared: set[int]) -> tuple[list[int], set[int]]:
    """The features of a table to fit, and which are factors: those `declared`, and text."""
    is_empty = np.isnan(table.cells.numbers).all(axis=0).tolist()
    empty = [j for j in table.others if j in table.places and is_empty[table.places[j]]]
    identifiers = [
        j for j in table.others if j not in table.marked and _holds_identifiers(table, j)
    ]
    if empty:
        note(f"left out of {table.file} as empty: {listed([table.name(j) for j in empty])}.")
    if identifiers:
        names = listed([table.name(j) for j in identifiers])
        note(f"left out of {table.file} as identifiers, or too varied to be a factor: {names}.")
    if not (columns := sorted({*table.others, *declared}.difference(empty, identifiers))):
        raise ValueError(f"{table.file} has no column left to use as a feature.")
    name, count = collections.Counter(map(table.name, columns)).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{table.file} has two columns named {name!r}; rename one.")
    factors = declared | table.marked.intersection(columns)
    words = [j for j in columns if j not in factors and _holds_words(table, j)]
    for j in words:
        _merge_spellings(table, j)
    return columns, factors.union(words)
