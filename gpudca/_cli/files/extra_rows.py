"""Rows that hold no data: units below the header, totals of other rows, and footnotes."""

import re
from collections.abc import Callable, Iterator

import numpy as np

from ..messages import note
from .table import DataTable
from .values import NA, TEXT, is_number, trim

_SUM = r"(grand |sub-?)?totals?|sum|summe|gesamt\w*|total[ei]|totaal|somme|suma|итого|合计|合計"
_MEAN = "mean|average|avg|all|overall"
#: A row with the first label must sum up others; one with the second or third may.
_TOTAL, _BARE = (re.compile(rf"({words})\W*", re.IGNORECASE) for words in (_SUM, _MEAN))
SUMMARY = re.compile(rf"(.*\W)?({_SUM}|{_MEAN})(\W.*)?", re.IGNORECASE)
#: As cells are rounded, a labelled sum matches within this share of its terms, and one with no
#: label within this share of itself. A mean must also match within this share of the spread.
_ROUNDING, _OF_THE_SPREAD = 2e-3, 0.1
#: So many rows at the end may be summaries or footnotes, and so many columns tell.
_LAST_ROWS, _COLUMNS = 5, 20
#: If more rows than this speak of a total, it is the name of a level. A label has so few letters.
_MOST_SUBTOTALS, _LONGEST_LABEL = 1000, 80

#: Whether a cell of text in a column is known to be data.
IsData = Callable[[int, str], bool]


def _sums_up(row: np.ndarray, others: np.ndarray, is_labelled: bool) -> bool:
    given = np.isfinite(row)
    row, is_known = row[given], np.isfinite(others[:, given])
    terms, counts = np.where(is_known, others[:, given], 0), np.maximum(is_known.sum(axis=0), 1)
    sums, varies = terms.sum(axis=0), (terms != terms[:1]).any(axis=0)
    telling = varies & (np.count_nonzero(terms, axis=0) > (1 if is_labelled else 2))
    if not is_labelled:
        return bool((abs(row - sums) <= _ROUNDING * abs(sums)).all() and telling.sum() >= 2)
    slack = _ROUNDING * abs(terms).sum(axis=0)
    spread = (is_known * abs(terms - sums / counts)).sum(axis=0)
    is_mean = abs(row * counts - sums) <= np.minimum(slack, _OF_THE_SPREAD * spread)
    return bool(2 * ((abs(row - sums) <= slack) | is_mean)[telling].sum() > telling.sum())


def _filled(table: DataTable, row: int) -> dict[int, str]:
    """The cells of some columns that are not empty."""
    columns = [*table.numeric[:_COLUMNS], *[*table.odd][:_COLUMNS], *[*table.columns][:_COLUMNS]]
    return {j: cell for j in columns if (cell := trim(table.cell(row, j)))}


def _units(table: DataTable) -> list[int]:
    """A first row with no number at all, and text in several columns of numbers."""
    cells = _filled(table, 0)
    if any(map(is_number, cells.values())):
        return []
    words = (j for j, cell in cells.items() if table.notation.read(cell)[0] == TEXT)
    return [0] * (sum(table.kind(j) != TEXT for j in words) > 1)


def _footnotes(table: DataTable, is_data: IsData) -> list[int]:
    """The last rows of several columns, if each is one cell of text that does not recur."""
    count, found = len(table.lines), []
    for i in (
        range(count - 1, max(0, count - 1 - _LAST_ROWS), -1) if len(_filled(table, 0)) > 1 else ()
    ):
        if len(cells := _filled(table, i)) != 1:
            break
        ((j, cell),) = cells.items()
        if (
            table.notation.read(cell)[0] != TEXT
            or is_data(j, cell)
            or len(_rows_like(table, i, j)) > 1
        ):
            break
        found.append(i)
    return found


def _rows_like(table: DataTable, row: int, j: int) -> list[int]:
    if j not in table.columns:
        return [row]
    codes = table.columns[j].codes
    return list(np.flatnonzero(codes == codes[row]).tolist())


def _suspects(table: DataTable, last: int) -> Iterator[tuple[int, int]]:
    """A row and a column for the cells at either end, and for each that speaks of a total."""
    for i in {0, *range(max(0, last - _LAST_ROWS), last + 1)}:
        yield from ((i, j) for j in _filled(table, i))
    for j, (cells, codes) in [*table.columns.items()][:_COLUMNS]:
        if "otal" in "".join(cells).lower():
            places = [k for k, cell in enumerate(cells) if "total" in cell.lower()][
                :_MOST_SUBTOTALS
            ]
            yield from ((int((codes == k).argmax()), j) for k in places)
    for j, cells_by_line in [*table.odd.items()][:_COLUMNS]:
        lines = [line for line, cell in cells_by_line.items() if "total" in cell.lower()]
        yield from ((i, j) for i in np.searchsorted(table.lines, lines[:_MOST_SUBTOTALS]).tolist())


def _labels(table: DataTable, last: int, is_data: IsData) -> dict[int, str]:
    found: dict[int, str] = {}
    for i, j in _suspects(table, last):
        label = trim(table.cell(i, j))
        if len(label) < _LONGEST_LABEL and SUMMARY.fullmatch(label) and not is_data(j, label):
            rows = _rows_like(table, i, j)
            found |= dict.fromkeys(rows if len(rows) <= _MOST_SUBTOTALS else [], label)
    return {i: label for i, label in found.items() if i <= last}


def _numbers(table: DataTable) -> np.ndarray:
    kinds = {j: table.kind(j) for j in [*table.columns][:_COLUMNS]}
    typed = [table.values(j, kind) for j, kind in kinds.items() if kind not in (TEXT, NA)]
    return np.column_stack([table.block[:, :_COLUMNS], *typed])


def _totals(table: DataTable, labels: dict[int, str], last: int, may_refuse: bool) -> list[int]:
    """The labelled rows that sum up all others, or those since the last such row."""
    found: list[int] = []
    rows, numbers = sorted(labels), _numbers(table)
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
    if last not in found and list(labels.values()).count(label) == 1:
        doubt = (
            f"{table.file}, row {table.lines[last]}: it says {label!r}, but does not sum up the "
            "others; pass --skip-footer 1 to leave it out, or --skip-footer 0 if it is data."
        )
        if may_refuse and _TOTAL.fullmatch(label):
            raise ValueError(doubt)
        if _TOTAL.fullmatch(label) or _BARE.fullmatch(label):
            note(doubt)
    return found


def _unlabelled_total(table: DataTable, last: int) -> list[int]:
    first = table.block[: last + 1, :1]  # one column mostly settles it
    sums = np.nansum(first[:-1], axis=0)
    if (abs(first[-1] - sums) > _ROUNDING * abs(sums)).any() and np.isfinite(first[-1]).all():
        return []
    numbers = _numbers(table)
    return [last] * _sums_up(numbers[last], numbers[:last], False)


def _has_blank(table: DataTable, row: int) -> bool:
    return any(not trim(table.cell(row, j)) for j in [*table.numeric, *table.columns])


def drop_extra_rows(
    table: DataTable, footer: int | None, is_headed: bool, known: IsData | None
) -> None:
    """`footer` is the user's count of rows to leave out at the end, in place of any guess.

    If a model's cells are `known`, a total must say so or have an empty cell in place of its
    label, and a row in doubt is data: it harms no other row's prediction.
    """
    count, is_data = len(table.lines), known or (lambda j, cell: False)
    if footer is not None and not 0 <= footer < count:
        raise ValueError(
            f"--skip-footer must be from 0 to {count - 1} for {table.file}, got {footer}."
        )
    found = {"units": _units(table) if is_headed else []}
    if footer is None:
        found["footnotes"] = _footnotes(table, is_data) if is_headed else []
        last = count - 1 - len(found["footnotes"])
        with np.errstate(all="ignore"):
            labels = _labels(table, last, is_data)
            found["totals"] = _totals(table, labels, last, not known) if labels else []
            if is_headed and not found["totals"] and (not known or _has_blank(table, last)):
                found["totals"] = _unlabelled_total(table, last)
    for kind, places in found.items():
        if lines := sorted(table.lines[places].tolist()):
            shown = ", ".join(map(str, lines[:_LAST_ROWS])) + " and more" * (
                len(lines) > _LAST_ROWS
            )
            remedy = "" if kind == "units" else "; --skip-footer 0 keeps all"
            note(
                f"left out of {table.file} as {kind}: row{'s' * (len(lines) > 1)} {shown}{remedy}."
            )
            table.passed_over += lines * (kind != "units")
    extra = [*range(count - (footer or 0), count), *(i for rows in found.values() for i in rows)]
    if extra:
        table.keep(np.delete(np.arange(count), extra))
    if not len(table.lines):
        raise ValueError(f"{table.file} has a header but no rows of data.")
    for line in np.intersect1d(table.short, table.lines)[:1] if table.short else ():
        raise ValueError(
            f"{table.file}, row {line}: fewer cells than the {len(table.names)} columns, and "
            "spaces do not show which is missing; write NA there, or save the table with commas."
        )
