"""Rows that hold no data: units below the header, totals of other rows, and footnotes."""

import re

import numpy as np

from ..messages import note
from .cells import Cells
from .dialect import is_number, trim

_SUM = r"(grand |sub-?)?totals?|sum|summe|gesamt\w*|total[ei]|totaal|somme|suma|итого|合计|合計"
#: A row with the first label must sum up others; one with the second may.
_TOTAL = re.compile(rf"({_SUM})\W*", re.IGNORECASE)
_SUMMARY = re.compile(rf"(.*\W)?({_SUM}|mean|average|avg|all|overall)(\W.*)?", re.IGNORECASE)
#: As cells are rounded, a labelled sum matches within this share of its terms, and one with no
#: label within this share of itself.
_ROUNDING = 2e-3
#: So many rows at the end may be summaries or footnotes, and so many columns tell.
_LAST_ROWS, _COLUMNS = 5, 20
#: If more rows than this speak of a total, it is the name of a level.
_MOST_SUBTOTALS = 1000


def _sums_up(row: np.ndarray, others: np.ndarray, is_labelled: bool) -> bool:
    given = np.isfinite(row)
    row, is_known = row[given], np.isfinite(others[:, given])
    terms = np.where(is_known, others[:, given], 0)
    sums, varies = terms.sum(axis=0), (terms != terms[:1]).any(axis=0)
    telling = varies & (np.count_nonzero(terms, axis=0) > (1 if is_labelled else 2))
    if not is_labelled:
        return bool((abs(row - sums) <= _ROUNDING * abs(sums)).all() and telling.sum() >= 2)
    slack = _ROUNDING * abs(terms).sum(axis=0)
    matches = (abs(row - sums) <= slack) | (abs(row * is_known.sum(axis=0) - sums) <= slack)
    return bool(2 * matches[telling].sum() > telling.sum())


def _units(cells: Cells, numbers: np.ndarray) -> list[int]:
    """A first row with no number at all, and text in several columns of numbers."""
    return [0] * bool(np.isinf(cells.numbers[0]).sum() > 1 and not np.isfinite(numbers[0]).any())


def _footnotes(edges: dict[int, list[str]], count: int) -> list[int]:
    """The last rows of a table of several columns, if each is one cell of text."""
    found = []
    for i in range(count - 1, max(0, count - 1 - _LAST_ROWS), -1):
        filled = list(filter(None, edges[i]))
        if len(filled) != 1 or is_number(filled[0]) or len(list(filter(None, edges[0]))) < 2:
            break
        found.append(i)
    return found


def _suspects(cells: Cells) -> dict[int, list[str]]:
    """The outer cells of the rows at either end, and of those that speak of a total."""
    count = len(cells.lines)
    lines: list[int] = []
    with cells.dialect.lines(0) as file:
        read = 0
        while len(lines) < _MOST_SUBTOTALS and (block := file.readlines(2**20)):
            if "otal" in (text := "".join(block)) or "OTAL" in text:
                lines += [k for k, line in enumerate(block, read + 1) if "total" in line.lower()]
            read += len(block)
    inner = np.flatnonzero(np.isin(cells.lines, lines[:_MOST_SUBTOTALS])).tolist()
    places = sorted({0, *inner, *range(max(0, count - _LAST_ROWS), count)})
    rows = cells.dialect.rows_at(cells.lines[places].tolist())
    outer = (row[:_COLUMNS] + row[_COLUMNS:][-_COLUMNS:] for row in rows)
    return {i: list(map(trim, row)) for i, row in zip(places, outer, strict=True)}


def _totals(cells: Cells, numbers: np.ndarray, labels: dict[int, str], last: int) -> list[int]:
    """The labelled rows that sum up all others, or those since the last such row."""
    found: list[int] = []
    rows = sorted(labels)
    at_end = [i for i in rows if i > last - _LAST_ROWS]
    for i, previous in zip(rows, [-1, *rows], strict=False):
        is_total = _sums_up(numbers[i], numbers[previous + 1 : i], True)
        if not is_total and (i == 0 or i in at_end):
            others = np.delete(numbers, [*found, i, *at_end], axis=0)
            is_total = _sums_up(numbers[i], others, True)
        found += [i] * is_total
    levels = {labels[i] for i in set(rows).difference(found)}  # such rows match only by chance
    found = [i for i in found if labels[i] not in levels]
    label = labels.get(last, "")
    if last not in found and _TOTAL.fullmatch(label) and list(labels.values()).count(label) == 1:
        raise ValueError(
            f"{cells.dialect.path}, row {cells.lines[last]}: it says {label!r}, but does not sum "
            "up the others; pass --skip-footer 1 to leave it out, or --skip-footer 0 if it is data."
        )
    return found


def drop_extra_rows(cells: Cells, footer: int | None, is_headed: bool) -> None:
    """`footer` is the user's count of rows to leave out at the end, in place of any guess."""
    count, path = len(cells.lines), cells.dialect.path
    if footer is not None and not 0 <= footer < count:
        raise ValueError(f"--skip-footer must be from 0 to {count - 1} for {path}, got {footer}.")
    typed = [text.numbers for text in list(cells.texts.values())[:_COLUMNS]]
    numbers = np.column_stack([cells.numbers[:, :_COLUMNS], *typed])
    found = {"units": _units(cells, numbers) * is_headed}
    if footer is None:
        rows = _suspects(cells)
        found["footnotes"] = _footnotes(rows, count) * is_headed
        last = count - 1 - len(found["footnotes"])
        labels = {
            i: c for i, row in rows.items() if i <= last for c in filter(_SUMMARY.fullmatch, row)
        }
        found["totals"] = _totals(cells, numbers, labels, last)
        if is_headed and not found["totals"] and _sums_up(numbers[last], numbers[:last], False):
            found["totals"] = [last]
    for kind, places in found.items():
        if lines := sorted(cells.lines[places].tolist()):
            shown = ", ".join(map(str, lines[:_LAST_ROWS])) + " and more" * (
                len(lines) > _LAST_ROWS
            )
            note(f"left out of {path} as {kind}: row{'s' * (len(lines) > 1)} {shown}.")
            cells.passed_over += lines * (kind != "units")
    extra = [*range(count - (footer or 0), count), *(i for rows in found.values() for i in rows)]
    if extra:
        cells.keep(np.delete(np.arange(count), extra))
