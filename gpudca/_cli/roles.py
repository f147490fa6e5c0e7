"""The columns that are no features: the target, the events, and weights."""

import numpy as np

from .features import UNSEEN, level_codes
from .files.header import Names
from .files.table import DataTable
from .files.values import NA, NUMBER, TEXT, TRUTH, Kind, loose
from .messages import listed, note

_CENSORED = {"alive", "living", "censored", "survived", "no", "n", "no event"}
_FAILED = {"dead", "death", "died", "deceased", "event", "failed", "failure", "relapse", "yes", "y"}
#: As the level for censoring, it stands for every value but the event's.
ANY_OTHER = ""


def kind_of_numbers(table: DataTable, j: int) -> Kind:
    """Of a column that must hold some."""
    return NUMBER if (kind := table.kind(j)) in (TEXT, NA) else kind


def holds_labels(table: DataTable, j: int, task: str | None, is_declared: bool) -> bool:
    """Labels that are plain numbers are read as numbers."""
    kind = table.kind(j)
    if task is None:
        return is_declared or kind in (TRUTH, TEXT)
    if task != "classification" and kind == TEXT:
        raise ValueError(
            f"{table.file}, column {table.name(j)!r} holds text ({table.factor(j).levels[0]!r}); a "
            f"{task} needs numbers."
        )
    has_text = kind == TRUTH or is_declared or np.isinf(table.values(j, NUMBER)).any()
    return task == "classification" and bool(has_text)


def labels(table: DataTable, j: int) -> np.ndarray:
    """As they were typed; empty for a missing value."""
    levels, codes = table.factor(j)
    spellings: dict[str, str] = {}
    for level in levels:
        if (other := spellings.setdefault(loose(level), level)) != level:
            raise ValueError(
                f"{table.file}, column {table.name(j)!r}: the labels {level!r} and {other!r} "
                "differ only in letter case; spell each class one way."
            )
    return np.array([*levels, ""])[codes]


def events(table: DataTable, j: int, levels: list[str]) -> np.ndarray:
    """1 for the second of `levels`, 0 for the first, and NaN for a missing value."""
    if levels[0] == ANY_OTHER:
        codes = level_codes(table, j, levels[1:], by_value=True)
        return np.select([codes == 0, codes == UNSEEN], [1.0, 0.0], np.nan)
    codes = level_codes(table, j, levels, by_value=True)
    return np.where(codes < 0, np.nan, codes)


def event_levels(table: DataTable, j: int, word: str) -> list[str] | None:
    """What stands for censoring and for an event, unless that is 0 and 1. `word` is the flag's."""
    if (value := Names(table.names).split(word)[1]) is None:
        return _guessed_event_levels(table, j)
    if not (events(table, j, [ANY_OTHER, value]) == 1).any():
        raise ValueError(
            f"--event {word}: no row of {table.file} has {value!r} in column {table.name(j)!r}, "
            f"which has {listed(table.factor(j).levels)}."
        )
    return [ANY_OTHER, value]


def _guessed_event_levels(table: DataTable, j: int) -> list[str] | None:
    values, levels = table.values(j, NUMBER), table.factor(j).levels
    if (found := set(values[~np.isnan(values)].tolist())) <= {0, 1}:
        return None
    words = {level.lower(): level for level in levels}
    where = f"{table.file}, column {table.name(j)!r}"
    known = [[words[word] for word in own & words.keys()] for own in (_CENSORED, _FAILED)]
    if found == {1, 2}:
        known = [["1"], ["2"]]
    elif len(words) != 2 or not all(known):
        raise ValueError(
            f"{where} has {listed(levels, 5)}, which do not say what an event is; name the "
            f"event's value, as in --event {table.name(j)}=VALUE."
        )
    (censored,), (failed,) = known
    note(
        f"{where}: {failed!r} is taken as an event and {censored!r} as censored; if that is "
        f"wrong, pass --event {table.name(j)}={censored}."
    )
    return [censored, failed]


def weights(table: DataTable, j: int) -> np.ndarray:
    values = table.numbers([j], {j: kind_of_numbers(table, j)})[:, 0]
    for row in np.flatnonzero(values < 0)[:1]:
        table.refuse(row, j, "is negative, which a weight may not be")
    return values
