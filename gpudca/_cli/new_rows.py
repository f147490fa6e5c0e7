"""From a file to a saved model's predictors. The model says what each column is."""

import argparse
from typing import Any, NamedTuple

import numpy as np

from .features import FILL_IN, UNSEEN, Feature, FeatureColumns, level_codes
from .files import variables
from .files.decimals import Habit
from .files.extra_rows import SUMMARY
from .files.header import Names
from .files.staging import File
from .files.table import DataTable, Factor
from .files.tables import Request, read_table
from .files.values import NUMBER
from .messages import listed, note
from .model_file import SavedModel
from .roles import ANY_OTHER, events

#: So many of the columns that a model does not use help to find the header, and any units.
_HINTS = 20


class NewRows(NamedTuple):
    #: With a column for each output, and with any offset but no intercept.
    z: np.ndarray
    is_lacking: np.ndarray
    #: None for LIBSVM, whose rows have `labels`.
    table: DataTable | None = None
    labels: np.ndarray | None = None


def from_libsvm(file: File, saved: SavedModel) -> NewRows:
    """An index that the model has not has the coefficient zero."""
    (X, labels), names = variables.libsvm_rows(file), [f.name for f in saved.features]
    is_numbered = all(name.isdecimal() and len(name) < 19 for name in names)
    if not is_numbered or saved.offset or any(f.levels for f in saved.features):
        raise ValueError(f"{file} has numbered features, but the model has {listed(names)}.")
    if saved.reading.get("first_index", int(names[0])) and not X.indices.all():
        raise ValueError(f"{file} counts its features from 0, but the model's file counted from 1.")
    order = np.argsort(indices := np.array(names, np.int64))
    z = variables.some_columns(X, indices[order]) @ np.array(saved.coefficients, float).T[order]
    return NewRows(z, np.zeros(len(z), bool), labels=labels)


def _request(saved: SavedModel, used: list[Feature], options: argparse.Namespace) -> Request:
    needed = [*(f.name for f in used), *filter(None, [saved.offset])]
    asked = dict.fromkeys(options.keep, "--keep") | dict.fromkeys(needed, "The model's column")
    if options.times and "strata" in saved.roles:
        asked[saved.roles["strata"]] = "The model's column of strata"
    levels = {name: Names(own) for name, own in saved.levels().items()}
    hints = [saved.target, *saved.roles.values(), *(f.name for f in saved.features[:_HINTS])]
    codes = [
        *(f.name for f in used if f.levels is not None),
        *(name for name in asked.keys() | {saved.roles.get("strata", "")} if name not in needed),
    ]
    typed = [
        *options.keep,
        *(f.name for f in used if f.kind != NUMBER),
        *[saved.target] * bool(saved.classes),
    ]
    fills_na = (options.missing or saved.missing) == "mean"

    def is_data(name: str, cell: str) -> bool:
        """A row that has only a name is one with missing values, if those are filled."""
        if name in levels and levels[name].matches(cell):
            return True
        return fills_na and name not in needed and not SUMMARY.fullmatch(cell)

    own = saved.reading
    habit = Habit(own["decimal"], own["delimiter"]) if "decimal" in own else None
    more = {"na": own.get("gaps", []), "habit": habit, "is_data": is_data}
    return Request(asked, hints, codes, typed, with_others=False, **more)


def known_levels(
    table: DataTable, name: str, levels: list[str], saved: SavedModel, unseen: str
) -> np.ndarray:
    """A level whose rows the fit dropped is `UNSEEN`, but is never refused."""
    dropped = saved.reading.get("dropped_levels", {}).get(name, [])
    codes = level_codes(table, table.asked[name], levels + dropped, by_value=saved.version == 1)
    for row in np.flatnonzero(codes == UNSEEN)[: unseen == "refuse"]:
        cause = f"is a level that the model has not seen; it knows {listed(levels)}"
        table.refuse(row, table.asked[name], f"{cause}. Pass --unseen empty or --unseen mean")
    return np.where(codes < len(levels), codes, UNSEEN)


def _lacking(
    table: DataTable, flags: np.ndarray, names: list[str], filled: int, cause: str
) -> np.ndarray:
    """`flags` has a column for each of `names`, of which so many can be filled."""
    lacking = np.asarray(flags[:, filled:].any(axis=1))
    for rows, fate in ((lacking, "have no prediction"), (~lacking, "are filled with means")):
        if (found := flags[rows]).any():
            where = listed([names[k] for k in np.flatnonzero(found.any(axis=0))])
            count = f"{found.any(axis=1).sum()} of {len(flags)} rows of {table.file}"
            note(f"{count} {fate}, for {cause} in {where}.")
    return lacking


def _as_version_1_read_it(table: DataTable) -> None:
    """It took a Parquet duration for a count, and did not save of what."""
    for j in sorted(table.ticks.keys() & table.asked.values()):
        table.count_ticks(j)
        note(
            f"{table.name(j)!r} is counted in {table.ticks[j]}, as {table.file} stores it. "
            "A model of version 1 has no unit: fit again if its file had another."
        )


def from_table(file: File, saved: SavedModel, options: argparse.Namespace) -> NewRows:
    used, coefficients = saved.in_use()
    table = read_table(file, options, _request(saved, used, options))
    missing = options.missing or saved.missing
    if saved.version < 3:  # their fits took the text NA for a missing value in any format
        table.has_nulls = False
    if saved.version == 1:
        _as_version_1_read_it(table)
    kinds = {table.asked[f.name]: f.kind for f in used if f.levels is None}
    numbers = table.numbers(
        [table.asked[f.name] for f in used if f.levels is None], kinds, "correct it"
    )
    factors = {
        k: Factor(f.levels, known_levels(table, f.name, f.levels, saved, options.unseen))
        for k, f in enumerate(used)
        if f.levels is not None
    }
    columns = FeatureColumns([f.name for f in used], [f.kind for f in used], numbers, factors)
    extras = [table.asked[name] for name in filter(None, [saved.offset])]
    offsets = table.numbers(extras, dict.fromkeys(extras, saved.kind_of("offset")))

    na = np.c_[columns.na(), np.isnan(offsets)]
    names = [*columns.names, *map(table.name, extras)]
    unseen = np.zeros(na.shape, bool)
    for k, factor in factors.items():
        unseen[:, k] = factor.codes == UNSEEN
    if missing == "refuse":
        table.refuse_na(na & ~unseen, [*(table.asked[f.name] for f in used), *extras], FILL_IN)
    lacking = _lacking(
        table, na & ~unseen, names, len(used) * (missing == "mean"), "missing values"
    )
    lacking |= _lacking(
        table, unseen, names, len(used) * (options.unseen == "mean"), "unseen levels"
    )

    # A feature at a time, so that a row's rounding does not depend on its place.
    z = np.zeros((len(na), len(saved.coefficients))) + np.nansum(offsets, axis=1, keepdims=True)
    values = iter(columns.filled(used).T)
    with np.errstate(all="ignore"):
        for k, (feature, own) in enumerate(zip(used, coefficients, strict=True)):
            if k in factors:
                z += np.r_[own, [feature.means @ own]][np.maximum(factors[k].codes, -1)]
            else:
                z += next(values)[:, None] * own
    return NewRows(z, lacking, table)


def outcomes(rows: NewRows, saved: SavedModel) -> tuple[np.ndarray, dict[str, Any]] | None:
    """As numbers: NaN if missing, and a class by its place. None if the file lacks a column."""
    table, classes = rows.table, [str(label) for label in saved.classes or ()]
    if table is None:
        assert rows.labels is not None
        known = np.array(classes, float) == rows.labels[:, None]
        return np.where(
            known.any(axis=1), known @ np.arange(len(classes)), np.nan
        ) if classes else rows.labels, {}
    roles = saved.roles | {"target": saved.target}
    if not {name for role, name in roles.items() if role != "weights"} <= table.asked.keys():
        return None

    def column(role: str, levels: list[str] | None = None) -> np.ndarray:
        j = table.asked[roles[role]]
        if not levels:
            return table.numbers([j], {j: saved.kind_of(role)})[:, 0]
        codes = level_codes(table, j, levels, by_value=True)
        for row in np.flatnonzero((codes == UNSEEN) & ~rows.is_lacking)[:1]:
            table.refuse(row, j, f"is none of {listed(levels)}")
        return np.where(codes < 0, np.nan, codes)

    more = {"sample_weight": column("weights")} if roles.get("weights") in table.asked else {}
    if saved.task != "survival":
        return column("target", classes), more
    if "event" not in roles:
        return None
    if "strata" in roles:
        codes = table.factor(table.asked[roles["strata"]]).codes
        more["strata"] = np.where(codes < 0, np.nan, codes)
    times = [column(role) for role in ("start", "target") if role in roles]
    levels = saved.reading.get("events")
    if levels and levels[0] == ANY_OTHER:
        return np.column_stack([*times, events(table, table.asked[roles["event"]], levels)]), more
    return np.column_stack([*times, column("event", levels)]), more
