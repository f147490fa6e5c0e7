"""Rows that hold no data: units below the header, and totals of the others."""

import re

import numpy as np

from ..messages import note
from .cells import Cells
from .dialect import trim

_SUM = r"(grand |sub-?)?totals?|sum|summe|gesamt\w*|total[ei]|totaal|somme|suma|итого|合计|合計"
_TOTAL = re.compile(rf"({_SUM})\W*", re.IGNORECASE)
_SUMMARY = re.compile(rf"({_SUM}|mean|average|avg|all|overall)\W*", re.IGNORECASE)
#: Sums match within this share of their terms: loosely under a label, as both may be rounded.
_LABELLED, _UNLABELLED = 2e-3, 1e-9
#: So many rows at the end may be summaries, and so many columns tell.
_LAST_ROWS, _COLUMNS = 3, 20


def _sums_up(row: np.ndarray, others: np.ndarray, is_labelled: bool) -> bool:
    given = np.isfinite(row)
    others = np.where(np.isfinite(others[:, given]), others[:, given], np.nan)
    counts, sums = (~np.isnan(others)).sum(axis=0), np.nansum(others, axis=0)
    slack = (_LABELLED if is_labelled else _UNLABELLED) * np.nansum(abs(others), axis=0)
    matches = abs(row[given] - sums) <= slack
    if is_labelled:
        matches |= abs(row[given] * counts - sums) <= slack
    terms = np.nan_to_num(others)
    telling = (np.count_nonzero(terms, axis=0) > 2) & (terms != terms[:1]).any(axis=0)
    if is_labelled:  # a sheet may sum some columns and average, count or round others
        return bool(telling.any() and 2 * matches[telling].sum() >= telling.sum())
    return bool(matches.all() and telling.sum() >= 2)


def _labels(cells: Cells) -> dict[int, str]:
    """Of the rows at either end that say that they are a summary."""
    count, found = len(cells.lines), {}
    rows = sorted({0, *range(max(0, count - _LAST_ROWS), count)})
    for i, row in zip(rows, cells.dialect.rows_at(cells.lines[rows].tolist()), strict=True):
        for label in map(trim, row[:_COLUMNS] + row[-_COLUMNS:]):
            if _SUMMARY.fullmatch(label):
                found[i] = label
    return found


def drop_units(cells: Cells) -> None:
    """A first row with no number at all, and text in several columns of numbers."""
    first = np.r_[cells.numbers[0], [text.values[text.codes[0]] for text in cells.texts.values()]]
    if np.isinf(cells.numbers[0]).sum() > 1 and not np.isfinite(first).any():
        note(f"row {cells.lines[0]} of {cells.dialect.path} is taken as units, and left out.")
        cells.keep(np.arange(1, len(cells.lines)))


def drop_totals(cells: Cells, footer: int | None, is_headed: bool) -> None:
    """`footer` is the user's count of rows to leave out at the end."""
    count, path = len(cells.lines), cells.dialect.path
    if footer is not None:
        if not 0 <= footer < count:
            raise ValueError(
                f"--skip-footer must be from 0 to {count - 1} for {path}, got {footer}."
            )
        cells.keep(np.arange(count - footer))
        return
    labels = _labels(cells)
    suspects = labels or ({count - 1: ""} if is_headed else {})
    others = np.delete(np.arange(count), list(suspects))
    typed = [text.numbers for text in list(cells.texts.values())[:_COLUMNS]]
    numbers, found = np.column_stack([cells.numbers[:, :_COLUMNS], *typed]), []
    for i, label in suspects.items():
        if _sums_up(numbers[i], numbers[others], bool(label)):
            note(f"row {cells.lines[i]} of {path} sums up the others, and is left out.")
            found.append(i)
        elif i == count - 1 and _TOTAL.fullmatch(label) and list(labels.values()).count(label) == 1:
            raise ValueError(
                f"{path}, row {cells.lines[i]}: it says {label!r}, but does not sum up the others; "
                "pass --skip-footer 1 to leave it out, or --skip-footer 0 if it is data."
            )
    if found:
        cells.passed_over += cells.lines[found].tolist()
        cells.keep(np.delete(np.arange(count), found))
